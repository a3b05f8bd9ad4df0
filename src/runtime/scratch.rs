//! Files with no name: only this process can reach them, and they are gone when it is. Every call blocks.

use super::{Mapping, memory};
use bytes::Bytes;
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, access};
use std::fs::{File, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

/// Zero if no file can be made there.
pub fn free_bytes(folder: &Path) -> u64 {
    let usage = access(folder, AccessFlags::W_OK).and_then(|()| statvfs(folder));
    usage.map_or(0, |usage| usage.blocks_available().saturating_mul(usage.fragment_size()))
}

/// The file is there until the drop.
pub struct ScratchFile(Option<File>);

impl ScratchFile {
    pub fn create_in(folder: &Path) -> io::Result<Arc<Self>> {
        let file = tempfile::tempfile_in(folder)?;
        file.set_permissions(Permissions::from_mode(0o600))?;
        Ok(Arc::new(Self(Some(file))))
    }

    /// Not through a map, where a full disk would be a signal rather than an error.
    pub fn write_at(&self, position: u64, bytes: &[u8]) -> io::Result<()> {
        self.file().write_all_at(bytes, position)
    }

    /// Its pages are in memory on return, and count as the process's own only while the bytes are held.
    pub fn map(self: &Arc<Self>, range: Range<u64>) -> io::Result<Bytes> {
        Ok(Bytes::from_owner(Window { mapping: Mapping::populated(self.file(), range)?, _file: Arc::clone(self) }))
    }

    /// Starts to write back the pages that are dirty, and frees the others. It is only advice.
    pub fn uncache(&self, range: Range<u64>) {
        let (start, len) = (range.start as i64, (range.end - range.start) as i64);
        let _ = posix_fadvise(self.file(), start, len, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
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
