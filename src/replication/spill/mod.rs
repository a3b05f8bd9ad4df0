//! The disk tier: logs whose oldest part moves to scratch files, and the threads that write and read those.

mod extent;
mod tiered_log;

pub use extent::EXTENT_BYTES;
pub use tiered_log::{ReadAhead, TieredLog, Unreadable};

use crate::config::Config;
use crate::runtime::files::path_of;
use crate::runtime::scratch::free_bytes;
use crate::runtime::worker::{Nudge, Worker};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const DEFAULT_BYTES_MAX: u64 = 4 << 30;
const DEFAULT_SHARE_OF_FREE_SPACE: u64 = 10;
/// Space comes back a whole file at a time, and each file takes a descriptor.
const FILES_AT_THE_LIMIT: u64 = 64;

pub struct Disk {
    /// The other two wait for the device. The writer only fills the page cache, so memory does not pile up.
    writer: Worker,
    flusher: Worker,
    reader: Worker,
    nudge: Nudge,
    free_bytes: Arc<AtomicU64>,
}

impl Disk {
    pub fn start(config: &Config, nudge: Nudge) -> io::Result<Self> {
        let (writer, reader) = (Worker::start("spill-writer")?, Worker::start("spill-reader")?);
        let (flusher, free) = (Worker::start("spill-flusher")?, free_bytes(path_of(&config.dir)));
        Ok(Self { writer, flusher, reader, nudge, free_bytes: Arc::new(free.into()) })
    }

    /// Call while no log has files, which would count against themselves.
    pub fn measure_free_space(&self, config: &Config) {
        let (folder, free) = (path_of(&config.dir).to_owned(), Arc::clone(&self.free_bytes));
        self.writer.run(move || free.store(free_bytes(&folder), Relaxed));
    }

    /// Zero if the tier is off.
    pub fn limit_bytes(&self, config: &Config) -> u64 {
        let by_default = || DEFAULT_BYTES_MAX.min(self.free_bytes.load(Relaxed) / DEFAULT_SHARE_OF_FREE_SPACE);
        config.repl_backlog_disk_size.unwrap_or_else(by_default)
    }

    fn file_bytes(&self, config: &Config) -> u64 {
        (self.limit_bytes(config) / FILES_AT_THE_LIMIT).max(EXTENT_BYTES)
    }
}
