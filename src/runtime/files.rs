//! Files. Every call here blocks.

use super::disk::{self, File};
use nix::unistd::{AccessFlags, access};
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

pub use super::disk::{create_dir_all, read, remove_file};
pub use std::path::absolute;

/// A draft's pages go to the disk in steps of this size, so that the last sync has little left to do.
const WRITEBACK_STEP_BYTES: u64 = 4 << 20;

pub fn path_of(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// Whether it names something directly within a folder.
pub fn is_plain_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.iter().any(|byte| b"/\\\0".contains(byte))
}

pub fn is_executable(path: &Path) -> bool {
    path.is_file() && access(path, AccessFlags::X_OK).is_ok()
}

pub fn check_writable(path: &Path) -> io::Result<()> {
    Ok(access(path, AccessFlags::W_OK)?)
}

pub fn read_standard_input() -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// In order of their names.
pub fn matching(pattern: &Path) -> Result<Vec<PathBuf>, String> {
    let paths = glob::glob(&pattern.to_string_lossy()).map_err(|error| error.to_string())?;
    paths.map(|path| path.map_err(|error| error.to_string())).collect()
}

/// `None` if there is no such file.
pub fn len(path: &Path) -> io::Result<Option<u64>> {
    match disk::len(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}

/// Makes `path` the working folder, and returns its full name.
pub fn enter_folder(path: &Path) -> io::Result<PathBuf> {
    std::env::set_current_dir(path)?;
    std::env::current_dir()
}

pub fn write_process_id(path: &Path) -> io::Result<()> {
    std::fs::write(path, format!("{}\n", std::process::id()))
}

pub fn truncate(path: &Path, len: u64) -> io::Result<()> {
    let file = disk::open_to_append(path)?;
    file.set_len(len).and_then(|()| file.sync_all())
}

/// Gives the file these contents, whole or not at all. It keeps its permissions, and a link its target.
pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let path = disk::canonicalize(path).unwrap_or_else(|_| path.into());
    let mut draft = Draft::beside(&path)?;
    draft.write(contents)?;
    draft.sync()?;
    draft.publish(&path)
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    disk::sync_folder(path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new(".")))
}

static DRAFT_PATHS: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());

/// For a process that is about to exit, and so drops nothing.
pub fn remove_drafts() {
    DRAFT_PATHS.lock().expect("no panic").iter().for_each(|path| _ = disk::remove_file(path));
}

/// A file under a temporary name. It is removed unless it is published.
pub struct Draft {
    pub(super) file: File,
    path: PathBuf,
    len: u64,
}

impl Draft {
    /// In the folder of `destination`, and with its permissions if it exists.
    pub fn beside(destination: &Path) -> io::Result<Self> {
        let extension = destination.extension().unwrap_or_default();
        loop {
            let name = format!("temp-{}-{:08x}", std::process::id(), u32::from_le_bytes(super::random_bytes()));
            let path = absolute(destination.with_file_name(name).with_extension(extension))?;
            let file = match disk::create_new(&path, destination) {
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => continue,
                opened => opened?,
            };
            DRAFT_PATHS.lock().expect("no panic").insert(path.clone());
            return Ok(Self { file, path, len: 0 });
        }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;
        let step_before = self.len / WRITEBACK_STEP_BYTES;
        self.len += bytes.len() as u64;
        if self.len / WRITEBACK_STEP_BYTES > step_before {
            super::mapping::start_writeback(&self.file, step_before * WRITEBACK_STEP_BYTES, self.len);
        }
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_all()
    }

    /// Call after `sync`.
    pub fn publish(self, destination: &Path) -> io::Result<()> {
        disk::rename(&self.path, destination)?;
        sync_folder_of(destination)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        // It fails if the draft was published.
        let _ = disk::remove_file(&self.path);
        DRAFT_PATHS.lock().expect("no panic").remove(&self.path);
    }
}

/// A file that only grows. One thread may sync it while another writes.
pub struct Journal(File);

impl Journal {
    pub fn open(path: &Path) -> io::Result<Self> {
        disk::open_to_append(path).map(Self)
    }

    /// Empty, whatever was there.
    pub fn create(path: &Path) -> io::Result<Self> {
        let journal = Self::open(path)?;
        journal.0.set_len(0)?;
        sync_folder_of(path).map(|()| journal)
    }

    /// Returns how many bytes it took, which may not be all.
    pub fn append(&self, pieces: &[io::IoSlice]) -> io::Result<usize> {
        (&self.0).write_vectored(pieces)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.0.sync_data()
    }
}

impl Write for Journal {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
