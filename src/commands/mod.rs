//! The command table, and the commands that work on keys.
//!
//! A command is a plain function of a `Call`. It knows nothing of shards, sockets or replication
//! beyond saying what should be propagated.

mod arguments;
mod bitmaps;
mod call;
mod dialect;
mod digest;
mod effects;
mod error;
mod eviction;
mod float;
mod functions;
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
mod sets;
mod sorted_sets;
mod spec;
mod stats;
mod streams;
mod strings;
mod table;
mod view;
mod waiter;
mod watch;

pub use arguments::{integer, timeout};
pub use call::{Attachment, Call};
pub use dialect::{Foreign, Strangers, strangers_to};
pub use digest::Digest;
pub use effects::{Effects, Mark, Notice};
pub use error::{Error, Outcome};
pub use eviction::candidate_count;
pub use glob::matches_glob;
pub use key_spec::{Finder, KeySpec};
pub use keys::{encoding_name, scan_shards};
pub use lookup::{find_command, resolve, unknown_command};
pub use spec::{Action, AdminCommand, Channels, Command, Flag, Gather, SessionCommand, Spread, TransactionCommand};
pub use stats::CommandStats;
pub use table::commands;
pub use view::{Counters, Expiry, OwnedKey, ReadyKeys, Store, Stores, View};
pub use waiter::{Answer, Waiter};
pub use watch::Watch;
