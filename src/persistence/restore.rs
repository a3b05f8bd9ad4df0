//! Reads an RDB file, or an AOF's files, as batches for the shards. Only the first file may hold an RDB.

use super::aof::{Layout, Manifest, parse_bookmark};
use crate::config::Config;
use crate::engine::{Batch, Engine, LoadBatch};
use crate::keyspace::DbIndex;
use crate::replication::replica::{LinkError, StreamReader};
use crate::replication::{Bookmark, RecordReader};
use crate::resp::{InputBuffer, Limits, READ_BYTES_MAX};
use crate::runtime::{Mapping, files};
use bytes::Bytes;
use std::collections::VecDeque;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use tracing::warn;

/// Pages this far behind have been used by the shards, and stop counting as memory.
const RELEASE_LAG_BYTES: usize = 16 << 20;

#[expect(clippy::large_enum_variant, reason = "it is taken apart at once")]
pub enum Step {
    /// Also says where they are, for an error.
    Records(LoadBatch, String),
    /// It comes once, before any commands, also if there was no RDB. Put the records in place. It has their file's path.
    RecordsEnded(PathBuf),
    Commands(Batch),
    /// It has moved on, with nothing to show.
    Nothing,
    End,
}

/// What was found along the way.
#[derive(Default)]
pub struct Restored {
    /// The data is exactly this state of a replication stream.
    pub bookmark: Option<Bookmark>,
    pub stream_db: DbIndex,
    /// Set if it was a multi-part AOF.
    pub manifest: Option<Manifest>,
    pub total_bytes: u64,
}

struct File {
    path: PathBuf,
    mapping: Mapping,
    bytes: Bytes,
    /// How far it has been taken, and how far its pages have been released.
    taken: usize,
    released: usize,
}

enum Phase {
    Records { reader: Box<RecordReader>, window_bytes: usize },
    RecordsEnded,
    Commands(Box<StreamReader>, InputBuffer),
}

pub struct Restore {
    files: VecDeque<File>,
    phase: Phase,
    is_aof: bool,
    databases: u16,
    may_cut_tail: bool,
    pub found: Restored,
}

impl Restore {
    /// What start-up loads: the AOF if it is on and there is one, and else the RDB if there is one.
    pub fn find(config: &Config) -> Result<Option<Self>, String> {
        let aof = if config.persistence.appendonly { Self::of_aof(config)? } else { None };
        if aof.is_some() { Ok(aof) } else { Self::of_rdb(config) }
    }

    pub fn of_rdb(config: &Config) -> Result<Option<Self>, String> {
        Self::of_file(&config.rdb_path(), false, config)
    }

    pub fn of_aof(config: &Config) -> Result<Option<Self>, String> {
        let layout = Layout::of(config);
        let Some(manifest) = Manifest::read(&layout).map_err(|error| describe(&layout.manifest_path(), error))? else {
            return Self::of_file(&layout.single_file, true, config);
        };
        let files = manifest.parts().map(|part| File::open(&layout.path(part))).collect::<Result<_, _>>()?;
        let mut restore = Self::new(files, true, config);
        restore.found.manifest = Some(manifest);
        Ok(Some(restore))
    }

    /// For an RDB that a primary sent.
    pub fn of_mapping(mapping: Mapping, config: &Config) -> Self {
        Self::new([File::new("the stored snapshot".into(), mapping)].into(), false, config)
    }

    fn of_file(path: &Path, is_aof: bool, config: &Config) -> Result<Option<Self>, String> {
        let is_there = files::len(path).map_err(|error| describe(path, error))?.is_some();
        is_there.then(|| Ok(Self::new([File::open(path)?].into(), is_aof, config))).transpose()
    }

    fn new(files: VecDeque<File>, is_aof: bool, config: &Config) -> Self {
        let has_rdb = !is_aof || [&b"REDIS"[..], b"VALKEY"].iter().any(|magic| files[0].bytes.starts_with(magic));
        let reader = Box::new(RecordReader::new(config.databases));
        Self {
            phase: if has_rdb { Phase::Records { reader, window_bytes: READ_BYTES_MAX } } else { Phase::RecordsEnded },
            is_aof,
            databases: config.databases,
            may_cut_tail: config.persistence.aof_load_truncated,
            found: Restored {
                total_bytes: files.iter().map(|file| file.bytes.len() as u64).sum(),
                ..Restored::default()
            },
            files,
        }
    }

    pub fn is_aof(&self) -> bool {
        self.is_aof
    }

    pub fn loaded_bytes(&self) -> u64 {
        self.found.total_bytes - self.files.iter().map(|file| (file.bytes.len() - file.taken) as u64).sum::<u64>()
    }

    /// An error names the file and the position.
    pub fn step(&mut self, engine: &Engine) -> Result<Step, String> {
        let Some(file) = self.files.front_mut() else { return Ok(Step::End) };
        file.release_behind();
        match &mut self.phase {
            Phase::Records { reader, .. } if reader.framer.is_finished() => {
                self.found.stream_db = reader.stream_db();
                self.found.bookmark = reader.bookmark().filter(|_| !self.is_aof);
                self.phase = Phase::RecordsEnded;
                Ok(Step::Nothing)
            }
            Phase::Records { reader, window_bytes } => file.read_records(reader, window_bytes, engine),
            Phase::RecordsEnded => {
                let path = file.path.clone();
                if !self.is_aof {
                    self.files.clear();
                }
                self.begin_commands();
                Ok(Step::RecordsEnded(path))
            }
            Phase::Commands(..) => self.read_commands(engine),
        }
    }

    fn begin_commands(&mut self) {
        self.phase = Phase::Commands(Box::new(StreamReader::for_aof(self.databases)), InputBuffer::default());
    }

    fn read_commands(&mut self, engine: &Engine) -> Result<Step, String> {
        let (Some(file), Phase::Commands(reader, input)) = (self.files.front_mut(), &mut self.phase) else {
            unreachable!("checked")
        };
        let position = file.taken - input.len();
        match reader.poll(input, &engine.router, &engine.entanglements) {
            Ok(Some(read)) => {
                let last = read.annotation.filter(|line| line.range().end == read.bytes.len());
                let bookmark = last.and_then(|line| parse_bookmark(&read.bytes[line.range()]));
                self.found.bookmark = bookmark.filter(|bookmark| bookmark.db < self.databases);
                return Ok(Step::Commands(read.batch));
            }
            Err(LinkError::Stream(cause)) => return Err(file.describe_at(position, cause)),
            Err(LinkError::Protocol(cause)) => return Err(file.describe_at(position, cause)),
            Err(other) => return Err(file.describe_at(position, other)),
            Ok(None) if input.len() >= Limits::REQUEST_BYTES_MAX => {
                return Err(file.describe_at(position, "a command or a transaction is longer than 2 GiB"));
            }
            Ok(None) if file.taken < file.bytes.len() => {
                let mut buffer = input.lend(reader.wanted());
                let count = (buffer.capacity() - buffer.len()).min(file.bytes.len() - file.taken);
                buffer.extend_from_slice(&file.bytes[file.taken..][..count]);
                input.restore(buffer, count);
                file.taken += count;
            }
            Ok(None) => {
                let file = self.files.pop_front().expect("it was being read");
                if position < file.bytes.len() {
                    self.cut_tail(&file, position)?;
                }
                self.begin_commands();
            }
        }
        Ok(Step::Nothing)
    }

    fn cut_tail(&mut self, file: &File, position: usize) -> Result<(), String> {
        let tail = &file.bytes[position..];
        let refusal = match tail[0] {
            b'*' | b'#' if !self.files.is_empty() => {
                Some("it ends in the middle of a command, and is not the last file")
            }
            b'*' | b'#' => (!self.may_cut_tail)
                .then_some("it ends in the middle of a command; with 'aof-load-truncated yes' that is cut off"),
            _ => Some("no command begins there"),
        };
        refusal.map_or(Ok(()), |cause| Err(file.describe_at(position, cause)))?;
        // A damaged length in the middle looks the same, so the bytes are kept.
        let aside = file.path.with_added_extension("torn");
        let kept = files::replace(&aside, tail)
            .map_or_else(|error| format!("could not be kept: {error}"), |()| format!("are in {aside:?}"));
        let (len, path) = (tail.len(), &file.path);
        files::truncate(path, position as u64).map_err(|error| describe(path, error))?;
        warn!(
            "AOF {path:?} loaded anyway because aof-load-truncated is enabled. Its last {len} bytes, from {position} on, {kept}"
        );
        self.found.total_bytes -= len as u64;
        Ok(())
    }
}

impl File {
    fn open(path: &Path) -> Result<Self, String> {
        Ok(Self::new(path.into(), Mapping::open(path).map_err(|error| describe(path, error))?))
    }

    fn new(path: PathBuf, mapping: Mapping) -> Self {
        Self { path, bytes: mapping.bytes(), mapping, taken: 0, released: 0 }
    }

    fn read_records(
        &mut self,
        reader: &mut RecordReader,
        window_bytes: &mut usize,
        engine: &Engine,
    ) -> Result<Step, String> {
        let (start, end) = (self.taken, self.bytes.len().min(self.taken.saturating_add(*window_bytes)));
        let read = reader.read(&self.bytes[start..end], &engine.router);
        let (mut batch, len) = read.map_err(|error| self.describe_at(reader.framer.position(), error))?;
        self.taken += len;
        let needed = reader.framer.wanted();
        if !reader.framer.is_finished() && (end == self.bytes.len() || needed > self.bytes.len() - self.taken) {
            return Err(
                self.describe_at(self.taken, format_args!("it ends at byte {}, inside the RDB", self.bytes.len()))
            );
        }
        *window_bytes = needed.max(if len == 0 { *window_bytes + *window_bytes / 4 } else { READ_BYTES_MAX });
        // The keyspace would keep a large value where it lies, and with it the file.
        let input = self.bytes.slice(start..self.taken);
        batch.set_input(if len > READ_BYTES_MAX { Bytes::copy_from_slice(&input) } else { input });
        Ok(Step::Records(batch, format!("{:?}, between bytes {start} and {}", self.path, self.taken)))
    }

    fn release_behind(&mut self) {
        if self.taken - self.released >= 2 * RELEASE_LAG_BYTES {
            let end = self.released + RELEASE_LAG_BYTES;
            self.mapping.release(std::mem::replace(&mut self.released, end)..end);
        }
    }

    fn describe_at(&self, position: impl Display, cause: impl Display) -> String {
        format!("{:?}, at byte {position}: {cause}", self.path)
    }
}

fn describe(path: &Path, cause: impl Display) -> String {
    format!("{path:?}: {cause}")
}
