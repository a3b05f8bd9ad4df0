//! PSYNC2 in both roles, as state machines that know no socket. The control core owns them. The disk tier
//! has threads of its own, and an `Outlet` is shared with the core that holds a replica's connection.

mod block_log;
mod convoy;
mod coordinator;
mod history;
mod meter;
pub mod primary;
mod records;
pub mod replica;
mod spill;
mod spool;

pub use block_log::BlockLog;
pub use coordinator::Coordinator;
pub use history::{Bookmark, Position, ReplicationId};
pub use records::RecordReader;
pub use spill::Disk;
pub use spool::{Cursor, Pace, Pacing, Spool, style_for};

/// A count of the stream's bytes: what Redis calls `master_repl_offset`.
pub type Offset = u64;
