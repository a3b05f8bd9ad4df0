//! A shard's way through its part of a batch, during which its store may be lent, or busy with a script.
//!
//! A batch with scripts runs on a fiber, which takes the store along. A script that runs long pauses the
//! fiber now and then, and so its core goes on serving its connections, as it does during a loan.

use super::Shard;
use crate::engine::batch::Op;
use crate::engine::execute::Executor;
use crate::engine::loan::{Deposit, Loan};
use crate::engine::scene::Scene;
use crate::engine::tickets::Claim;
use crate::engine::{Batch, Job, Work};
use crate::keyspace::ShardId;
use crate::runtime::fiber::{Fiber, FiberStack};
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// Its ops before the loan, or all of them if it has no part in one.
    Opening,
    /// The loan's span, for the shard that came last.
    Span,
    Closing,
}

pub(super) enum Absence {
    Lent(Claim<Job>),
    /// The fiber returns the store, unless it runs a span.
    Paused(Claim<Job>, Stage, Fiber<Option<Deposit>>),
}

impl Absence {
    pub fn can_end(&self) -> bool {
        match self {
            Self::Lent(claim) => loan_of(batch_of(&claim.work)).is_repaid(),
            Self::Paused(..) => true,
        }
    }
}

impl Shard {
    /// Goes on with the ticket that the store is away for, if any. False if it is still away.
    pub(super) fn come_home(&mut self) -> bool {
        match self.absence.take_if(|absence| absence.can_end()) {
            Some(Absence::Lent(claim)) => {
                let job = Arc::clone(&claim.work);
                self.take_back(loan_of(batch_of(&job)).take(self.id));
                self.run_stage(batch_of(&job), claim, Stage::Closing);
            }
            Some(Absence::Paused(claim, stage, fiber)) => {
                let job = Arc::clone(&claim.work);
                self.resume(batch_of(&job), claim, stage, fiber);
            }
            None => {}
        }
        self.absence.is_none()
    }

    /// A script has had its slice of this turn.
    pub(super) fn is_paused(&self) -> bool {
        matches!(self.absence, Some(Absence::Paused(..)))
    }

    #[inline]
    pub(super) fn run_stage(&mut self, batch: &Batch, claim: Claim<Job>, stage: Stage) {
        let (id, now, ops) = (self.id, claim.unix_millis, ops_of(batch, self.id, stage));
        let executor = || Executor::new(Scene::new(batch, &self.engine, &self.mode, now, None));
        match (stage, self.segment.as_mut()) {
            (Stage::Opening | Stage::Closing, _) if ops.is_empty() => {}
            _ if batch.has_scripts => return self.start_fiber(batch, claim, stage),
            (Stage::Span, _) => loan_of(batch).run(&mut executor()),
            (_, segment) => {
                let effects = &mut segment.expect("the segment is at home").open().effects;
                executor().run_on_one(ops, id, &mut self.store, effects);
            }
        }
        self.end_stage(batch, claim, stage);
    }

    #[inline(never)]
    fn start_fiber(&mut self, batch: &Batch, claim: Claim<Job>, stage: Stage) {
        let (id, now, mode) = (self.id, claim.unix_millis, self.mode);
        let (job, engine, deposit) = (Arc::clone(&claim.work), Arc::clone(&self.engine), self.give_up());
        let fresh = || FiberStack::new(crate::lua::STACK_BYTES).expect("address space for a script's stack");
        let fiber = Fiber::new(self.spare_stack.take().unwrap_or_else(fresh), move |pauser| {
            let batch = batch_of(&job);
            let mut executor = Executor::new(Scene::new(batch, &engine, &mode, now, Some(pauser)));
            let Some(Deposit { store, mut segment }) = deposit else {
                loan_of(batch).run(&mut executor);
                return None;
            };
            let mut store = Some(store);
            executor.run_on_one(ops_of(batch, id, stage), id, &mut store, &mut segment.open().effects);
            store.map(|store| Deposit { store, segment })
        });
        self.resume(batch, claim, stage, fiber);
    }

    fn resume(&mut self, batch: &Batch, claim: Claim<Job>, stage: Stage, fiber: Fiber<Option<Deposit>>) {
        match fiber.resume() {
            Ok((deposit, stack)) => {
                self.spare_stack = Some(stack);
                deposit.into_iter().for_each(|deposit| self.take_back(deposit));
                self.end_stage(batch, claim, stage);
            }
            Err(fiber) => self.absence = Some(Absence::Paused(claim, stage, fiber)),
        }
    }

    fn end_stage(&mut self, batch: &Batch, claim: Claim<Job>, stage: Stage) {
        match (stage, batch.loan.as_ref().filter(|loan| loan.includes(self.id.index()))) {
            (Stage::Opening, Some(loan)) => {
                self.workload.loans += 1;
                if loan.deposit(self.id, self.give_up().expect("the store is at home")) {
                    return self.run_stage(batch, claim, Stage::Span);
                }
            }
            (Stage::Span, Some(loan)) => loan.lenders().for_each(|lender| self.wake(lender)),
            _ => return self.finish(claim),
        }
        self.absence = Some(Absence::Lent(claim));
    }

    fn give_up(&mut self) -> Option<Deposit> {
        self.store.take().zip(self.segment.take()).map(|(store, segment)| Deposit { store, segment })
    }

    fn take_back(&mut self, Deposit { store, segment }: Deposit) {
        (self.store, self.segment) = (Some(store), Some(segment));
    }
}

#[inline]
fn ops_of(batch: &Batch, shard: ShardId, stage: Stage) -> &[Op] {
    let ops = &batch.parts[shard.index()].ops;
    batch.loan.as_ref().filter(|loan| loan.includes(shard.index())).map_or(ops, |loan| loan.divide(ops)[stage as usize])
}

fn batch_of(job: &Job) -> &Batch {
    let Work::Commands(batch) = &job.work else { unreachable!("a store is away only for commands") };
    batch
}

fn loan_of(batch: &Batch) -> &Loan {
    batch.loan.as_ref().expect("a store is lent only for a loan")
}
