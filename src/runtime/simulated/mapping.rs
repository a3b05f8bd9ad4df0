//! A simulated file as memory: a copy.

use super::disk::File;
use super::files::Draft;
use bytes::Bytes;
use std::io;
use std::ops::Range;
use std::path::Path;

#[derive(Clone)]
pub struct Mapping(Bytes);

impl Mapping {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(File::open(path)?.look(Bytes::copy_from_slice)))
    }

    pub fn of(draft: &Draft) -> io::Result<Self> {
        Ok(Self(draft.file.look(Bytes::copy_from_slice)))
    }

    pub(super) fn populated(file: &File, range: Range<u64>) -> io::Result<Self> {
        Ok(Self(file.look(|bytes| Bytes::copy_from_slice(&bytes[range.start as usize..range.end as usize]))))
    }

    pub fn bytes(&self) -> Bytes {
        self.0.clone()
    }

    pub fn release(&self, _: Range<usize>) {}
}

impl AsRef<[u8]> for Mapping {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

pub(super) fn start_writeback(_: &File, _start: u64, _end: u64) {}
