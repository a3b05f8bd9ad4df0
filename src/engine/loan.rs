//! Lets a command see several shards at once, with no lock.
//!
//! A batch has at most one loan. It spans from the first op that needs several shards to the last, on
//! all the shards that those ops name. Each of them runs its earlier ops and then deposits its store;
//! the last to arrive runs the span for all, and hands the stores back.

use super::batch::Op;
use super::execute::Executor;
use super::prefetch::warm_up;
use super::shard::Segment;
use crate::commands::{Store, Stores};
use crate::keyspace::ShardId;
use crossbeam::atomic::AtomicCell;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

/// The segment goes along, so that an op's effects are always in its own shard's segment.
pub(super) struct Deposit {
    pub store: Box<Store>,
    pub segment: Segment,
}

type Locker = AtomicCell<Option<Box<Deposit>>>;

pub(super) struct Loan {
    positions: Range<u32>,
    /// By shard; `None` for those that take no part.
    deposits: Box<[Option<Locker>]>,
    absent: AtomicUsize,
    is_repaid: AtomicBool,
}

impl Loan {
    pub fn new(position: u32, shard_count: usize) -> Self {
        let deposits = (0..shard_count).map(|_| None).collect();
        Self { positions: position..position, deposits, absent: 0.into(), is_repaid: false.into() }
    }

    pub fn extend(&mut self, position: u32, shards: [ShardId; 2]) {
        self.positions.end = position + 1;
        for shard in shards {
            self.deposits[shard.index()].get_or_insert_with(|| {
                *self.absent.get_mut() += 1;
                AtomicCell::default()
            });
        }
    }

    /// Widens the span to all of `unit`, if it has any of it.
    pub fn cover_whole(&mut self, unit: Range<u32>) {
        if self.positions.end > unit.start {
            self.positions = self.positions.start.min(unit.start)..unit.end;
        }
    }

    pub fn includes(&self, shard: usize) -> bool {
        self.deposits[shard].is_some()
    }

    pub fn lenders(&self) -> impl Iterator<Item = ShardId> {
        (0..self.deposits.len()).filter(|shard| self.includes(*shard)).map(|shard| ShardId(shard as u16))
    }

    /// A shard's ops before, within and after the span.
    pub fn divide<'a>(&self, ops: &'a [Op]) -> [&'a [Op]; 3] {
        let [start, end] =
            [self.positions.start, self.positions.end].map(|at| ops.partition_point(|op| op.position < at));
        [&ops[..start], &ops[start..end], &ops[end..]]
    }

    /// Returns whether this shard was the last to arrive, and so must `run` the span.
    pub fn deposit(&self, shard: ShardId, deposit: Deposit) -> bool {
        self.cell(shard).store(Some(Box::new(deposit)));
        self.absent.fetch_sub(1, Ordering::AcqRel) == 1
    }

    pub fn run(&self, executor: &mut Executor) {
        let batch = executor.batch();
        let mut stores: Vec<_> = self.deposits.iter().map(|_| None).collect();
        let mut lenders: Vec<_> = self.deposits.iter().map(|_| None).collect();
        let mut ops: Vec<_> = self.deposits.iter().map(|_| [].iter()).collect();
        for shard in self.lenders() {
            let (Deposit { store, segment }, part) = (self.take(shard), &batch.parts[shard.index()]);
            (stores[shard.index()], ops[shard.index()]) = (Some(store), self.divide(&part.ops)[1].iter());
            lenders[shard.index()] = Some((segment, part.replies.lock().expect("no panic")));
        }
        let steps = &batch.steps[self.positions.start as usize..self.positions.end as usize];
        let ops: Vec<&Op> = steps.iter().filter_map(|step| ops.get_mut(step.shard.index())?.next()).collect();
        for (index, op) in ops.iter().enumerate() {
            let table_of = |op: &Op| stores[op.address.shard.index()].as_ref().expect("a lender").keyspace.table(op.db);
            warm_up(&ops, index, |op| op, batch, table_of);
            let (segment, replies) = lenders[op.address.shard.index()].as_mut().expect("a lender");
            let stores = Stores { first: ShardId(0), held: &mut stores };
            executor.run(op, || ops.get(index + 1).copied(), stores, &mut segment.open().effects, replies);
        }
        for shard in self.lenders() {
            let (store, (segment, _replies)) =
                stores[shard.index()].take().zip(lenders[shard.index()].take()).expect("a lender");
            self.cell(shard).store(Some(Box::new(Deposit { store, segment })));
        }
        self.is_repaid.store(true, Ordering::Release);
    }

    pub fn is_repaid(&self) -> bool {
        self.is_repaid.load(Ordering::Acquire)
    }

    pub fn take(&self, shard: ShardId) -> Deposit {
        *self.cell(shard).take().expect("a deposit")
    }

    fn cell(&self, shard: ShardId) -> &Locker {
        self.deposits[shard.index()].as_ref().expect("a lender")
    }
}
