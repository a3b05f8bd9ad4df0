//! The server's one-of-a-kind state: the coordinator, the replicas, the link to a primary, and
//! administration. Owned by the control core, which runs a shard and serves clients as well.
//!
//! Nothing here waits. What needs the shards or the other cores goes on in a continuation.

mod admin;
mod attempt;
mod broker;
mod client_admin;
mod debug;
mod downstream;
mod info;
mod role;
mod shutdown;
mod upstream;
mod upstream_events;

use super::clients::{Clients, ConnectionId};
use super::context::{Context, Token};
use super::listeners::Listeners;
use crate::engine::{Batch, Job, Merger, Mode, Shard, Source, Work};
use crate::replication::primary::Primary;
use crate::replication::{Coordinator, ReplicationId};
use crate::runtime::Completion;
use crossbeam::atomic::AtomicCell;
use crossbeam::queue::SegQueue;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};
use upstream::Upstream;

const TICK_PERIOD: Duration = Duration::from_millis(100);
/// Replicas are also checked whenever the stream has grown this much, so no burst outruns a limit.
const SUPERVISION_STEP_BYTES: u64 = 1 << 20;
const MERGES_PER_TURN_MAX: usize = 256;

type Continuation = Box<dyn FnOnce(&mut Control, &mut Context, &Job)>;

pub struct Control {
    pub primary: Primary<ConnectionId>,
    pub broker: broker::Broker,
    merger: Merger,
    coordinator: Coordinator,
    listeners: Listeners,
    /// Set while this server is meant to be a replica.
    upstream: Option<Upstream>,
    /// What the latest barrier told the shards.
    mode: Mode,
    /// Whether the stream at the point merged so far is a primary's own, and may get PINGs added.
    owns_stream: bool,
    /// This core's own jobs, in ticket order.
    awaited: VecDeque<(Arc<Job>, Continuation)>,
    shutdown: Option<shutdown::Shutdown>,
    needs_turn: bool,
    next_tick: Instant,
    pinged_at: Instant,
    supervised_offset: u64,
    run_id: ReplicationId,
    started_at: Instant,
}

impl Control {
    pub fn new(merger: Merger, listeners: Listeners, context: &mut Context) -> Self {
        let mut control = Self {
            primary: Primary::default(),
            broker: broker::Broker::default(),
            merger,
            coordinator: Coordinator::default(),
            listeners,
            upstream: None,
            mode: Mode::default(),
            owns_stream: true,
            awaited: VecDeque::new(),
            shutdown: None,
            needs_turn: true,
            next_tick: context.now,
            pinged_at: context.now,
            supervised_offset: 0,
            run_id: ReplicationId::random(),
            started_at: context.now,
        };
        control.count_good_replicas(context);
        // Before the first accept, so that no client ever finds a primary here.
        if let Some(primary) = context.config.replicaof.clone() {
            control.follow(primary, context, |_| {});
        }
        control
    }

    pub fn has_work(&self) -> bool {
        self.needs_turn
            || self.merger.is_ready()
            || self.primary.has_work()
            || self.upstream.as_ref().is_some_and(Upstream::has_work)
    }

    pub fn request_turn(&mut self) {
        self.needs_turn = true;
    }

    pub fn next_tick(&self) -> Instant {
        self.next_tick
    }

    pub fn handle_completion(&mut self, token: Token, completion: Completion, context: &mut Context) {
        match token {
            Token::Listener(index) => self.listeners.accept(index, context),
            Token::Upstream(attempt) => self.handle_upstream_completion(attempt, completion, context),
            Token::Client(_) => unreachable!("a core handles its own clients"),
        }
    }

    /// Merges finished tickets into the backlog, and feeds the replicas.
    pub fn coordinate(&mut self, context: &mut Context) {
        self.needs_turn = false;
        for _ in 0..MERGES_PER_TURN_MAX {
            let carries_messages = self.owns_stream && self.coordinator.backlog_start().is_some();
            let Some(job) = self.merger.merge_next(&mut self.coordinator, carries_messages, &mut self.broker) else {
                break;
            };
            if job.awaits_delivery() {
                self.broker.flush(context);
                job.mark_delivered(&context.shared.engine);
            }
            if let Some((_, continuation)) = self.awaited.pop_front_if(|(awaited, _)| Arc::ptr_eq(awaited, &job)) {
                continuation(self, context, &job);
            }
        }
        let is_tick = context.now >= self.next_tick;
        if is_tick {
            self.next_tick = context.now + TICK_PERIOD;
            self.listeners.resume(context);
            self.tick_upstream(context);
            self.ping_replicas(context);
        }
        let offset = self.coordinator.position().offset;
        if is_tick || offset.abs_diff(self.supervised_offset) >= SUPERVISION_STEP_BYTES {
            self.supervised_offset = offset;
            self.primary.supervise(&self.coordinator, &context.config, context.now);
        }
        self.serve_replicas(context);
        self.count_good_replicas(context);
        self.exit_if_due(context);
    }

    /// Submits `work`. `then` runs when everything up to it, and nothing after it, has been merged.
    fn submit(
        &mut self,
        work: Work,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context, &Job) + 'static,
    ) {
        let job = context.shard.submit(work, context.unix_millis);
        self.awaited.push_back((job, Box::new(then)));
    }

    /// Puts every shard in `self.mode` and runs `on_shard` on it, all under one ticket.
    fn barrier<T: Send + 'static>(
        &mut self,
        context: &mut Context,
        on_shard: impl Fn(&mut Shard) -> T + Send + Sync + 'static,
        then: impl FnOnce(&mut Self, &mut Context, Vec<T>) + 'static,
    ) {
        self.mode.tuning = context.config.tuning;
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
    fn in_turn(&mut self, context: &mut Context, then: impl FnOnce(&mut Self, &mut Context) + 'static) {
        let nothing = Batch::new(Source::Primary, &context.shared.engine.router, 0, 0);
        self.submit(Work::Commands(nothing), context, |control, context, _| then(control, context));
    }

    /// A barrier with nothing to do but spread the mode and mark a point in the order.
    fn fence(&mut self, context: &mut Context, then: impl FnOnce(&mut Self, &mut Context) + 'static) {
        self.barrier(context, |_| (), |control, context, _| then(control, context));
    }
}

/// Runs `ask` on every core, outside ticket order, and then `then` on the control core.
fn ask_cores<T: Send + 'static>(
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
