//! The calls on files that the rest is built from. Each of them blocks.

use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};
use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, access};
use std::fs::{self, OpenOptions, Permissions};
use std::io;
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

pub use std::fs::{File, canonicalize, create_dir_all, read, remove_file, rename};

/// It has the permissions of `model`, if that exists.
pub fn create_new(path: &Path, model: &Path) -> io::Result<File> {
    let file = OpenOptions::new().read(true).write(true).create_new(true).open(path)?;
    if let Ok(old) = fs::metadata(model) {
        file.set_permissions(old.permissions()).inspect_err(|_| _ = remove_file(path))?;
    }
    Ok(file)
}

pub fn create_unnamed(folder: &Path) -> io::Result<File> {
    let file = tempfile::tempfile_in(folder)?;
    file.set_permissions(Permissions::from_mode(0o600)).map(|()| file)
}

pub fn open_to_append(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).open(path)
}

pub fn len(path: &Path) -> io::Result<u64> {
    fs::metadata(path).map(|metadata| metadata.len())
}

/// Makes the folder's list of names durable.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Zero if no file can be made there.
pub fn free_bytes(folder: &Path) -> u64 {
    let usage = access(folder, AccessFlags::W_OK).and_then(|()| statvfs(folder));
    usage.map_or(0, |usage| usage.blocks_available().saturating_mul(usage.fragment_size()))
}

/// Starts to write back the pages that are dirty, and frees the others. It is only advice.
pub fn uncache(file: &File, range: Range<u64>) {
    let (start, len) = (range.start as i64, (range.end - range.start) as i64);
    let _ = posix_fadvise(file, start, len, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
}
