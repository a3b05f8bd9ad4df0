//! Puts the shards' replies back in the order of the requests.

use super::Batch;
use super::batch::{ANSWERED, Share, Step};
use crate::commands::Gather;
use crate::keyspace::ShardId;
use crate::resp::{Protocol, Reply, Rope, parse_integer};
use std::ops::Range;
use std::sync::MutexGuard;

/// Replies, end to end.
#[derive(Default)]
pub(super) struct ReplyLog {
    pub rope: Rope,
    pub ends: Vec<usize>,
}

impl ReplyLog {
    pub fn reserve(&mut self, replies: usize) {
        if self.ends.is_empty() {
            *self = Self { rope: Rope::with_capacity(replies * b"+OK\r\n".len()), ends: Vec::with_capacity(replies) };
        }
    }

    #[inline]
    pub fn record<T>(&mut self, protocol: Protocol, write: impl FnOnce(&mut Reply) -> T) -> T {
        let result = write(&mut Reply::new(&mut self.rope, protocol));
        self.ends.push(self.rope.position());
        result
    }

    #[inline]
    fn range(&self, index: usize) -> Range<usize> {
        index.checked_sub(1).map_or(0, |previous| self.ends[previous])..self.ends[index]
    }
}

/// Reads a finished batch's replies, one for each request.
pub struct Replies<'a> {
    steps: std::slice::Iter<'a, Step>,
    answered: &'a ReplyLog,
    logs: Vec<Option<MutexGuard<'a, ReplyLog>>>,
    /// How many replies have been taken from each of `logs`, and last from `answered`.
    taken: Vec<usize>,
    gathered: Vec<(ShardId, Range<usize>)>,
}

impl Batch {
    pub fn replies(&self) -> Replies<'_> {
        let logs = self.parts.iter().map(|part| (!part.ops.is_empty()).then(|| part.replies.lock().expect("no panic")));
        Replies {
            steps: self.steps.iter(),
            answered: &self.answered,
            logs: logs.collect(),
            taken: vec![0; self.parts.len() + 1],
            gathered: Vec::new(),
        }
    }
}

impl Replies<'_> {
    #[inline]
    pub fn write_next(&mut self, out: &mut Rope) {
        loop {
            let Step { shard, share, .. } = *self.steps.next().expect("a reply for each request");
            let taken = &mut self.taken[shard.index().min(self.logs.len())];
            let index = std::mem::replace(taken, *taken + 1);
            let range = self.log(shard).range(index);
            match share {
                Share::Whole => return self.log(shard).rope.write_range(range, out),
                Share::Part => self.gathered.push((shard, range)),
                Share::LastPart(gather) => {
                    self.gathered.push((shard, range));
                    self.write_gathered(gather, out);
                    return self.gathered.clear();
                }
            }
        }
    }

    #[inline]
    fn log(&self, shard: ShardId) -> &ReplyLog {
        if shard == ANSWERED { self.answered } else { self.logs[shard.index()].as_ref().expect("the shard had a part") }
    }

    fn write_gathered(&self, gather: Gather, out: &mut Rope) {
        let error = self.gathered.iter().find(|(shard, range)| self.log(*shard).rope.copied()[range.start] == b'-');
        if let Some((shard, range)) = error.or(self.gathered.first().filter(|_| gather == Gather::First)) {
            return self.log(*shard).rope.write_range(range.clone(), out);
        }
        // Each part opens with a line that holds a count, or an array's length.
        let parts = self.gathered.iter().map(|(shard, range)| {
            let rope = &self.log(*shard).rope;
            let reply = &rope.copied()[range.clone()];
            let line_end = reply.iter().position(|byte| *byte == b'\r').expect("a whole reply");
            let number = parse_integer(&reply[1..line_end]).expect("a number");
            (number as usize, rope, range.start + line_end + 2..range.end)
        });
        let total = parts.clone().map(|(number, ..)| number).sum();
        let mut reply = Reply::new(out, Protocol::Resp2);
        if gather == Gather::Sum {
            return reply.integer(total);
        }
        reply.array(total);
        parts.for_each(|(_, rope, elements)| rope.write_range(elements, out));
    }
}
