//! RDB files and the AOF. The control core owns all of this but the threads that write.

mod aof;
mod restore;
mod save;
mod sink;

pub use aof::{Aof, AofState, Layout};
#[cfg(any(test, feature = "stages"))]
pub use aof::{Manifest, parse_bookmark};
pub use restore::{Restore, Restored, Step};
pub use save::{Save, file_style, file_version};
pub use sink::FileSink;
