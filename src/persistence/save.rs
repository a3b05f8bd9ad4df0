//! A snapshot on its way into a file, at the pace of the disk.

use super::FileSink;
use crate::config::{Config, RdbVersion};
use crate::engine::Engine;
use crate::keyspace::UnixMillis;
use crate::rdb::{Contents, Style, Trailers};
use crate::replication::{Cursor, Offset, Pace, Pacing, Spool, style_for};
use crate::runtime::files::Draft;
use std::io;
use std::time::Instant;

/// A file must hold all the data, so `rdb-version` counts only from 11 on.
fn forced_version(config: &Config) -> Option<RdbVersion> {
    config.tuning.rdb_version.filter(|forced| *forced >= RdbVersion::V11)
}

pub fn file_style(config: &Config, now: UnixMillis) -> Style {
    let forced = forced_version(config);
    let trailers = if forced == Some(RdbVersion::Valkey80) { Trailers::Shortest } else { Trailers::Padded };
    Style { omits_activity: forced.is_none(), trailers, ..style_for(forced.unwrap_or(RdbVersion::V13), config, now) }
}

/// For a snapshot in `file_style`.
pub fn file_version(style: &Style, contents: &Contents) -> RdbVersion {
    match contents.plan(style.version.max(RdbVersion::V12)).expect("version 12 holds any data").version {
        needed if !style.omits_activity => needed.max(style.version),
        RdbVersion::V11 => RdbVersion::V10,
        needed => needed,
    }
}

pub struct Save {
    spool: Spool,
    sink: FileSink,
    cursor: Offset,
}

impl Save {
    pub fn new(spool: Spool, sink: FileSink) -> Self {
        Self { spool, sink, cursor: 0 }
    }

    pub fn has_work(&self) -> bool {
        self.spool.has_news()
    }

    /// Returns the file once it is on disk.
    pub fn advance(&mut self, config: &Config, engine: &Engine, now: Instant) -> Option<io::Result<Draft>> {
        if !self.spool.is_complete() {
            let mut pieces = Vec::new();
            self.spool.collect(config, now);
            self.spool.log.memory.read(&mut self.cursor, u64::MAX, &mut pieces);
            pieces.into_iter().for_each(|piece| self.sink.push(piece));
            self.spool.pace(
                [Cursor { offset: self.sink.written_bytes(), pace: Pace::Reading }].into_iter(),
                Pacing::Slowest,
                engine,
            );
            if self.spool.is_complete() {
                self.sink.close();
            }
        }
        self.sink.take_outcome()
    }
}
