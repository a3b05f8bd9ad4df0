//! A simulated disk. A crash keeps what was synced, and any part of what was not.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

#[derive(Default)]
pub struct Contents {
    pub bytes: Vec<u8>,
    pub synced_len: usize,
}

pub type Inode = Arc<Mutex<Contents>>;

#[derive(Default)]
pub struct Storage {
    pub names: BTreeMap<PathBuf, Inode>,
    synced_names: BTreeMap<PathBuf, Inode>,
}

impl Storage {
    pub fn sync_folder(&mut self, folder: &Path) {
        self.synced_names.retain(|path, _| path.parent() != Some(folder));
        let within = self.names.iter().filter(|(path, _)| path.parent() == Some(folder));
        self.synced_names.extend(within.map(|(path, inode)| (path.clone(), Arc::clone(inode))));
    }

    pub fn after_crash(self) -> Self {
        let paths: std::collections::BTreeSet<_> = self.names.keys().chain(self.synced_names.keys()).collect();
        let survivor = |path: &PathBuf| {
            let old =
                if fastrand::bool() { &self.names } else { &self.synced_names }.get(path)?.lock().expect("no panic");
            let len = fastrand::usize(old.synced_len..=old.bytes.len());
            Some((path.clone(), Inode::new(Contents { bytes: old.bytes[..len].into(), synced_len: len }.into())))
        };
        let names: BTreeMap<_, _> = paths.into_iter().filter_map(survivor).collect();
        Self { synced_names: names.clone(), names }
    }
}
