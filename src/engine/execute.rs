//! Runs ops on the stores at hand, and after them the blocked commands that they have woken.

use super::batch::{NONE, Op, Share};
use super::replies::ReplyLog;
use super::{Batch, Engine, Mode, Source};
use crate::commands::{
    Action, Answer, Attachment, Call, Effects, Error, Expiry, Flag, Outcome, OwnedKey, ReadyKeys, Store, Stores, View,
    Waiter,
};
use crate::keyspace::{DbIndex, Entry, ShardId, UnixMillis};
use crate::resp::{Args, Reply, Rope, printable};
use crate::runtime::memory;
use bytes::Bytes;
use std::sync::Arc;

/// How many ops apart the steps of prefetching are: bucket, entry, and the rest of a collection. This
/// keeps about as many cache misses in flight as a core can have.
pub(super) const PREFETCH_DISTANCE: usize = 6;

static NO_INPUT: Bytes = Bytes::new();

/// What is the same for every op of a batch.
pub(super) struct Executor<'a> {
    batch: &'a Batch,
    engine: &'a Engine,
    mode: &'a Mode,
    now: UnixMillis,
    ready: ReadyKeys,
}

impl<'a> Executor<'a> {
    pub fn new(batch: &'a Batch, engine: &'a Engine, mode: &'a Mode, now: UnixMillis) -> Self {
        Self { batch, engine, mode, now, ready: ReadyKeys::new() }
    }

    pub fn batch(&self) -> &'a Batch {
        self.batch
    }

    /// Runs ops that need only `shard`, whose store is given.
    pub fn run_on_one(&mut self, ops: &[Op], shard: ShardId, store: &mut Option<Box<Store>>, effects: &mut Effects) {
        if ops.is_empty() {
            return;
        }
        let mut replies = self.batch.parts[shard.index()].replies.lock().expect("no panic");
        replies.reserve(ops.len());
        for lead in 0..ops.len() + 3 * PREFETCH_DISTANCE {
            let behind = |distance: usize| ops.get(lead.wrapping_sub(distance));
            let keyspace = &store.as_ref().expect("the store is at home").keyspace;
            if let Some(op) = behind(0) {
                keyspace.table(op.db).prefetch_bucket(op.address.place);
            }
            if let Some(op) = behind(PREFETCH_DISTANCE).filter(|op| op.input != NONE) {
                keyspace.table(op.db).prefetch_entry(op.address.place, Entry::prefetch);
                // Another core may have received the request.
                let name = self.batch.spans[op.args.range().start];
                memory::prefetch_run(self.batch.inputs[op.input as usize].as_ptr().wrapping_add(name.range().end));
            }
            if let Some(op) = behind(2 * PREFETCH_DISTANCE).filter(|op| op.command.categories != "string") {
                keyspace.table(op.db).prefetch_entry(op.address.place, Entry::prefetch_rest);
            }
            if let Some(op) = behind(3 * PREFETCH_DISTANCE) {
                let stores = Stores { first: shard, held: std::slice::from_mut(store) };
                self.run(op, || behind(3 * PREFETCH_DISTANCE - 1), stores, effects, &mut replies);
            }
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
        let batch = self.batch;
        if !batch.transactions.get(op.transaction as usize).is_some_and(|transaction| transaction.is_aborted()) {
            let admitted =
                if self.mode.tuning.eviction.bytes_max > 0 { self.check_memory(op, &stores) } else { Ok(()) };
            let (input, first_change) =
                (batch.inputs.get(op.input as usize).unwrap_or(&NO_INPUT), effects.begin_call(op.position, false));
            let mut call = Call {
                command: op.command,
                args: Args { input, spans: &batch.spans[op.args.range()] },
                input,
                address: op.address,
                attachment: batch.attachments.get(op.attachment as usize),
                reply: Reply::new(&mut replies.rope, op.protocol),
                value_bytes_max: batch.value_bytes_max,
                keys: View {
                    stores: stores.reborrow(),
                    router: &self.engine.router,
                    tuning: &self.mode.tuning,
                    effects,
                    ready: &mut self.ready,
                    db: op.db,
                    now: self.now,
                    expiry: if batch.source == Source::Primary { Expiry::Ignore } else { self.mode.expiry() },
                },
            };
            if let Err(error) = admitted.and_then(|()| invoke(&mut call, self.mode)) {
                fail(&mut call, &error, batch);
            }
            effects.end_call(first_change);
        }
        replies.ends.push(replies.rope.position());
        if !self.ready.is_empty() && !next().is_some_and(|next| batch.are_one_unit(op, next)) {
            self.serve_waiters(op.position, stores, effects);
        }
    }

    /// Only for a request that stands alone. The parts of any other might disagree, so that one was
    /// checked as it was parsed.
    fn check_memory(&self, op: &Op, stores: &Stores) -> Outcome {
        let is_refused = op.command.flags.contains(Flag::DENYOOM)
            && !self.mode.is_replica
            && op.transaction == NONE
            && self.batch.steps[op.position as usize].share == Share::Whole
            && self.engine.memory.is_full_with(op.address.shard, stores, &self.mode.tuning.eviction);
        if is_refused && self.batch.source == Source::Clients { Err(Error::OUT_OF_MEMORY) } else { Ok(()) }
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
        let (router, tuning, now, expiry) = (&self.engine.router, &self.mode.tuning, self.now, self.mode.expiry());
        let mut call = Call {
            command: waiter.command,
            args: waiter.wait().expect("it is waiting").args.args(),
            input: &NO_INPUT,
            address: waiter.keys[0].address,
            attachment: Some(&attachment),
            keys: View { stores, router, tuning, effects, ready: &mut self.ready, db, now, expiry },
            reply: Reply::new(&mut reply, waiter.protocol),
            value_bytes_max: self.batch.value_bytes_max,
        };
        if let Err(error) = invoke(&mut call, self.mode) {
            call.reply.error(error.text());
        }
        reply
    }
}

#[inline(always)]
fn invoke(call: &mut Call, mode: &Mode) -> Outcome {
    let Action::Data(handler, _) = call.command.action else { unreachable!("only data commands are routed") };
    if !call.keys.is_replayed() {
        mode.admit(call.command)?;
    }
    handler(call)
}

#[cold]
fn fail(call: &mut Call, error: &Error, batch: &Batch) {
    call.reply.error(error.text());
    if batch.source == Source::Primary {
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
