//! Files that are touched once, at start-up or at the end.

use std::ffi::OsStr;
use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub fn read(path: &Path) -> io::Result<Vec<u8>> {
    std::fs::read(path)
}

pub fn read_standard_input() -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub fn open_for_appending(path: &Path) -> io::Result<File> {
    OpenOptions::new().create(true).append(true).open(path)
}

pub fn absolute(path: &Path) -> io::Result<PathBuf> {
    std::path::absolute(path)
}

/// Makes `path` the working folder, and returns its full name.
pub fn enter_folder(path: &Path) -> io::Result<PathBuf> {
    std::env::set_current_dir(path)?;
    std::env::current_dir()
}

/// An empty path means no file.
pub fn write_process_id(path: &[u8]) -> io::Result<()> {
    if path.is_empty() { Ok(()) } else { std::fs::write(OsStr::from_bytes(path), format!("{}\n", std::process::id())) }
}

pub fn remove_if_present(path: &[u8]) {
    let _ = std::fs::remove_file(OsStr::from_bytes(path));
}
