//! The settings about files, and about stopping.

use crate::runtime::files::path_of;
use std::path::PathBuf;

#[derive(Clone)]
pub struct Persistence {
    pub save: Vec<SaveRule>,
    pub dbfilename: Vec<u8>,
    pub stop_writes_on_bgsave_error: bool,
    pub rdb_del_sync_files: bool,
    pub appendonly: bool,
    pub appendfilename: Vec<u8>,
    pub appenddirname: Vec<u8>,
    pub appendfsync: Fsync,
    pub auto_aof_rewrite_percentage: u64,
    pub auto_aof_rewrite_min_size: u64,
    pub aof_load_truncated: bool,
    pub rdb_key_save_delay_micros: u64,
    pub key_load_delay_micros: u64,
}

impl Default for Persistence {
    fn default() -> Self {
        Self {
            save: Vec::new(),
            dbfilename: b"dump.rdb".into(),
            stop_writes_on_bgsave_error: true,
            rdb_del_sync_files: false,
            appendonly: false,
            appendfilename: b"appendonly.aof".into(),
            appenddirname: b"appendonlydir".into(),
            appendfsync: Fsync::EverySecond,
            auto_aof_rewrite_percentage: 100,
            auto_aof_rewrite_min_size: 64 << 20,
            aof_load_truncated: true,
            rdb_key_save_delay_micros: 0,
            key_load_delay_micros: 0,
        }
    }
}

impl super::Config {
    pub fn rdb_path(&self) -> PathBuf {
        path_of(&self.dir).join(path_of(&self.persistence.dbfilename))
    }
}

impl Persistence {
    pub fn is_on(&self) -> bool {
        self.appendonly || !self.save.is_empty()
    }

    /// Whether the RDB of a full sync stays, as the server's own.
    pub fn keeps_sync_files(&self) -> bool {
        self.is_on() || !self.rdb_del_sync_files
    }
}

#[derive(Clone, Copy)]
pub struct SaveRule {
    pub seconds: u64,
    pub changes: u64,
}

impl SaveRule {
    pub(super) const USUAL: [Self; 3] = [
        Self { seconds: 3600, changes: 1 },
        Self { seconds: 300, changes: 100 },
        Self { seconds: 60, changes: 10_000 },
    ];
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fsync {
    Always,
    EverySecond,
    Never,
}

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct ShutdownOptions: u8 {
        const SAVE = 1;
        const NOSAVE = 1 << 1;
        const NOW = 1 << 2;
        const FORCE = 1 << 3;
    }
}

impl ShutdownOptions {
    /// `None` if a word is unknown, or two contradict each other.
    pub fn parse<'a>(words: impl Iterator<Item = &'a [u8]>) -> Option<Self> {
        let read = |word: &[u8]| Self::from_name(str::from_utf8(&word.to_ascii_uppercase()).ok()?);
        words.map(read).collect::<Option<Self>>().filter(|options| !options.contains(Self::SAVE | Self::NOSAVE))
    }
}
