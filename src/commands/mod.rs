//! The command table, and the commands that work on keys.
//!
//! A command is a plain function of a `Call`. It knows nothing of shards, sockets or replication
//! beyond saying what should be propagated.

mod arguments;
mod bitmaps;
mod call;
mod census;
pub mod command_info;
mod dialect;
mod digest;
mod effects;
mod error;
mod eviction;
mod float;
mod functions;
mod gather;
mod geo;
mod glob;
mod hashes;
mod hyperloglog;
pub mod internal;
mod key_spec;
mod keys;
mod lists;
mod lookup;
mod picking;
mod scan;
pub mod scripts;
mod sets;
mod sorted_sets;
mod spec;
mod stats;
mod streams;
mod strings;
mod surroundings;
mod table;
mod view;
mod waiter;
mod watch;

pub use arguments::{integer, timeout};
pub use call::{Attachment, Call};
pub use census::Census;
pub use dialect::{Foreign, Strangers, strangers_to};
pub use digest::Digest;
pub use effects::{Effects, Mark, News, Notice};
pub use error::{Error, Outcome};
pub use eviction::candidate_count;
pub use functions::write_stats as write_function_stats;
pub use gather::Gather;
pub use glob::matches_glob;
pub use key_spec::{Finder, KeySpec, read_options};
pub use keys::{encoding_name, scan_shards, sort::pattern_option as sort_pattern_option};
pub use lookup::{
    find_by_full_name, find_command, is_absent_command, rename_commands, resolve, resolve_as_declared, with_wrong_arity,
};
pub use lookup::{unknown_command, with_subcommands};
pub use scripts::{Interpreters, Scripts};
pub use spec::{AclCommand, Action, AdminCommand, Channels, Command, Description, Diagnosis, Flag};
pub use spec::{SessionCommand, Spread, TransactionCommand};
pub use stats::{CommandCounts, CommandStats, Latencies};
pub use surroundings::Surroundings;
pub use table::commands;
pub use view::{Counters, Expiry, OwnedKey, ReadyKeys, Store, Stores, View};
pub use waiter::{Answer, Waiter};
pub use watch::Watch;
