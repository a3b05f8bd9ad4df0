//! The command table, and the commands that work on keys.
//!
//! A command is a plain function of a `Call`. It knows nothing of shards, sockets or replication
//! beyond saying what should be propagated.

mod call;
mod digest;
mod effects;
mod error;
mod expiry;
mod float;
mod glob;
mod keys;
mod lcs;
mod lookup;
mod numbers;
mod set;
mod spec;
mod strings;
mod table;
mod view;

pub use call::Call;
pub use digest::Digest;
pub use effects::Effects;
pub use error::{Error, Outcome, integer};
pub use glob::matches_glob;
pub use keys::scan_shards;
pub use lookup::{find_command, resolve};
pub use spec::{Action, AdminCommand, Command, Flag, Gather, Handler, KeyRange, SessionCommand, Spread};
pub use table::COMMANDS;
pub use view::{Counters, Expiry, Store, Stores, View};
