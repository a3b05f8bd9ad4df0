//! The server's one-of-a-kind state: the coordinator, the replicas, the link to a primary,
//! files, and administration. Owned by the control core, which runs a shard and serves clients as well.
//!
//! Nothing here waits. What needs the shards or the other cores goes on in a continuation.

mod admin;
mod appending;
mod attempt;
mod broker;
mod client_admin;
mod debug;
mod diagnosis;
mod downstream;
mod failover;
mod full_sync;
mod info;
mod metrics;
mod modes;
mod pacing;
mod pause;
mod reload;
mod restoring;
mod role;
mod saving;
mod settings;
mod shutdown;
mod startup;
mod survey;
mod throttle;
mod trackers;
mod upstream;
mod upstream_events;
mod users;
mod waits;

pub use metrics::Endpoint;

use super::clients::{AdminRequest, Clients, ConnectionId};
use super::context::{Context, Token};
use super::listeners::Listeners;
use crate::engine::{Batch, Job, Merger, Mode, Shard, Source, Work};
use crate::keyspace::UnixMillis;
use crate::persistence::Aof;
use crate::replication::primary::Primary;
use crate::replication::{Coordinator, Disk, ReplicationId};
use crate::runtime::Completion;
use crate::runtime::worker::{Nudge, Worker};
use crossbeam::atomic::AtomicCell;
use crossbeam::queue::SegQueue;
use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use upstream::Upstream;

const TICK_PERIOD: Duration = Duration::from_millis(100);
/// Replicas are also checked whenever the stream has grown this much, so no burst outruns a limit.
const SUPERVISION_STEP_BYTES: u64 = 1 << 20;
const MERGES_PER_TURN_MAX: usize = 256;

type Continuation = Box<dyn FnOnce(&mut Control, &mut Context, &Job)>;

/// What start-up makes for the control core.
pub struct ControlParts {
    pub merger: Merger,
    pub listeners: Listeners,
    pub metrics: Endpoint,
}

pub struct Control {
    pub primary: Primary<ConnectionId>,
    pub broker: broker::Broker,
    pub waits: waits::Waits,
    merger: Merger,
    coordinator: Coordinator,
    listeners: Listeners,
    metrics: Endpoint,
    /// PSYNCs that came during a `ReplicaHold`.
    held_syncs: Vec<AdminRequest>,
    /// Set while this server is meant to be a replica.
    upstream: Option<Upstream>,
    /// What the latest barrier told the shards.
    mode: Mode,
    /// Whether the stream at the point merged so far is a primary's own, and may get PINGs added.
    owns_stream: bool,
    /// This core's own jobs, in ticket order.
    awaited: VecDeque<(Arc<Job>, Continuation)>,
    aof: Aof,
    appending: appending::Appending,
    saving: saving::Saving,
    restoring: Option<restoring::Restoring>,
    /// Renames and small writes, in the order they were asked for.
    disk: Worker,
    nudge: Nudge,
    startup: startup::Startup,
    pacing: pacing::Pacing,
    pauses: pause::Pauses,
    failover: Option<failover::Failover>,
    shutdown: Option<shutdown::Shutdown>,
    pidfile: Option<PathBuf>,
    /// When it last had a replica, or was one.
    accompanied_at: Instant,
    needs_turn: bool,
    next_tick: Instant,
    pinged_at: Instant,
    supervised_offset: u64,
    run_id: ReplicationId,
    started_at: Instant,
}

impl Control {
    /// It does nothing until `start`.
    pub fn new(ControlParts { merger, listeners, metrics }: ControlParts, context: &Context) -> io::Result<Self> {
        let shared = Arc::clone(&context.shared);
        let nudge: Nudge = Arc::new(move || shared.nudge_control());
        Ok(Self {
            primary: Primary::new(Disk::start(&context.config, Arc::clone(&nudge))?),
            broker: broker::Broker::default(),
            waits: waits::Waits::default(),
            merger,
            coordinator: Coordinator::default(),
            listeners,
            metrics,
            held_syncs: Vec::new(),
            upstream: None,
            mode: Mode::default(),
            owns_stream: true,
            awaited: VecDeque::new(),
            aof: Aof::start(context.config.persistence.appendfsync, Arc::clone(&nudge))?,
            appending: appending::Appending::default(),
            saving: saving::Saving::new(context),
            restoring: None,
            disk: Worker::start("disk")?,
            nudge,
            startup: startup::Startup::default(),
            pacing: pacing::Pacing::new(context.now),
            pauses: pause::Pauses::default(),
            failover: None,
            shutdown: None,
            pidfile: None,
            accompanied_at: context.now,
            needs_turn: true,
            next_tick: context.now,
            pinged_at: context.now,
            supervised_offset: 0,
            run_id: ReplicationId::random(),
            started_at: context.now,
        })
    }

    pub fn has_work(&self) -> bool {
        self.needs_turn
            || self.merger.is_ready()
            || self.primary.has_work()
            || self.saving.has_work()
            || self.can_read_upstream()
            || self.restoring.as_ref().is_some_and(restoring::Restoring::can_step)
    }

    /// Of what must not wait for the next tick.
    pub fn next_deadline(&self) -> Option<UnixMillis> {
        let failover = self.failover.as_ref().and_then(|failover| failover.deadline);
        [self.waits.next_deadline(), self.pauses.deadline(), failover].into_iter().flatten().min()
    }

    pub fn request_turn(&mut self) {
        self.needs_turn = true;
    }

    pub fn next_turn(&self) -> Instant {
        self.pacing.release_at.map_or(self.next_tick, |release| release.min(self.next_tick))
    }

    pub fn handle_completion(&mut self, token: Token, completion: Completion, context: &mut Context) {
        match token {
            Token::Listener(index) => self.listeners.accept(index, context),
            Token::Upstream(attempt) => self.handle_upstream_completion(attempt, completion, context),
            Token::MetricsListener(index) => self.metrics.accept(index, context),
            Token::Scraper(id) => self.metrics.handle_completion(id, completion, context),
            Token::Client(_) => unreachable!("a core handles its own clients"),
        }
    }

    /// Merges finished tickets into the backlog, and feeds the replicas.
    pub fn coordinate(&mut self, context: &mut Context) {
        self.needs_turn = false;
        if self.startup.stage == startup::Stage::Waiting {
            return self.next_tick = context.now + TICK_PERIOD;
        }
        self.merge(context);
        let is_tick = context.now >= self.next_tick;
        if is_tick {
            self.next_tick = context.now + TICK_PERIOD;
            if self.startup.accepts_clients {
                self.listeners.resume(context);
            }
            self.metrics.tick(context);
            context.shared.engine.census.set_replica_count(self.primary.followers().len());
            self.tick_upstream(context);
            self.tick_downstream(context);
            self.restoring.iter_mut().for_each(|restoring| restoring.throttle.tick(context.now));
        }
        self.advance_aof(context);
        self.advance_saving(is_tick, context);
        self.advance_stored_snapshot(context);
        let offset = self.coordinator.position().offset;
        if is_tick {
            self.coordinator.meter.tick(offset, context.now);
        }
        if is_tick || offset.abs_diff(self.supervised_offset) >= SUPERVISION_STEP_BYTES {
            self.supervised_offset = offset;
            self.primary.supervise(&self.coordinator, &context.config, context.now);
        }
        let is_urgent =
            is_tick || self.waits.is_anyone_waiting() || self.primary.has_work() || self.primary.followers().is_empty();
        if self.pacing.lets_go(offset, is_urgent, context.now) {
            self.serve_replicas(context);
        }
        self.settle_waits(context);
        self.advance_failover(context);
        self.end_pause_if_due(context);
        self.advance_shutdown(context);
        self.update_mode(context);
        self.coordinator.meter.note_end(self.coordinator.backlog.end(), context.now);
    }

    fn merge(&mut self, context: &mut Context) {
        for _ in 0..MERGES_PER_TURN_MAX {
            let is_streaming = self.owns_stream && self.coordinator.backlog_start().is_some();
            let (stream, aof) = (
                Some(&mut self.coordinator).filter(|_| is_streaming),
                Some(&mut self.aof).filter(|aof| aof.is_appending()),
            );
            let Some((ticket, job)) = self.merger.merge_next(stream, aof, &mut self.broker) else { break };
            if job.writing_ticket().is_some() {
                self.waits.note_write(ticket, self.coordinator.position().offset, self.aof.end());
            }
            if job.awaits_delivery() {
                self.broker.flush(context);
                self.deliver_when_durable(Arc::clone(&job), context);
            }
            if let Some((_, continuation)) = self.awaited.pop_front_if(|(awaited, _)| Arc::ptr_eq(awaited, &job)) {
                continuation(self, context, &job);
            }
        }
    }

    /// Runs `work` where it may block, and then `then` here.
    fn on_disk<T: Send + 'static>(
        &self,
        context: &Context,
        work: impl FnOnce() -> T + Send + 'static,
        then: impl FnOnce(&mut Self, &mut Context, T) + Send + 'static,
    ) {
        let report = reporter(context, then);
        self.disk.run(move || report(work()));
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
    fn in_turn(&mut self, context: &mut Context, then: impl FnOnce(&mut Self, &mut Context) + 'static) {
        let nothing = Batch::new(Source::Primary, &context.shared.engine.router, 0, 0);
        self.submit(Work::Commands(nothing), context, |control, context, _| then(control, context));
    }

    /// A barrier with nothing to do but spread the mode and mark a point in the order.
    fn fence(&mut self, context: &mut Context, then: impl FnOnce(&mut Self, &mut Context) + 'static) {
        self.barrier(context, |_| (), |control, context, _| then(control, context));
    }
}

/// Lets another thread hand a result to the control core.
fn reporter<T: Send + 'static, F: FnOnce(&mut Control, &mut Context, T) + Send + 'static>(
    context: &Context,
    then: F,
) -> impl FnOnce(T) + Send + use<T, F> {
    let shared = Arc::clone(&context.shared);
    move |result| shared.tell_control(move |control, context| then(control, context, result))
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
