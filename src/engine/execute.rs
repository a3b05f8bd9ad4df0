//! Runs ops on the stores at hand, and after them the blocked commands that they have woken.

use super::batch::{Op, Share};
use super::prefetch::warm_up;
use super::replies::ReplyLog;
use super::{Batch, Engine, Mode, Source};
use crate::commands::{
    Action, Answer, Attachment, Call, Command, Effects, Error, Expiry, Flag, Outcome, OwnedKey, ReadyKeys, Store,
    Stores, View, Waiter,
};
use crate::keyspace::{DbIndex, ShardId, UnixMillis};
use crate::resp::{Args, Reply, Rope, printable};
use crate::runtime::clock;
use bytes::Bytes;
use std::sync::Arc;

/// Reading the clock costs as much as a short command.
const TIMED_OP_PERIOD: usize = 64;

static NO_INPUT: Bytes = Bytes::new();

/// What is the same for every op of a batch.
pub(super) struct Executor<'a> {
    batch: &'a Batch,
    engine: &'a Engine,
    mode: &'a Mode,
    now: UnixMillis,
    expiry: Expiry,
    limits_memory: bool,
    /// The mode refuses some commands.
    has_gates: bool,
    ready: ReadyKeys,
}

impl<'a> Executor<'a> {
    pub fn new(batch: &'a Batch, engine: &'a Engine, mode: &'a Mode, now: UnixMillis) -> Self {
        let is_replayed = batch.source == Source::Primary;
        let expiry = if is_replayed { Expiry::Ignore } else { mode.expiry() };
        let limits_memory = !is_replayed && !mode.is_replica && mode.tuning.eviction.bytes_max > 0;
        let has_gates = limits_memory || !(is_replayed || mode.admits_all());
        Self { batch, engine, mode, now, expiry, limits_memory, has_gates, ready: ReadyKeys::new() }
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
        replies.reserve(if self.batch.source == Source::Clients { ops.len() } else { 1 });
        for index in 0..ops.len() {
            let keyspace = &store.as_ref().expect("the store is at home").keyspace;
            warm_up(ops, index, |op| op, self.batch, |op| keyspace.table(op.db));
            let stores = Stores { first: shard, held: std::slice::from_mut(store) };
            self.run((index, &ops[index]), || ops.get(index + 1), stores, effects, &mut replies);
        }
    }

    /// `index` counts the ops of a run, and `next` gives the op that will follow on these stores.
    #[inline(always)]
    pub fn run<'o>(
        &mut self,
        (index, op): (usize, &Op),
        next: impl FnOnce() -> Option<&'o Op>,
        mut stores: Stores,
        effects: &mut Effects,
        replies: &mut ReplyLog,
    ) {
        let (batch, is_timed) = (self.batch, index.is_multiple_of(TIMED_OP_PERIOD));
        if !(op.is_in_transaction && batch.transactions[op.link as usize].is_aborted()) {
            let admitted = if self.has_gates { self.admit(op, &stores) } else { Ok(()) };
            let (input, first_change) =
                (batch.inputs.get(op.input as usize).unwrap_or(&NO_INPUT), effects.begin_call(op.position, false));
            let mut call = Call {
                command: op.command,
                args: Args { input, spans: &batch.spans[op.args.range()] },
                input,
                address: op.address,
                attachment: batch.attachments.get(op.link as usize).filter(|_| !op.is_in_transaction),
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
                    expiry: expiry_for(op.command, self.expiry),
                },
            };
            match admitted {
                Ok(()) if !self.has_gates && !is_timed => {
                    invoke(&mut call).unwrap_or_else(|error| fail(&mut call, op, &error, batch))
                }
                Ok(()) => invoke_with_care(&mut call, op, is_timed, batch, self.mode),
                Err(error) => turn_back(&mut call, op, &error, batch),
            }
            effects.end_call(first_change);
        }
        match batch.source {
            Source::Clients => replies.ends.push(replies.rope.position()),
            // Nobody reads them, so they may as well stay in the cache.
            Source::Primary => replies.rope.reset(usize::MAX),
        }
        if !self.ready.is_empty() && !next().is_some_and(|next| batch.are_one_unit(op, next)) {
            self.serve_waiters(op.position, stores, effects);
        }
    }

    /// Memory is checked only for a request that stands alone. The parts of any other might disagree, so
    /// that one was checked as it was parsed.
    #[inline(never)]
    fn admit(&self, op: &Op, stores: &Stores) -> Outcome {
        let is_out_of_memory = self.limits_memory
            && op.command.flags.contains(Flag::DENYOOM)
            && !op.is_in_transaction
            && self.batch.steps[op.position as usize].share == Share::Whole
            && self.engine.memory.is_full_with(op.address.shard, stores, &self.mode.tuning.eviction);
        if is_out_of_memory { Err(Error::OUT_OF_MEMORY) } else { self.mode.admit(op.command) }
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
        let (router, tuning, now, expiry) =
            (&self.engine.router, &self.mode.tuning, self.now, expiry_for(waiter.command, self.mode.expiry()));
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
        if let Err(error) = self.mode.admit(waiter.command).and_then(|()| invoke(&mut call)) {
            call.reply.error(error.text());
        }
        reply
    }
}

#[inline(always)]
fn invoke(call: &mut Call) -> Outcome {
    let Action::Data(handler, _) = call.command.action else { unreachable!("only data commands are routed") };
    handler(call)
}

/// A write must not add a key beside one that is only hidden.
#[inline(always)]
fn expiry_for(command: &Command, usual: Expiry) -> Expiry {
    if usual == Expiry::Hide && command.flags.contains(Flag::WRITE) { Expiry::Delete } else { usual }
}

#[inline(never)]
fn invoke_with_care(call: &mut Call, op: &Op, is_timed: bool, batch: &Batch, mode: &Mode) {
    let started_at = is_timed.then(clock::now);
    invoke(call).unwrap_or_else(|error| fail(call, op, &error, batch));
    if let Some(started_at) = started_at {
        let counts = call.keys.store(op.address.shard).command_stats.of(op.command);
        (counts.timed, counts.time) = (counts.timed + 1, counts.time + (clock::now() - started_at));
    }
    if mode.is_replica && call.keys.expiry == Expiry::Delete {
        op.command.key_positions(call.args).for_each(|index| call.keys.note_local_write(call.key(index)));
    }
}

#[cold]
fn turn_back(call: &mut Call, op: &Op, error: &Error, batch: &Batch) {
    call.reply.error(error.text());
    call.keys.store(op.address.shard).command_stats.of(op.command).turned_back += u64::from(batch.ends_request(op));
}

#[cold]
fn fail(call: &mut Call, op: &Op, error: &Error, batch: &Batch) {
    call.reply.error(error.text());
    call.keys.store(op.address.shard).command_stats.of(op.command).failed += u64::from(batch.ends_request(op));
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
