//! Puts the shards' replies back in the order of the requests.

use super::Batch;
use super::batch::{ANSWERED, MERGER, Share, Step};
use super::transaction::Transaction;
use crate::commands::Gather;
use crate::keyspace::ShardId;
use crate::resp::{Protocol, Reply, Rope};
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
    transactions: std::slice::Iter<'a, Transaction>,
    answered: &'a ReplyLog,
    /// By shard, and then the merger's.
    logs: Vec<Option<MutexGuard<'a, ReplyLog>>>,
    /// How many replies have been taken from each of `logs`, and last from `answered`.
    taken: Vec<usize>,
    gathered: Vec<(ShardId, Range<usize>)>,
}

impl Batch {
    pub fn replies(&self) -> Replies<'_> {
        let logs = self.parts.iter().map(|part| (!part.ops.is_empty()).then_some(&part.replies));
        let logs = logs.chain([(!self.publications.is_empty()).then_some(&self.published)]);
        Replies {
            steps: self.steps.iter(),
            transactions: self.transactions.iter(),
            answered: &self.answered,
            logs: logs.map(|log| log.map(|log| log.lock().expect("no panic"))).collect(),
            taken: vec![0; self.parts.len() + 2],
            gathered: Vec::new(),
        }
    }
}

impl Replies<'_> {
    #[inline]
    pub fn write_next(&mut self, out: &mut Rope) {
        if let Some(count) = self.write_head(out) {
            (0..count).for_each(|_| _ = self.write_head(out));
        }
    }

    /// Writes the next reply; or, for an EXEC that ran, only its opening, and returns how many replies
    /// follow inside it.
    #[inline]
    pub fn write_head(&mut self, out: &mut Rope) -> Option<usize> {
        loop {
            let Step { shard, share, .. } = *self.steps.next().expect("a reply for each request");
            if share == Share::Opening {
                return self.open_transaction(out);
            }
            let log = self.index_of(shard);
            let index = self.taken[log];
            self.taken[log] += 1;
            let range = self.log(shard).range(index);
            match share {
                Share::Whole => self.log(shard).rope.write_range(range, out),
                Share::LastPart(gather) => {
                    self.gathered.push((shard, range));
                    self.write_gathered(gather, out);
                    self.gathered.clear();
                }
                Share::Part => {
                    self.gathered.push((shard, range));
                    continue;
                }
                Share::Silent | Share::Opening => continue,
            }
            return None;
        }
    }

    fn open_transaction(&mut self, out: &mut Rope) -> Option<usize> {
        let transaction = self.transactions.next().expect("one for each opening");
        let mut reply = Reply::new(out, transaction.protocol);
        if !transaction.is_aborted() {
            reply.array(transaction.reply_count);
            return Some(transaction.reply_count);
        }
        reply.null_array();
        for _ in transaction.positions.clone() {
            let shard = self.steps.next().expect("its steps follow").shard;
            let log = self.index_of(shard);
            self.taken[log] += 1;
        }
        None
    }

    #[inline]
    fn index_of(&self, shard: ShardId) -> usize {
        if shard == MERGER { self.logs.len() - 1 } else { shard.index().min(self.logs.len()) }
    }

    #[inline]
    fn log(&self, shard: ShardId) -> &ReplyLog {
        if shard == ANSWERED { self.answered } else { self.logs[self.index_of(shard)].as_ref().expect("it had a part") }
    }

    fn write_gathered(&self, gather: Gather, out: &mut Rope) {
        gather.write(self.gathered.iter().map(|(shard, range)| (&self.log(*shard).rope, range.clone())), out);
    }
}
