//! How the control core has something done elsewhere, and goes on once it is.

use super::Control;
use crate::engine::{Batch, Job, Shard, Work};
use crate::server::clients::Clients;
use crate::server::context::Context;
use crossbeam::atomic::AtomicCell;
use crossbeam::queue::SegQueue;
use std::sync::Arc;

pub type Continuation = Box<dyn FnOnce(&mut Control, &mut Context, &Job)>;

impl Control {
    /// Runs `work` where it may block, and then `then` here.
    pub(super) fn on_disk<T: Send + 'static>(
        &self,
        context: &Context,
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(&mut Self, &mut Context, T) + Send + 'static,
    ) {
        let report = reporter(context, then);
        self.disk.run(move || report(work()));
    }

    /// Submits `work`. `then` runs when everything up to it, and nothing after it, has been merged.
    pub(super) fn submit(
        &mut self,
        work: Work,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context, &Job) + 'static,
    ) {
        let job = context.shard.submit(work, context.unix_millis);
        self.awaited.push_back((job, Box::new(then)));
    }

    /// Puts every shard in `self.mode` and runs `on_shard` on it, all under one ticket.
    pub(super) fn barrier<T: Send + 'static>(
        &mut self,
        context: &mut Context,
        on_shard: impl Fn(&mut Shard) -> T + Send + Sync + 'static,
        then: impl FnOnce(&mut Self, &mut Context, Vec<T>) + 'static,
    ) {
        self.derive_mode(context);
        let (mode, results) = (self.mode, Arc::new(SegQueue::new()));
        let gathered = Arc::clone(&results);
        let run = move |shard: &mut Shard| {
            shard.mode = mode;
            results.push(on_shard(shard));
        };
        self.submit(Work::Barrier(Box::new(run)), context, move |control, context, _| {
            then(control, context, drain(&gathered))
        });
    }

    /// Marks a point in the order without waking any shard.
    pub(super) fn in_turn(&mut self, context: &mut Context, then: impl FnOnce(&mut Self, &mut Context) + 'static) {
        let marker = Batch::marker(&context.shared.engine.router);
        self.submit(Work::Commands(marker), context, |control, context, _| then(control, context));
    }

    /// A barrier with nothing to do but spread the mode and mark a point in the order.
    pub(super) fn fence(&mut self, context: &mut Context, then: impl FnOnce(&mut Self, &mut Context) + 'static) {
        self.barrier(context, |_| (), |control, context, _| then(control, context));
    }
}

/// Lets another thread hand a result to the control core.
pub fn reporter<T: Send + 'static, F: FnOnce(&mut Control, &mut Context, T) + Send + 'static>(
    context: &Context,
    then: F,
) -> impl FnOnce(T) + Send + use<T, F> {
    let shared = Arc::clone(&context.shared);
    move |result| shared.tell_control(move |control, context| then(control, context, result))
}

/// Runs `ask` on every core, outside ticket order, and then `then` on the control core.
pub fn ask_cores<T: Send + 'static>(
    context: &Context,
    ask: impl Fn(&mut Clients, &mut Context) -> T + Send + Sync + 'static,
    then: impl FnOnce(&mut Control, &mut Context, Vec<T>) + Send + 'static,
) {
    let router = &context.shared.engine.router;
    let core_count = router.shard_count();
    let survey = Arc::new((ask, SegQueue::new(), AtomicCell::new(Some(Box::new(then)))));
    for core in router.shards() {
        let survey = Arc::clone(&survey);
        context.shared.tell_clients(core, move |clients, context| {
            let (ask, answers, then) = &*survey;
            answers.push(ask(clients, context));
            if let Some(then) = (answers.len() == core_count).then(|| then.take()).flatten() {
                let answers = drain(answers);
                context.shared.tell_control(move |control, context| then(control, context, answers));
            }
        });
    }
}

fn drain<T>(queue: &SegQueue<T>) -> Vec<T> {
    std::iter::from_fn(|| queue.pop()).collect()
}
