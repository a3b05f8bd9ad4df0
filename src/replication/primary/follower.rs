//! One replica, as its primary sees it: a phase and a cursor or two.

mod supervision;

use super::readers::{Product, Readers};
use super::{Outlet, REFUSAL};
use crate::commands::Strangers;
use crate::config::{Config, Endpoint, RdbVersion};
use crate::replication::spill::{Disk, ReadAhead, TieredLog, Unreadable};
use crate::replication::{Cursor, Offset, Pace, Position, ReplicationId, Spool};
use bytes::Bytes;
use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::{info, warn};

/// A replica that reads nothing for this long no longer holds up the others that share its snapshot.
const STALL_TIME: Duration = Duration::from_secs(1);

/// What a replica said about itself before asking to sync.
#[derive(Clone, Default)]
pub struct Greeting {
    pub address: Option<Endpoint>,
    pub reads_end_mark: bool,
    pub knows_psync2: bool,
    /// It wants the snapshot and no stream.
    pub is_rdb_only: bool,
    pub product: Product,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Phase {
    Waiting,
    /// It cannot read an end mark, so the whole RDB must exist before its length can be sent.
    AwaitingLength,
    Snapshot {
        cursor: Offset,
    },
    AwaitingFile,
    /// It is being sent the rest of `file`.
    File,
    /// It looks for the end mark at the end of what it has read, so nothing may follow until it ACKs.
    Loading,
    Online,
    /// No snapshot that it reads can hold the data. It has been told, and is dropped soon after.
    Refused {
        at: Instant,
    },
}

pub struct Follower<C> {
    pub connection: C,
    pub address: Endpoint,
    pub acked: Offset,
    has_acked: bool,
    file: Bytes,
    pub heard_at: Instant,
    pub(super) phase: Phase,
    /// The newest RDB version that it is taken to read.
    pub(super) ceiling: RdbVersion,
    /// Of the snapshot that it has been given and has yet to acknowledge.
    pub(super) unconfirmed_version: Option<RdbVersion>,
    /// The log says that it may not know all of the stream.
    pub(super) was_warned_of: bool,
    /// How long it must wait for a snapshot, for having been refused one.
    pause: Duration,
    greeting: Greeting,
    /// False after the old SYNC, which has no offsets and no ACKs.
    speaks_psync: bool,
    /// The next byte of the stream to hand over, once it has left `Waiting`.
    cursor: Offset,
    /// Where its stream began.
    origin: Offset,
    /// It was sent the stream this far, and there was no room to keep that until it is acknowledged.
    waived: Offset,
    /// Of the snapshot that is streamed to it.
    pub(super) end_mark: Option<ReplicationId>,
    read_ahead: ReadAhead,
    /// Protocol lines, to go out before anything else.
    lines: Vec<Bytes>,
    outlet: Arc<Outlet>,
    handed_bytes: u64,
    /// How much had been sent when its socket last took something or had nothing to take.
    progress: (u64, Instant),
    pub(super) arrived_at: Instant,
    kept_alive_at: Instant,
    over_soft_limit_since: Option<Instant>,
}

impl<C> Follower<C> {
    pub fn new(connection: C, address: Endpoint, greeting: Greeting, speaks_psync: bool, now: Instant) -> Self {
        Self {
            connection,
            address,
            acked: 0,
            has_acked: false,
            file: Bytes::new(),
            heard_at: now,
            phase: Phase::Waiting,
            ceiling: RdbVersion::V9,
            unconfirmed_version: None,
            was_warned_of: false,
            pause: Duration::ZERO,
            greeting,
            speaks_psync,
            cursor: 0,
            origin: 0,
            waived: 0,
            end_mark: None,
            read_ahead: ReadAhead::default(),
            lines: Vec::new(),
            outlet: Arc::default(),
            handed_bytes: 0,
            progress: (0, now),
            arrived_at: now,
            kept_alive_at: now,
            over_soft_limit_since: None,
        }
    }

    pub fn outlet(&self) -> Arc<Outlet> {
        Arc::clone(&self.outlet)
    }

    /// As INFO names it.
    pub fn state(&self) -> &'static str {
        match self.phase {
            Phase::Waiting | Phase::AwaitingLength | Phase::AwaitingFile | Phase::Refused { .. } => "wait_bgsave",
            Phase::Snapshot { .. } if self.greeting.reads_end_mark => "wait_bgsave",
            Phase::Snapshot { .. } | Phase::File => "send_bulk",
            Phase::Loading | Phase::Online => "online",
        }
    }

    pub fn has_confirmed(&self, offset: Offset) -> bool {
        self.is_online() && self.sends_acks() && self.has_acked && self.acked >= offset
    }

    /// Its AOF is on disk that far. Redis reports zero until its first rewrite ends.
    pub fn has_synced(&self, offset: Offset) -> bool {
        self.has_confirmed(offset) && self.outlet.synced() >= Some(offset.max(1))
    }

    pub fn is_online(&self) -> bool {
        self.phase == Phase::Online
    }

    pub fn has_snapshot(&self) -> bool {
        matches!(self.phase, Phase::Loading | Phase::Online)
    }

    /// It will say so when it has reached `offset`, and has not yet.
    pub fn is_catching_up_to(&self, offset: Offset) -> bool {
        self.sends_acks() && !self.has_confirmed(offset)
    }

    pub(super) fn wants_stream(&self) -> bool {
        !self.greeting.is_rdb_only
    }

    pub(super) fn product(&self) -> Product {
        self.greeting.product
    }

    /// Empty for one that knows everything, and for one that is not known to lack anything: a tool,
    /// which listens on no port, or a Redis that `rdb-version` vouches for.
    pub(super) fn strangers(&self, config: &Config) -> Strangers {
        let is_vouched_for = config.tuning.rdb_version.is_some_and(|forced| forced >= RdbVersion::V12);
        match self.product() {
            Product::Unknown if self.address.port != 0 && !self.is_tool() && !is_vouched_for => Strangers::OLD_REDIS,
            Product::Unknown | Product::Tributary => Strangers::empty(),
            Product::Redis8 => Strangers::REDIS_8,
            Product::Valkey { major: 9.., .. } => Strangers::VALKEY_9,
            Product::Valkey { .. } => Strangers::OLD_VALKEY,
        }
    }

    pub(super) fn reads(&self, spool: &Spool) -> bool {
        self.end_mark == Some(spool.end_mark)
    }

    /// It is no server, but something that saves or prints what it gets, and so takes any version.
    pub(super) fn is_tool(&self) -> bool {
        !self.sends_acks()
    }

    pub(super) fn await_snapshot(&mut self, readers: &Readers) {
        (self.ceiling, self.pause) = readers.assess(&self.address, &self.greeting);
    }

    pub(super) fn is_ready_for_snapshot(&self, now: Instant) -> bool {
        self.phase == Phase::Waiting && now - self.arrived_at >= self.pause
    }

    pub(super) fn refuse(&mut self, cause: &str, now: Instant) {
        let problem = format!("{cause}. If the replica reads a newer one, set rdb-version on its primary.");
        warn!("Replica {self} cannot be synced: {problem}");
        self.say(format!("{REFUSAL}: {problem}\r\n"));
        self.phase = Phase::Refused { at: now };
    }

    pub(super) fn has_waited_enough(&self, config: &Config, now: Instant) -> bool {
        now - self.arrived_at >= config.repl_diskless_sync_delay || !self.greeting.reads_end_mark
    }

    pub(super) fn continue_from(&mut self, offset: Offset, id: ReplicationId) {
        self.say(if self.greeting.knows_psync2 { format!("+CONTINUE {id}\r\n") } else { "+CONTINUE\r\n".into() });
        (self.phase, self.cursor, self.origin) = (Phase::Online, offset, offset);
    }

    /// With no `end_mark`, the snapshot is going to a file first.
    pub(super) fn begin_snapshot(
        &mut self,
        Position { id, offset }: Position,
        end_mark: Option<ReplicationId>,
        version: RdbVersion,
        now: Instant,
    ) {
        self.unconfirmed_version = self.sends_acks().then_some(version);
        if self.speaks_psync {
            self.say(format!("+FULLRESYNC {id} {offset}\r\n"));
        }
        (self.cursor, self.origin, self.end_mark, self.kept_alive_at) = (offset, offset, end_mark, now);
        self.phase = match end_mark {
            None => Phase::AwaitingFile,
            Some(_) if !self.greeting.reads_end_mark => Phase::AwaitingLength,
            Some(mark) => {
                self.say(format!("$EOF:{mark}\r\n"));
                Phase::Snapshot { cursor: 0 }
            }
        };
    }

    pub(super) fn begin_file(&mut self, file: Bytes) {
        self.say(format!("${}\r\n", file.len()));
        (self.phase, self.file) = (Phase::File, file);
    }

    /// Returns whether that confirmed a snapshot.
    pub(super) fn read_report(&mut self, now: Instant) -> bool {
        let Some(acked) = self.outlet.take_report() else { return false };
        self.heard_at = now;
        self.acked = self.acked.max(acked.unwrap_or(0));
        self.has_acked |= acked.is_some();
        if acked.is_some() && self.phase == Phase::Loading && self.wants_stream() {
            self.go_online();
        }
        acked.is_some() && self.phase == Phase::Online && self.unconfirmed_version.take().is_some()
    }

    pub(super) fn snapshot_cursor(&self, now: Instant) -> Option<Cursor> {
        let pace = if now - self.progress.1 < STALL_TIME { Pace::Reading } else { Pace::Stalled };
        let pace = if self.phase == Phase::AwaitingLength { Pace::AwaitingLength } else { pace };
        self.snapshot_offset().map(|offset| Cursor { offset, pace })
    }

    pub(super) fn snapshot_offset(&self) -> Option<Offset> {
        match self.phase {
            Phase::AwaitingLength => Some(0),
            Phase::Snapshot { cursor } => Some(cursor),
            _ => None,
        }
    }

    /// How far it is known to have the stream, once it has a place in it.
    pub fn confirmed_offset(&self) -> Option<Offset> {
        self.stream_cursor()
            .map(|cursor| if self.sends_acks() { self.acked.clamp(self.origin, cursor) } else { cursor })
    }

    /// From where on the stream is kept for it.
    pub(super) fn claim(&self) -> Option<Offset> {
        self.confirmed_offset().map(|offset| offset.max(self.waived))
    }

    /// Claims only what it has yet to be sent. Returns whether that is less than before.
    pub(super) fn waive_sent_bytes(&mut self) -> bool {
        let is_less = self.claim() < self.stream_cursor();
        self.waived = self.cursor;
        is_less
    }

    pub(super) fn stream_cursor(&self) -> Option<Offset> {
        (!matches!(self.phase, Phase::Waiting | Phase::Refused { .. }) && self.wants_stream()).then_some(self.cursor)
    }

    /// The next bytes for its connection.
    pub(super) fn poll_output(
        &mut self,
        backlog: &mut TieredLog,
        spool: Option<&mut Spool>,
        disk: &Disk,
    ) -> Result<Vec<Bytes>, Unreadable> {
        let mut pieces = std::mem::take(&mut self.lines);
        self.outlet.set_carries_snapshot(matches!(self.phase, Phase::Snapshot { .. } | Phase::File));
        let room = self.outlet.room_bytes();
        if let Some(spool) = spool {
            self.read_snapshot(spool, room, &mut pieces, disk)?;
        }
        if self.phase == Phase::File && room > 0 {
            pieces.push(self.file.split_to(self.file.len().min(room as usize)));
            if self.file.is_empty() {
                self.file = Bytes::new();
                self.end_snapshot(false);
            }
        }
        if self.phase == Phase::Online {
            backlog.read((&mut self.cursor, &mut self.read_ahead), room, &mut pieces, disk)?;
        }
        let len = pieces.iter().map(|piece| piece.len() as u64).sum();
        if len > 0 {
            self.outlet.note_queued(len);
            self.handed_bytes += len;
        }
        Ok(pieces)
    }

    fn read_snapshot(
        &mut self,
        spool: &mut Spool,
        room: u64,
        pieces: &mut Vec<Bytes>,
        disk: &Disk,
    ) -> Result<(), Unreadable> {
        if self.phase == Phase::AwaitingLength && spool.is_complete() {
            pieces.push(format!("${}\r\n", spool.log.end()).into());
            self.phase = Phase::Snapshot { cursor: 0 };
        }
        let Phase::Snapshot { cursor } = &mut self.phase else { return Ok(()) };
        spool.log.read((cursor, &mut self.read_ahead), room, pieces, disk)?;
        if !spool.is_complete() || *cursor < spool.log.end() {
            return Ok(());
        }
        if self.greeting.reads_end_mark {
            pieces.push(spool.end_mark.to_string().into());
        }
        self.end_snapshot(self.greeting.reads_end_mark);
        Ok(())
    }

    fn end_snapshot(&mut self, has_end_mark: bool) {
        if has_end_mark || self.greeting.is_rdb_only {
            self.phase = Phase::Loading;
        } else {
            self.go_online();
        }
    }

    fn go_online(&mut self) {
        info!("Synchronization with replica {self} succeeded");
        self.phase = Phase::Online;
    }

    fn sends_acks(&self) -> bool {
        self.speaks_psync && self.wants_stream()
    }

    fn say(&mut self, line: String) {
        self.lines.push(line.into());
    }
}

impl<C> fmt::Display for Follower<C> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.address.fmt(formatter)
    }
}
