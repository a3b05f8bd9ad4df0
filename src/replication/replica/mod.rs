//! A replica's side of one connection to its primary: handshake, snapshot, stream.

mod handshake;
mod retry;
mod stream;
mod transfer;

pub use retry::RetryPolicy;
pub use stream::{Applicable, StreamReader};

use super::{Position, ReplicationId};
use crate::config::Config;
use crate::engine::{Entanglements, LoadBatch};
use crate::keyspace::{DbIndex, Router};
use crate::rdb::RdbError;
use crate::resp::{InputBuffer, Limits, ProtocolError, printable};
use bytes::Bytes;
use handshake::{Handshake, Progress};
use std::sync::Arc;
use transfer::Transfer;

const LINE_BYTES_MAX: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum LinkError {
    #[error("{0}")]
    Network(String),
    #[error("the primary answered {request} with \"{reply}\"")]
    Refused { request: &'static str, reply: String },
    #[error("the primary's snapshot cannot be loaded: {0}")]
    Snapshot(String),
    #[error("the primary's snapshot was cut short: {0}")]
    Truncated(String),
    #[error("the primary's snapshot is refused: {0}")]
    Guarded(String),
    #[error("the primary's stream is malformed: {0}")]
    Protocol(#[from] ProtocolError),
    #[error("the primary's stream cannot be applied: {0}")]
    Stream(String),
}

impl From<RdbError> for LinkError {
    fn from(error: RdbError) -> Self {
        Self::Snapshot(error.to_string())
    }
}

impl LinkError {
    fn refused(request: &'static str, reply: &[u8]) -> Self {
        Self::Refused { request, reply: printable(reply) }
    }
}

/// What the link's owner must do next.
pub enum Event {
    Send(Vec<u8>),
    /// A partial resync, under this id if the primary named one.
    Continued(Option<ReplicationId>),
    /// The first bytes of the snapshot at this position are here.
    LoadBegan(Position),
    Load(LoadBatch),
    /// The snapshot is whole. Put it in place before polling again.
    LoadEnded {
        position: Position,
        db: DbIndex,
    },
    /// After `store_snapshot`: more of the RDB. After the last, call `begin_stream` before polling again.
    Store {
        bytes: Bytes,
        ends_at: Option<Position>,
    },
    Apply(Box<Applicable>),
}

enum Phase {
    Handshake(Handshake),
    /// The primary is preparing the snapshot at this position.
    AwaitingSnapshot(Position),
    Transfer(Position, Box<Transfer>),
    Stream(StreamReader),
}

pub struct Link {
    phase: Phase,
    router: Router,
    databases: u16,
    /// The database that a continued stream is in.
    resumed_db: DbIndex,
    stores_snapshot: bool,
    /// False after the old SYNC, which has no offsets to acknowledge.
    speaks_psync: bool,
    /// The primary holds its stream back until an ACK, and may miss the first.
    had_end_mark: bool,
}

impl Link {
    /// Also returns the first bytes to send. `resume` is what the data stands at, if anything.
    pub fn open(
        config: &Config,
        router: Router,
        resume: Option<Position>,
        resumed_db: DbIndex,
        is_failover: bool,
    ) -> (Self, Vec<u8>) {
        let (handshake, first) = Handshake::begin(config, resume, is_failover);
        let (phase, databases) = (Phase::Handshake(handshake), config.databases);
        (
            Self {
                phase,
                router,
                databases,
                resumed_db,
                stores_snapshot: false,
                speaks_psync: true,
                had_end_mark: false,
            },
            first,
        )
    }

    /// Call on `LoadBegan`, to get the snapshot's bytes instead of its records.
    pub fn store_snapshot(&mut self) {
        self.stores_snapshot = true;
    }

    pub fn begin_stream(&mut self, db: DbIndex) {
        self.phase = Phase::Stream(StreamReader::new(db, self.databases));
    }

    pub fn owes_acks(&self) -> bool {
        self.speaks_psync || self.had_end_mark
    }

    pub fn is_syncing(&self) -> bool {
        matches!(self.phase, Phase::AwaitingSnapshot(_) | Phase::Transfer(..))
    }

    /// The snapshot's bytes so far, and its length if the primary gave one.
    pub fn transfer_progress(&self) -> (u64, Option<u64>) {
        if let Phase::Transfer(_, transfer) = &self.phase { transfer.progress() } else { (0, None) }
    }

    /// How long the input must get before the next item is whole, as far as is known.
    pub fn wanted(&self) -> usize {
        match &self.phase {
            Phase::Transfer(_, transfer) => transfer.wanted(),
            Phase::Stream(reader) => reader.wanted(),
            _ => 0,
        }
    }

    /// Gives a lost connection its meaning.
    pub fn explain_loss(&self, cause: String) -> LinkError {
        if matches!(self.phase, Phase::Transfer(..)) { LinkError::Truncated(cause) } else { LinkError::Network(cause) }
    }

    /// Consumes from `input`. `None` means that more input is needed.
    pub fn poll(
        &mut self,
        input: &mut InputBuffer,
        entanglements: &Arc<Entanglements>,
    ) -> Result<Option<Event>, LinkError> {
        let event = self.poll_phase(input, entanglements)?;
        if event.is_none() && input.len() >= Limits::REQUEST_BYTES_MAX {
            return Err(LinkError::Stream("one command or transaction is longer than 2 GiB".into()));
        }
        Ok(event)
    }

    fn poll_phase(
        &mut self,
        input: &mut InputBuffer,
        entanglements: &Arc<Entanglements>,
    ) -> Result<Option<Event>, LinkError> {
        match &mut self.phase {
            Phase::Handshake(handshake) => {
                let Some(line) = take_line(input)? else { return Ok(None) };
                match handshake.handle_reply(&line)? {
                    Progress::Send(request) => Ok(Some(Event::Send(request))),
                    Progress::Continue(id) => {
                        self.begin_stream(self.resumed_db);
                        Ok(Some(Event::Continued(id)))
                    }
                    Progress::Sync(request) => {
                        let position = Position { id: ReplicationId::random(), offset: 0 };
                        (self.phase, self.speaks_psync) = (Phase::AwaitingSnapshot(position), false);
                        Ok(Some(Event::Send(request)))
                    }
                    Progress::FullResync(position) => {
                        self.phase = Phase::AwaitingSnapshot(position);
                        self.poll_phase(input, entanglements)
                    }
                }
            }
            &mut Phase::AwaitingSnapshot(position) => {
                let Some(line) = take_line(input)? else { return Ok(None) };
                let transfer = Transfer::begin(&line, self.databases)?;
                (self.had_end_mark, self.phase) =
                    (transfer.has_end_mark(), Phase::Transfer(position, Box::new(transfer)));
                Ok(Some(Event::LoadBegan(position)))
            }
            Phase::Transfer(position, transfer) if self.stores_snapshot => {
                let (bytes, is_last) = transfer.take_bytes(input);
                Ok((is_last || !bytes.is_empty())
                    .then_some(Event::Store { bytes, ends_at: is_last.then_some(*position) }))
            }
            Phase::Transfer(position, transfer) => {
                if let Some(batch) = transfer.poll_records(input, &self.router)? {
                    return Ok(Some(Event::Load(batch)));
                }
                let (position, Some(db)) = (*position, transfer.poll_end(input)?) else { return Ok(None) };
                self.begin_stream(db);
                Ok(Some(Event::LoadEnded { position, db }))
            }
            Phase::Stream(reader) => {
                Ok(reader.poll(input, &self.router, entanglements)?.map(Box::new).map(Event::Apply))
            }
        }
    }
}

/// The next line that is not blank. A primary sends bare newlines to show that it is alive.
fn take_line(input: &mut InputBuffer) -> Result<Option<Vec<u8>>, LinkError> {
    while let Some(newline) = memchr::memchr(b'\n', input) {
        let line = input.consume(newline + 1);
        let line = line.strip_suffix(b"\r\n").unwrap_or(&line[..newline]);
        if !line.is_empty() {
            return Ok(Some(line.to_vec()));
        }
    }
    if input.len() > LINE_BYTES_MAX { Err(LinkError::refused("the handshake", input)) } else { Ok(None) }
}
