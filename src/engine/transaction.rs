//! An EXEC within a batch.
//!
//! Its commands are routed as any others, and sharing a ticket is what makes them one. Only if it
//! watches keys must its shards come together, so that they all reach the same verdict.

use super::Batch;
use super::batch::{ANSWERED, NONE, Share, Step};
use crate::commands::{Watch, internal};
use crate::keyspace::ShardId;
use crate::resp::{Protocol, Span};
use std::ops::Range;
use std::sync::{Arc, OnceLock};

pub(super) struct Transaction {
    /// Of its steps, after the opening one. The steps that end its watches come just before that.
    pub positions: Range<u32>,
    pub reply_count: usize,
    pub protocol: Protocol,
    watches: Vec<Arc<Watch>>,
    is_aborted: OnceLock<bool>,
}

impl Transaction {
    /// Ask only once its watches have ended.
    #[inline]
    pub fn is_aborted(&self) -> bool {
        !self.watches.is_empty() && *self.is_aborted.get_or_init(|| self.watches.iter().any(|watch| watch.is_touched()))
    }
}

impl Batch {
    /// The next `reply_count` requests, up to `end_transaction`, are answered as one.
    pub fn begin_transaction(&mut self, reply_count: usize, protocol: Protocol, watches: Vec<Arc<Watch>>) {
        watches.iter().for_each(|watch| self.add_for_watch(&internal::END_WATCH, watch));
        self.steps.push(Step { shard: ANSWERED, share: Share::Opening, input: 0, wire: Span::default() });
        let first = self.steps.len() as u32;
        self.open_transaction = self.transactions.len() as u32;
        self.transactions.push(Transaction {
            positions: first..first,
            reply_count,
            protocol,
            watches,
            is_aborted: OnceLock::new(),
        });
    }

    pub fn end_transaction(&mut self) {
        let transaction = &mut self.transactions[std::mem::replace(&mut self.open_transaction, NONE) as usize];
        transaction.positions.end = self.steps.len() as u32;
        let whole = transaction.positions.start - 1 - transaction.watches.len() as u32..transaction.positions.end;
        if let Some(anchor) = transaction.watches.first().map(|watch| watch.key.address.shard) {
            for position in whole.clone() {
                let shard: ShardId = self.steps[position as usize].shard;
                if shard != anchor && shard.index() < self.parts.len() {
                    self.borrow(position, [anchor, shard]);
                }
            }
        }
        self.keep_whole(whole.start);
    }

    /// The one that the step at `position` is in.
    pub(super) fn transaction_at(&self, position: u32) -> Option<&Transaction> {
        let index = self.transactions.partition_point(|transaction| transaction.positions.end <= position);
        self.transactions.get(index).filter(|transaction| transaction.positions.contains(&position))
    }
}
