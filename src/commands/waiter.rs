//! A blocking command that may have to wait. It waits in a queue at each of its keys, and is served by
//! being run again. It joins and leaves those queues only while all its shards are at hand.

use super::key_spec::read_options;
use super::view::Lookup;
use super::{Attachment, Call, Command, Finder, Outcome, OwnedKey, Stores, View};
use crate::keyspace::values::Kind;
use crate::keyspace::{DbIndex, Router, UnixMillis};
use crate::resp::{Args, OwnedArgs, Protocol, Rope};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock};

pub struct Waiter {
    pub command: &'static Command,
    pub protocol: Protocol,
    /// All that it needs in order to run, as they are in the request.
    pub keys: Vec<OwnedKey>,
    wait: OnceLock<Wait>,
    is_over: AtomicBool,
    /// Its client has gone, so it must take nothing.
    is_abandoned: AtomicBool,
    answer: Mutex<Option<Answer>>,
    on_answer: Box<dyn Fn() + Send + Sync>,
}

/// What it waits for.
pub struct Wait {
    /// The request to run again.
    pub args: OwnedArgs,
    pub kind: Kind,
    /// How many of its keys, from the first.
    pub key_count: usize,
    pub deadline: Option<UnixMillis>,
    /// It must also run again when a key is gone or is of another kind.
    pub wakes_on_loss: bool,
}

pub enum Answer {
    Reply(Rope),
    Cancelled,
}

impl Waiter {
    /// For a blocking command; `None` if this request cannot block. `on_answer` runs on any core.
    pub fn new(
        command: &'static Command,
        args: Args,
        (db, protocol): (DbIndex, Protocol),
        router: &Router,
        on_answer: impl Fn() + Send + Sync + 'static,
    ) -> Option<Arc<Self>> {
        let reads_streams = matches!(command.keys[0].finder, Finder::Streams { .. });
        if reads_streams && !read_options(args).any(|at| args.is(at, "BLOCK")) {
            return None;
        }
        let key = |index| OwnedKey { db, name: args.at(index).into(), address: router.address(args.at(index)) };
        Some(Arc::new(Self {
            command,
            protocol,
            keys: command.key_positions(args).map(key).collect(),
            wait: OnceLock::new(),
            is_over: false.into(),
            is_abandoned: false.into(),
            answer: Mutex::new(None),
            on_answer: Box::new(on_answer),
        }))
    }

    /// Set if its first run found nothing, and so gave no reply.
    pub fn wait(&self) -> Option<&Wait> {
        self.wait.get()
    }

    pub fn is_waiting(&self) -> bool {
        self.wait().is_some() && !self.is_over.load(Ordering::Acquire)
    }

    pub fn abandon(&self) {
        self.is_abandoned.store(true, Ordering::Relaxed);
    }

    pub fn take_answer(&self) -> Option<Answer> {
        self.answer.lock().expect("no panic").take()
    }

    /// Whether a key that now holds this kind of value, or none, is worth running it again for.
    pub fn is_woken_by(&self, kind: Option<Kind>) -> bool {
        self.wait().is_some_and(|wait| wait.wakes_on_loss || kind == Some(wait.kind))
            && !self.is_abandoned.load(Ordering::Relaxed)
    }

    pub fn finish(self: &Arc<Self>, answer: Answer, stores: &mut Stores) {
        let wait = self.wait().expect("it is waiting");
        for key in &self.keys[..wait.key_count] {
            let store = stores.get_mut(key.address.shard);
            store.waiters.leave(key, self);
            store.loss_waiters -= usize::from(wait.wakes_on_loss);
        }
        *self.answer.lock().expect("no panic") = Some(answer);
        self.is_over.store(true, Ordering::Release);
        (self.on_answer)();
    }

    fn join_queues(self: &Arc<Self>, wait: Wait, view: &mut View) {
        for key in &self.keys[..wait.key_count] {
            let store = view.store(key.address.shard);
            store.waiters.join(key, self);
            store.loss_waiters += usize::from(wait.wakes_on_loss);
        }
        self.wait.get_or_init(|| wait);
    }
}

impl Call<'_> {
    /// Leaves the call without a reply, to wait. False if it cannot wait, as in a transaction.
    pub fn block(&mut self, describe: impl FnOnce(Args) -> Wait) -> bool {
        let Some(Attachment::Waiter(waiter)) = self.attachment else { return false };
        if waiter.wait().is_none() {
            waiter.join_queues(describe(self.args), &mut self.keys);
        }
        true
    }

    /// The same for a pop, which waits for its first `key_count` keys to hold that `kind`.
    pub fn block_for(&mut self, kind: Kind, key_count: usize, deadline: Option<UnixMillis>) -> bool {
        self.block(|args| Wait { args: args.to_owned(), kind, key_count, deadline, wakes_on_loss: false })
    }

    /// Has `pop` reply from the first of `keys` that exists. If none does, it waits if it has a `timeout`.
    pub fn pop_first_of(
        &mut self,
        keys: Range<usize>,
        kind: Kind,
        timeout: Option<Option<UnixMillis>>,
        pop: impl FnOnce(&mut Self, Lookup),
    ) -> Outcome {
        for index in keys.clone() {
            let found = self.keys.find_as(self.key(index), kind)?;
            if found.exists() {
                pop(self, found);
                return Ok(());
            }
        }
        if !timeout.is_some_and(|deadline| self.block_for(kind, keys.len(), deadline)) {
            self.reply.null_array();
        }
        Ok(())
    }
}

pub fn cancel(call: &mut Call) -> Outcome {
    let Some(Attachment::Waiter(waiter)) = call.attachment else { unreachable!("it comes with a waiter") };
    if waiter.is_waiting() {
        waiter.finish(Answer::Cancelled, &mut call.keys.stores);
    }
    Ok(())
}

/// Brings the waiter's shards together, so that it and those behind it can have their turns.
pub fn retry(call: &mut Call) -> Outcome {
    let Some(Attachment::Waiter(waiter)) = call.attachment else { unreachable!("it comes with a waiter") };
    waiter.keys.iter().for_each(|key| call.keys.wake_waiters(key.key()));
    Ok(())
}
