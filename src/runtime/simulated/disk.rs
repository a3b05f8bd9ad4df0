//! Files on the current host's simulated disk. Writes and syncs take time.

use super::simulated::{self, Inode, with_world};
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf, absolute};

const WRITE_MICROS: Range<u64> = 0..200;
const SYNC_MICROS: Range<u64> = 50..3000;
const FREE_BYTES: u64 = 1 << 30;

fn take(micros: Range<u64>) {
    simulated::sleep_until(simulated::now() + fastrand::u64(micros));
}

#[derive(Default)]
pub struct File(Inode);

impl File {
    pub fn open(path: &Path) -> io::Result<Self> {
        let path = absolute(path)?;
        with_world(|world| world.disk().names.get(&path).cloned()).map(Self).ok_or(ErrorKind::NotFound.into())
    }

    pub fn set_len(&self, len: u64) -> io::Result<()> {
        let mut contents = self.0.lock().expect("no panic");
        contents.bytes.resize(len as usize, 0);
        contents.synced_len = contents.synced_len.min(len as usize);
        Ok(())
    }

    /// What is written meanwhile is not covered.
    pub fn sync_all(&self) -> io::Result<()> {
        let len = self.0.lock().expect("no panic").bytes.len();
        take(SYNC_MICROS);
        let mut contents = self.0.lock().expect("no panic");
        contents.synced_len = contents.synced_len.max(len).min(contents.bytes.len());
        Ok(())
    }

    pub fn sync_data(&self) -> io::Result<()> {
        self.sync_all()
    }

    pub(super) fn look<T>(&self, look: impl FnOnce(&[u8]) -> T) -> T {
        look(&self.0.lock().expect("no panic").bytes)
    }
}

impl Write for &File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        take(WRITE_MICROS);
        let count =
            if fastrand::u8(..8) == 0 { fastrand::usize(bytes.len().min(1)..=bytes.len()) } else { bytes.len() };
        self.0.lock().expect("no panic").bytes.extend_from_slice(&bytes[..count]);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl FileExt for File {
    fn read_at(&self, mut buffer: &mut [u8], position: u64) -> io::Result<usize> {
        self.look(|bytes| buffer.write(bytes.get(position as usize..).unwrap_or_default()))
    }

    fn write_at(&self, bytes: &[u8], position: u64) -> io::Result<usize> {
        take(WRITE_MICROS);
        let (own, end) = (&mut self.0.lock().expect("no panic").bytes, position as usize + bytes.len());
        own.resize(own.len().max(end), 0);
        own[position as usize..end].copy_from_slice(bytes);
        Ok(bytes.len())
    }
}

pub fn create_new(path: &Path, _model: &Path) -> io::Result<File> {
    if File::open(path).is_ok() { Err(ErrorKind::AlreadyExists.into()) } else { open_to_append(path) }
}

pub fn create_unnamed(_folder: &Path) -> io::Result<File> {
    Ok(File::default())
}

pub fn open_to_append(path: &Path) -> io::Result<File> {
    let path = absolute(path)?;
    Ok(File(with_world(|world| world.disk().names.entry(path).or_default().clone())))
}

pub fn canonicalize(path: &Path) -> io::Result<PathBuf> {
    absolute(path)
}

pub fn create_dir_all(_: impl AsRef<Path>) -> io::Result<()> {
    Ok(())
}

pub fn read(path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
    Ok(File::open(path.as_ref())?.look(<[u8]>::to_vec))
}

pub fn len(path: &Path) -> io::Result<u64> {
    Ok(File::open(path)?.look(<[u8]>::len) as u64)
}

pub fn remove_file(path: impl AsRef<Path>) -> io::Result<()> {
    let path = absolute(path)?;
    with_world(|world| world.disk().names.remove(&path)).map(drop).ok_or(ErrorKind::NotFound.into())
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    let (File(inode), to) = (File::open(from)?, absolute(to)?);
    with_world(|world| world.disk().names.insert(to, inode));
    remove_file(from)
}

pub fn sync_folder(path: &Path) -> io::Result<()> {
    take(SYNC_MICROS);
    let path = absolute(path)?;
    with_world(|world| world.disk().sync_folder(&path));
    Ok(())
}

pub fn free_bytes(_folder: &Path) -> u64 {
    FREE_BYTES
}

pub fn uncache(_: &File, _: Range<u64>) {}
