//! Runs ops on the stores at hand, and after them the blocked commands that they have woken.

use super::batch::{NONE, Op, Share};
use super::prefetch::warm_up;
use super::replies::ReplyLog;
use super::scene::{Scene, expiry_for, invoke};
use super::{Batch, Source};
use crate::commands::{
    Answer, Attachment, Call, CommandCounts, Effects, Error, Flag, Outcome, OwnedKey, ReadyKeys, Store, Stores, View,
    Waiter,
};
use crate::keyspace::{DbIndex, ShardId};
use crate::resp::{Args, Reply, Rope, printable};
use crate::telemetry::Sampler;
use bytes::Bytes;
use std::sync::Arc;

static NO_INPUT: Bytes = Bytes::new();

pub(super) struct Executor<'a> {
    scene: Scene<'a>,
    sampler: Sampler,
    ready: ReadyKeys,
}

impl<'a> Executor<'a> {
    pub fn new(scene: Scene<'a>) -> Self {
        Self { sampler: Sampler::new(&scene.mode.tuning.timing), scene, ready: ReadyKeys::new() }
    }

    pub fn batch(&self) -> &'a Batch {
        self.scene.batch
    }

    /// Runs ops that need only `shard`, whose store is given.
    pub fn run_on_one(&mut self, ops: &[Op], shard: ShardId, store: &mut Option<Box<Store>>, effects: &mut Effects) {
        if ops.is_empty() {
            return;
        }
        let mut replies = self.scene.batch.parts[shard.index()].replies.lock().expect("no panic");
        replies.reserve(if self.scene.batch.source == Source::Clients { ops.len() } else { 1 });
        for index in 0..ops.len() {
            let keyspace = &store.as_ref().expect("the store is at home").keyspace;
            warm_up(ops, index, |op| op, self.scene.batch, |op| keyspace.table(op.db));
            let stores = Stores { first: shard, held: std::slice::from_mut(store) };
            self.run(&ops[index], || ops.get(index + 1), stores, effects, &mut replies);
        }
    }

    /// `next` gives the op that will follow on these stores.
    #[inline(always)]
    pub fn run<'o>(
        &mut self,
        op: &Op,
        next: impl FnOnce() -> Option<&'o Op>,
        mut stores: Stores,
        effects: &mut Effects,
        replies: &mut ReplyLog,
    ) {
        let (batch, weight) = (self.scene.batch, self.sampler.weigh(op.command));
        if weight == 1 && !batch.ends_request(op) {
            self.sampler.pick_next();
        }
        if !(op.is_in_transaction && batch.transactions[op.link as usize].is_aborted()) {
            let admitted = if self.scene.has_gates { self.admit(op, &stores) } else { Ok(()) };
            let (input, first_change) =
                (batch.inputs.get(op.input as usize).unwrap_or(&NO_INPUT), effects.begin_call(op.position, false));
            let mut call = Call {
                command: op.command,
                args: Args { input, spans: &batch.spans[op.args.range()] },
                input,
                address: op.address,
                attachment: batch.attachments.get(op.link as usize).filter(|_| !op.is_in_transaction),
                reply: Reply::new(&mut replies.rope, op.protocol),
                around: &self.scene,
                value_bytes_max: batch.value_bytes_max,
                keys: View {
                    stores: stores.reborrow(),
                    router: &self.scene.engine.router,
                    tuning: &self.scene.mode.tuning,
                    effects,
                    ready: &mut self.ready,
                    db: op.db,
                    now: self.scene.now,
                    expiry: expiry_for(op.command, self.scene.expiry),
                },
            };
            match admitted {
                Ok(()) => {
                    let is_plain = weight == 0 && !self.scene.needs_care;
                    let outcome =
                        if is_plain { invoke(&mut call) } else { self.scene.invoke_with_care(&mut call, op, weight) };
                    outcome.unwrap_or_else(|error| fail(&mut call, op, &error, batch));
                }
                Err(error) => turn_back(&mut call, op, &error, batch),
            }
            effects.end_call(first_change);
        }
        match batch.source {
            Source::Clients => replies.ends.push(replies.rope.position()),
            // Nobody reads them, so they may as well stay in the cache.
            Source::Replayed => replies.rope.reset(usize::MAX),
        }
        if !self.ready.is_empty() && !next().is_some_and(|next| batch.are_one_unit(op, next)) {
            self.serve_waiters(op.position, stores, effects);
        }
    }

    /// Memory is checked only for a request that stands alone. The parts of any other might disagree, so
    /// that one was checked as it was parsed.
    #[inline(never)]
    fn admit(&self, op: &Op, stores: &Stores) -> Outcome {
        let is_out_of_memory = self.scene.limits_memory
            && op.command.flags.contains(Flag::DENYOOM)
            && !op.is_in_transaction
            && self.scene.batch.steps[op.position as usize].share == Share::Whole
            && self.scene.engine.memory.is_full_with(op.address.shard, stores, &self.scene.mode.tuning.eviction);
        if is_out_of_memory { Err(Error::OUT_OF_MEMORY) } else { self.scene.mode.admit(op.command.flags) }
    }

    #[cold]
    fn serve_waiters(&mut self, position: u32, mut stores: Stores, effects: &mut Effects) {
        while let Some(key) = self.ready.pop_front() {
            // Those before this index have had their turn and wait on.
            let mut passed = 0;
            while let Some(waiter) = next_woken(&key, &mut passed, stores.get(key.address.shard)) {
                if !waiter.keys.iter().all(|key| stores.holds(key.address.shard)) {
                    stores.get_mut(key.address.shard).unserved.push(waiter);
                    break;
                }
                let first_change = effects.begin_call(position, true);
                let reply = self.run_again(&waiter, key.db, stores.reborrow(), effects);
                effects.end_call(first_change);
                if reply.is_empty() { passed += 1 } else { waiter.finish(Answer::Reply(reply), &mut stores) }
            }
        }
    }

    /// The reply is empty if it still has to wait.
    fn run_again(&mut self, waiter: &Arc<Waiter>, db: DbIndex, stores: Stores, effects: &mut Effects) -> Rope {
        let (mut reply, attachment) = (Rope::default(), Attachment::Waiter(Arc::clone(waiter)));
        let (router, tuning, now, expiry) = (
            &self.scene.engine.router,
            &self.scene.mode.tuning,
            self.scene.now,
            expiry_for(waiter.command, self.scene.mode.expiry()),
        );
        let mut call = Call {
            command: waiter.command,
            args: waiter.wait().expect("it is waiting").args.args(),
            input: &NO_INPUT,
            address: waiter.keys[0].address,
            attachment: Some(&attachment),
            keys: View { stores, router, tuning, effects, ready: &mut self.ready, db, now, expiry },
            reply: Reply::new(&mut reply, waiter.protocol),
            around: &self.scene,
            value_bytes_max: self.scene.batch.value_bytes_max,
        };
        if let Err(error) = self.scene.mode.admit(waiter.command.flags).and_then(|()| invoke(&mut call)) {
            call.reply.error(error.text());
            let stats = &mut call.keys.store(waiter.keys[0].address.shard).command_stats;
            stats.of(waiter.command).failed += 1;
            stats.count_error(error.text());
        }
        reply
    }
}

#[cold]
fn turn_back(call: &mut Call, op: &Op, error: &Error, batch: &Batch) {
    answer_with_error(call, op, error, batch, |counts| &mut counts.turned_back);
}

/// A request in parts counts once.
fn answer_with_error(
    call: &mut Call,
    op: &Op,
    error: &Error,
    batch: &Batch,
    count: fn(&mut CommandCounts) -> &mut u64,
) {
    call.reply.error(error.text());
    if batch.ends_request(op) && op.input != NONE {
        let stats = &mut call.keys.store(op.address.shard).command_stats;
        *count(stats.of(op.command)) += 1;
        stats.count_error(error.text());
    }
}

#[cold]
fn fail(call: &mut Call, op: &Op, error: &Error, batch: &Batch) {
    answer_with_error(call, op, error, batch, |counts| &mut counts.failed);
    if batch.source == Source::Replayed {
        let (name, key) =
            (call.command.name, printable(call.args.get(call.command.first_key().unwrap_or(1)).unwrap_or_default()));
        batch.failure.get_or_init(|| format!("'{name} {key}' failed here: {}", printable(error.text())));
    }
}

/// The first waiter for `key`, from `passed` on, that its present value may satisfy.
fn next_woken(key: &OwnedKey, passed: &mut usize, store: &Store) -> Option<Arc<Waiter>> {
    let table = store.keyspace.table(key.db);
    let kind = table.find(&key.name, key.address.place).map(|slot| table.entry(slot).kind());
    let queue = store.waiters.get(key.db, key.key()).filter(|_| kind.is_some() || store.loss_waiters > 0)?;
    *passed += queue.iter().skip(*passed).position(|waiter| waiter.is_woken_by(kind))?;
    Some(Arc::clone(&queue[*passed]))
}
