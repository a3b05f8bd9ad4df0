//! Files with no name: only this process can reach them, and they are gone when it is. Every call blocks.

use super::disk::{self, File};
use super::{Mapping, memory};
use bytes::Bytes;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

pub use disk::free_bytes;

/// The file is there until the drop.
pub struct ScratchFile(Option<File>);

impl ScratchFile {
    pub fn create_in(folder: &Path) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self(Some(disk::create_unnamed(folder)?))))
    }

    /// Not through a map, where a full disk would be a signal rather than an error.
    pub fn write_at(&self, position: u64, bytes: &[u8]) -> io::Result<()> {
        self.file().write_all_at(bytes, position)
    }

    /// Its pages are in memory on return, and count as the process's own only while the bytes are held.
    pub fn map(self: &Arc<Self>, range: Range<u64>) -> io::Result<Bytes> {
        Ok(Bytes::from_owner(Window { mapping: Mapping::populated(self.file(), range)?, _file: Arc::clone(self) }))
    }

    pub fn uncache(&self, range: Range<u64>) {
        disk::uncache(self.file(), range);
    }

    fn file(&self) -> &File {
        self.0.as_ref().expect("it has not been dropped")
    }
}

impl Drop for ScratchFile {
    /// Closing it frees every page, which takes too long for a shard.
    fn drop(&mut self) {
        memory::discard(self.0.take());
    }
}

struct Window {
    mapping: Mapping,
    /// Dropped second, so that unmapping is never what closes the file.
    _file: Arc<ScratchFile>,
}

impl AsRef<[u8]> for Window {
    fn as_ref(&self) -> &[u8] {
        self.mapping.as_ref()
    }
}
