//! What a shard's part of one batch did, in the form that replicas must see.

use crate::keyspace::DbIndex;
use crate::resp::{Rope, Sink, write_command};

/// A reused buffer keeps at most this much memory.
const KEPT_BYTES_MAX: usize = 256 * 1024;

#[derive(Clone, Copy)]
pub struct Change {
    /// Which operation of the batch made it.
    pub position: u32,
    pub db: DbIndex,
    /// The request itself stands for the change, so the shard copied nothing.
    pub is_verbatim: bool,
    end: usize,
}

#[derive(Default)]
pub struct Effects {
    changes: Vec<Change>,
    commands: Rope,
    is_recording: bool,
    position: u32,
}

impl Effects {
    /// Without `is_recording` there is no stream, and changes are dropped.
    pub fn reset(&mut self, is_recording: bool) {
        self.changes.clear();
        self.changes.shrink_to(KEPT_BYTES_MAX / size_of::<Change>());
        self.commands.reset(KEPT_BYTES_MAX);
        (self.is_recording, self.position) = (is_recording, 0);
    }

    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// Changes from now on belong to the operation at `position`.
    #[inline]
    pub fn move_to(&mut self, position: u32) {
        self.position = position;
    }

    #[inline]
    pub fn add_verbatim(&mut self, db: DbIndex) {
        if self.is_recording {
            self.push(db, true);
        }
    }

    pub fn add_command(&mut self, db: DbIndex, args: &[&[u8]]) {
        self.add_with(db, |out| write_command(out, args));
    }

    /// `write` must write exactly one command.
    pub fn add_with(&mut self, db: DbIndex, write: impl FnOnce(&mut Rope)) {
        if self.is_recording {
            write(&mut self.commands);
            self.push(db, false);
        }
    }

    /// Writes the command of the change at `index`, which is not verbatim.
    pub fn write_change(&self, index: usize, sink: &mut impl Sink) {
        let start = index.checked_sub(1).map_or(0, |previous| self.changes[previous].end);
        self.commands.write_range(start..self.changes[index].end, sink);
    }

    #[inline]
    fn push(&mut self, db: DbIndex, is_verbatim: bool) {
        self.changes.push(Change { position: self.position, db, is_verbatim, end: self.commands.position() });
    }
}
