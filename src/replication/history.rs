//! Which history a server's data belongs to, and whether a replica can continue from it.

use super::Offset;
use crate::keyspace::DbIndex;
use crate::resp::printable;
use std::fmt;
use std::ops::RangeInclusive;

const ID_LEN: usize = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ReplicationId([u8; ID_LEN]);

impl ReplicationId {
    pub const NONE: Self = Self([b'0'; ID_LEN]);

    pub fn random() -> Self {
        Self(crate::runtime::random_bytes().map(|byte| b"0123456789abcdef"[usize::from(byte % 16)]))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        text.try_into().ok().filter(|_| text.iter().all(u8::is_ascii_alphanumeric)).map(Self)
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}", self.0.escape_ascii())
    }
}

/// A state of the data: the first `offset` bytes of the history `id`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: ReplicationId,
    pub offset: Offset,
}

/// All that it takes to go on with a stream: a position, and the database selected there.
#[derive(Clone, Copy)]
pub struct Bookmark {
    pub position: Position,
    pub db: DbIndex,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("it asked for one")]
    Requested,
    #[error("the stream since then has a command that it does not know")]
    ForeignCommand,
    #[error("its replication id, '{0}', is not ours")]
    OtherHistory(String),
    #[error("it is at offset {offset}, and our histories part at {fork}")]
    Diverged { offset: i64, fork: Offset },
    #[error("it is at offset {offset}, and the backlog holds {} to {}", held.start(), held.end())]
    OutsideBacklog { offset: i64, held: RangeInclusive<Offset> },
}

impl Refusal {
    /// How much longer the backlog would have had to be.
    pub fn missing_bytes(&self) -> Option<u64> {
        let Self::OutsideBacklog { offset, held } = self else { return None };
        held.start().checked_sub(Offset::try_from(*offset).ok()?)
    }
}

pub struct History {
    pub id: ReplicationId,
    /// Where this history branched off the one before.
    pub fork: Option<Position>,
}

impl History {
    pub fn new(id: ReplicationId) -> Self {
        Self { id, fork: None }
    }

    /// Goes on under a new id. Replicas of the old one can follow if they are not past `offset`.
    pub fn branch(&mut self, id: ReplicationId, offset: Offset) {
        *self = Self { id, fork: Some(Position { id: self.id, offset }) };
    }

    /// Decides `PSYNC id next_byte`, which counts bytes from 1. `held` is what the backlog can serve.
    pub fn continue_from(&self, id: &[u8], next_byte: i64, held: RangeInclusive<Offset>) -> Result<Offset, Refusal> {
        let (known, offset) = (ReplicationId::parse(id), next_byte.saturating_sub(1));
        let is = |ours: ReplicationId| known.is_some_and(|known| known.0.eq_ignore_ascii_case(&ours.0));
        match self.fork {
            _ if id == b"?" => return Err(Refusal::Requested),
            _ if is(self.id) => {}
            Some(fork) if is(fork.id) && offset <= fork.offset as i64 => {}
            Some(fork) if is(fork.id) => return Err(Refusal::Diverged { offset, fork: fork.offset }),
            _ => return Err(Refusal::OtherHistory(printable(id))),
        }
        Offset::try_from(offset)
            .ok()
            .filter(|offset| held.contains(offset))
            .ok_or(Refusal::OutsideBacklog { offset, held })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replica_continues_only_from_a_shared_point_that_the_backlog_holds() {
        let (old, new) = (ReplicationId::random(), ReplicationId::random());
        let mut history = History::new(old);
        history.branch(new, 150);
        let decide = |id: ReplicationId, next_byte| history.continue_from(&id.0, next_byte, 100..=200).ok();
        assert_eq!([100, 101, 201, 202].map(|next| decide(new, next)), [None, Some(100), Some(200), None]);
        assert_eq!([100, 151, 152].map(|next| decide(old, next)), [None, Some(150), None]);
        assert_eq!([decide(ReplicationId::NONE, 150), decide(new, i64::MIN)], [None, None]);
    }
}
