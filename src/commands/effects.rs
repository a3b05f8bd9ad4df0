//! What a shard's part of one batch did, in the forms that replicas and subscribers must see.

use super::{Channels, Foreign};
use crate::config::Events;
use crate::keyspace::{Blob, DbIndex};
use crate::resp::{Args, Protocol, Reply, Rope, Sink, write_command};
use bytes::Bytes;

/// A reused buffer keeps at most this much memory.
const KEPT_BYTES_MAX: usize = 256 * 1024;

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Mark: u8 {
        /// The request itself stands for the change, so the shard copied nothing.
        const VERBATIM = 1;
        /// An expiry, an eviction or a counter. It needs no transaction with the rest of its call.
        const UPKEEP = 1 << 1;
        /// The first and the last of one call's several changes.
        const OPENS_BLOCK = 1 << 2;
        const CLOSES_BLOCK = 1 << 3;
        /// It follows the whole request or transaction, as what a woken client does must.
        const SEQUEL = 1 << 4;
        const NOT_FOR_AOF = 1 << 5;
        const NOT_FOR_REPLICAS = 1 << 6;
    }
}

#[derive(Clone, Copy)]
pub struct Change {
    /// Which operation of the batch made it.
    pub position: u32,
    pub db: DbIndex,
    pub marks: Mark,
    end: usize,
}

/// Something for connections other than the caller's to hear, in the order of the stream.
pub struct Notice {
    pub position: u32,
    pub is_sequel: bool,
    pub news: News,
}

pub enum News {
    /// `events` is the setting at its ticket, which says on which channels it goes.
    Keyspace { db: DbIndex, event: &'static str, key: Blob, events: Events },
    /// A script's.
    Message { channels: Channels, channel: Blob, message: Blob },
    /// A line for monitors.
    Observed(Bytes),
    /// For the clients that have read the key, and if it `has_changed` for those that track a prefix of it.
    Invalid { key: Blob, readers: Vec<u64>, has_changed: bool },
    /// No key that a client has cached is any good.
    Flushed,
}

#[derive(Default)]
pub struct Effects {
    pub foreign: Foreign,
    /// How many changes there were, recorded or not.
    pub change_count: u64,
    changes: Vec<Change>,
    commands: Rope,
    notices: Vec<Notice>,
    is_recording: bool,
    events: Events,
    position: u32,
    is_sequel: bool,
    /// Whom the running script keeps its writes from.
    withheld: Mark,
}

impl Effects {
    /// Without `is_recording` there is no stream, and changes are dropped. So are notices of other `events`.
    pub fn reset(&mut self, is_recording: bool, events: Events) {
        self.changes.clear();
        self.changes.shrink_to(KEPT_BYTES_MAX / size_of::<Change>());
        self.commands.reset(KEPT_BYTES_MAX);
        (self.notices, self.foreign, self.change_count) = Default::default();
        (self.is_recording, self.events) = (is_recording, events);
    }

    pub fn is_recording(&self) -> bool {
        self.is_recording
    }

    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    pub fn notices(&self) -> &[Notice] {
        &self.notices
    }

    /// What follows belongs to a call at `position`. Pass the result to `end_call`.
    #[inline]
    pub fn begin_call(&mut self, position: u32, is_sequel: bool) -> usize {
        (self.position, self.is_sequel) = (position, is_sequel);
        self.changes.len()
    }

    #[inline]
    pub fn end_call(&mut self, first_change: usize) {
        if let changes @ [_, _, ..] = &mut self.changes[first_change..] {
            let mut own = changes.iter_mut().filter(|change| !change.marks.contains(Mark::UPKEEP));
            if let Some((first, last)) = own.next().zip(own.next_back()) {
                first.marks |= Mark::OPENS_BLOCK;
                last.marks |= Mark::CLOSES_BLOCK;
            }
        }
    }

    #[inline]
    pub fn add_verbatim(&mut self, db: DbIndex) {
        self.change_count += 1;
        if self.is_recording {
            self.push(db, Mark::VERBATIM);
        }
    }

    pub fn add_upkeep(&mut self, db: DbIndex, args: &[&[u8]]) {
        self.change_count += 1;
        if self.is_recording {
            write_command(&mut self.commands, args);
            self.push(db, Mark::UPKEEP);
        }
    }

    /// For a command that most servers lack, and do without. In a transaction it would fail the whole.
    pub fn add_aside(&mut self, db: DbIndex, args: &[&[u8]]) {
        self.change_count += 1;
        if self.is_recording {
            write_command(&mut self.commands, args);
            self.push(db, Mark::UPKEEP | Mark::SEQUEL);
        }
    }

    /// `write` must write exactly one command.
    pub fn add_with(&mut self, db: DbIndex, write: impl FnOnce(&mut Rope)) {
        self.change_count += 1;
        if self.is_recording {
            write(&mut self.commands);
            self.push(db, self.withheld);
        }
    }

    pub fn withhold_from(&mut self, targets: Mark) {
        self.withheld = targets;
    }

    /// For a script's command, which lies in no request: writes out what it propagated as it came.
    pub fn spell_out(&mut self, first_change: usize, args: Args) {
        let is_verbatim = |change: &mut Change| change.marks.contains(Mark::VERBATIM);
        if let Some(change) = self.changes.extract_if(first_change.., is_verbatim).last() {
            self.write_out(change.db, args, self.withheld);
        }
    }

    /// A script's PUBLISH, which replicas get as well.
    pub fn add_message(&mut self, channels: Channels, db: DbIndex, args: Args) {
        self.tell(News::Message { channels, channel: args[1].into(), message: args[2].into() });
        if self.is_recording {
            self.write_out(db, args, self.withheld | Mark::NOT_FOR_AOF);
        }
    }

    pub fn position(&self) -> u32 {
        self.position
    }

    #[cold]
    pub fn tell(&mut self, news: News) {
        self.notices.push(Notice { position: self.position, is_sequel: self.is_sequel, news });
    }

    #[inline]
    pub fn notify(&mut self, class: Events, event: &'static str, db: DbIndex, key: &[u8]) {
        if self.events.intersects(class) {
            self.add_notice(event, db, key);
        }
    }

    /// Writes the command of the change at `index`, which is not verbatim.
    pub fn write_change(&self, index: usize, sink: &mut impl Sink) {
        let start = index.checked_sub(1).map_or(0, |previous| self.changes[previous].end);
        self.commands.write_range(start..self.changes[index].end, sink);
    }

    #[cold]
    fn add_notice(&mut self, event: &'static str, db: DbIndex, key: &[u8]) {
        self.tell(News::Keyspace { db, event, key: key.into(), events: self.events });
    }

    fn write_out(&mut self, db: DbIndex, args: Args, marks: Mark) {
        Reply::new(&mut self.commands, Protocol::Resp2).bulks(args.rest(0));
        self.push(db, marks);
    }

    #[inline]
    fn push(&mut self, db: DbIndex, mark: Mark) {
        let marks = if self.is_sequel { mark | Mark::SEQUEL } else { mark };
        self.changes.push(Change { position: self.position, db, marks, end: self.commands.position() });
    }
}
