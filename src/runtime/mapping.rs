//! Files as memory, and hints about their pages.
#![allow(unsafe_code)]

use super::files::Draft;
use bytes::Bytes;
use memmap2::{Advice, Mmap, MmapOptions, UncheckedAdvice};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Arc;

/// A file or a part of one, to be read from its start to its end.
#[derive(Clone)]
pub struct Mapping(Arc<Mmap>);

impl Mapping {
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::of_file(&File::open(path)?)
    }

    pub fn of(draft: &Draft) -> io::Result<Self> {
        Self::of_file(&draft.file)
    }

    fn of_file(file: &File) -> io::Result<Self> {
        // SAFETY: data files are replaced by renaming, and never changed in place while they are read.
        let map = unsafe { Mmap::map(file) }?;
        // Only a hint.
        let _ = map.advise(Advice::Sequential);
        Ok(Self(Arc::new(map)))
    }

    /// Reads the pages in now, so that a failing disk is an error here and not a signal later.
    pub(super) fn populated(file: &File, range: Range<u64>) -> io::Result<Self> {
        // SAFETY: the file has no name, and this part of it is written once, before it is mapped.
        let map = unsafe { MmapOptions::new().offset(range.start).len((range.end - range.start) as usize).map(file) }?;
        map.advise(Advice::PopulateRead).map(|()| Self(Arc::new(map)))
    }

    pub fn bytes(&self) -> Bytes {
        Bytes::from_owner(self.clone())
    }

    /// Stops counting these pages as the process's own memory.
    pub fn release(&self, range: Range<usize>) {
        // SAFETY: the map is shared and read-only, so a page that is read again comes back as it was.
        let _ = unsafe { self.0.unchecked_advise_range(UncheckedAdvice::DontNeed, range.start, range.len()) };
    }
}

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// Starts to write these bytes of the file to the disk. A failure will show when it is synced.
pub(super) fn start_writeback(file: &File, start: u64, end: u64) {
    // SAFETY: the call takes an open descriptor and plain numbers.
    unsafe { libc::sync_file_range(file.as_raw_fd(), start as i64, (end - start) as i64, libc::SYNC_FILE_RANGE_WRITE) };
}
