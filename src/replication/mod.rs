//! PSYNC2 in both roles, as state machines that take bytes and time and return actions. All of it is
//! owned by the control core.

mod block_log;
mod coordinator;
mod history;
pub mod primary;
pub mod replica;

pub use coordinator::Coordinator;
pub use history::{Position, ReplicationId};

/// A count of the stream's bytes: what Redis calls `master_repl_offset`.
pub type Offset = u64;
