//! Runs ops on the stores at hand.

use super::batch::Op;
use super::replies::ReplyLog;
use super::{Batch, Mode, Source};
use crate::commands::{Call, Effects, Error, Expiry, Store, Stores, View};
use crate::keyspace::{Router, ShardId, UnixMillis};
use crate::resp::{Args, Reply, printable};
use crate::runtime::memory;

/// How many ops ahead an entry is fetched, and twice that for its bucket. This keeps about as many
/// cache misses in flight as a core can have.
const PREFETCH_DISTANCE: usize = 8;

/// What is the same for every op of a batch.
pub(super) struct Executor<'a> {
    pub batch: &'a Batch,
    pub router: &'a Router,
    pub mode: Mode,
    pub now: UnixMillis,
}

impl Executor<'_> {
    /// Runs ops that need only `shard`, whose store is given.
    pub fn run_on_one(&self, ops: &[Op], shard: ShardId, store: &mut Option<Box<Store>>, effects: &mut Effects) {
        if ops.is_empty() {
            return;
        }
        let mut replies = self.batch.parts[shard.index()].replies.lock().expect("no panic");
        replies.reserve(ops.len());
        for lead in 0..ops.len() + 2 * PREFETCH_DISTANCE {
            let behind = |distance: usize| ops.get(lead.wrapping_sub(distance));
            let keyspace = &store.as_ref().expect("the store is at home").keyspace;
            if let Some(op) = behind(0) {
                keyspace.table(op.db).prefetch_bucket(op.address.place);
            }
            if let Some(op) = behind(PREFETCH_DISTANCE) {
                keyspace.table(op.db).prefetch_entry(op.address.place);
                // Another core may have received the request.
                let name = self.batch.spans[op.args.range().start];
                memory::prefetch_run(self.batch.inputs[op.input as usize].as_ptr().wrapping_add(name.range().end));
            }
            if let Some(op) = behind(2 * PREFETCH_DISTANCE) {
                self.run(op, Stores { first: shard, held: std::slice::from_mut(store) }, effects, &mut replies);
            }
        }
    }

    #[inline(always)]
    pub fn run(&self, op: &Op, stores: Stores, effects: &mut Effects, replies: &mut ReplyLog) {
        let input = &self.batch.inputs[op.input as usize];
        let args = Args { input, spans: &self.batch.spans[op.args.range()] };
        let (expiry, admitted) = match self.batch.source {
            Source::Primary => (Expiry::Ignore, Ok(())),
            Source::Clients => {
                (if self.mode.is_replica { Expiry::Hide } else { Expiry::Delete }, self.mode.admit(op.command))
            }
        };
        effects.move_to(op.position);
        let mut call = Call {
            command: op.command,
            args,
            input,
            address: op.address,
            keys: View { stores, router: self.router, effects, db: op.db, now: self.now, expiry },
            reply: Reply::new(&mut replies.rope, op.protocol),
            value_bytes_max: self.batch.value_bytes_max,
        };
        if let Err(error) = admitted.and_then(|()| (op.handler)(&mut call)) {
            self.fail(&mut call, &error);
        }
        replies.ends.push(replies.rope.position());
    }

    #[cold]
    fn fail(&self, call: &mut Call, error: &Error) {
        call.reply.error(error.text());
        if self.batch.source == Source::Primary {
            let (name, key) = (call.command.name, printable(call.args.get(1).unwrap_or_default()));
            self.batch.failure.get_or_init(|| format!("'{name} {key}' failed here: {}", printable(error.text())));
        }
    }
}
