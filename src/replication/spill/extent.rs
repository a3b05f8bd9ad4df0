//! A stretch of a log in a file. The control core asks for it to be written or mapped, and finds the
//! outcome here when one of the disk's threads has nudged it.

use super::Disk;
use crate::replication::Offset;
use crate::runtime::scratch::ScratchFile;
use bytes::Bytes;
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, OnceLock};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

pub const EXTENT_BYTES: u64 = 1 << 20;

/// The first write makes it.
pub struct File {
    folder: PathBuf,
    scratch: OnceLock<Arc<ScratchFile>>,
}

impl File {
    pub fn in_folder(folder: PathBuf) -> Arc<Self> {
        Arc::new(Self { folder, scratch: OnceLock::new() })
    }

    /// Only the writer calls it.
    fn open(&self) -> io::Result<&Arc<ScratchFile>> {
        match self.scratch.get() {
            Some(scratch) => Ok(scratch),
            None => ScratchFile::create_in(&self.folder).map(|scratch| self.scratch.get_or_init(|| scratch)),
        }
    }
}

pub struct Extent {
    pub start: Offset,
    pub file: Arc<File>,
    pub position: u64,
    /// Kept here and not in the writer's queue, so that a disk that hangs holds on to none that is dropped.
    unwritten: Mutex<Vec<Bytes>>,
    /// Set by the write. Nothing is synced, so only this would show a page that the disk lost.
    checksum: OnceLock<io::Result<u64>>,
}

impl Extent {
    /// `pieces` are `EXTENT_BYTES` in all. They are not written if the extent is dropped first.
    pub fn write(start: Offset, pieces: Vec<Bytes>, (file, position): (Arc<File>, u64), disk: &Disk) -> Arc<Self> {
        let extent = Arc::new(Self { start, file, position, unwritten: pieces.into(), checksum: OnceLock::new() });
        let (wanted, nudge) = (Arc::downgrade(&extent), Arc::clone(&disk.nudge));
        disk.writer.run(move || {
            if let Some(extent) = wanted.upgrade() {
                extent.checksum.get_or_init(|| extent.store());
                nudge();
            }
        });
        extent
    }

    pub fn end(&self) -> Offset {
        self.start + EXTENT_BYTES
    }

    /// `None` until the write is over.
    pub fn outcome(&self) -> Option<Result<(), &io::Error>> {
        self.checksum.get().map(|checksum| checksum.as_ref().map(drop))
    }

    /// For one that has been written.
    pub fn fetch(self: &Arc<Self>, disk: &Disk) -> Arc<Fetch> {
        let fetch = Arc::new(Fetch { extent: Arc::clone(self), bytes: OnceLock::new() });
        let (wanted, nudge) = (Arc::downgrade(&fetch), Arc::clone(&disk.nudge));
        disk.reader.run(move || {
            if let Some(fetch) = wanted.upgrade() {
                fetch.bytes.get_or_init(|| fetch.extent.load());
                nudge();
            }
        });
        fetch
    }

    /// For one that has been written.
    pub fn uncache(self: &Arc<Self>, disk: &Disk) {
        let wanted = Arc::downgrade(self);
        disk.flusher.run(move || _ = wanted.upgrade().inspect(|extent| extent.scratch().uncache(extent.range())));
    }

    fn scratch(&self) -> &Arc<ScratchFile> {
        self.file.scratch.get().expect("it has been written")
    }

    fn range(&self) -> Range<u64> {
        self.position..self.position + EXTENT_BYTES
    }

    fn store(&self) -> io::Result<u64> {
        let pieces = std::mem::take(&mut *self.unwritten.lock().expect("only the writer locks it"));
        let (file, mut position, mut hasher) = (self.file.open()?, self.position, Xxh3Default::new());
        for piece in &pieces {
            hasher.update(piece);
            file.write_at(position, piece)?;
            position += piece.len() as u64;
        }
        Ok(hasher.digest())
    }

    fn load(&self) -> io::Result<Bytes> {
        let bytes = self.scratch().map(self.range())?;
        match self.checksum.get() {
            Some(Ok(checksum)) if *checksum == xxh3_64(&bytes) => Ok(bytes),
            _ => Err(io::Error::other("the disk returned other bytes than it was given")),
        }
    }
}

/// An extent on its way back into memory.
pub struct Fetch {
    pub extent: Arc<Extent>,
    pub bytes: OnceLock<io::Result<Bytes>>,
}
