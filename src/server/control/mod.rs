//! The server's one-of-a-kind state: the coordinator, the replicas, the link to a primary,
//! files, and administration. Owned by the control core, which also runs a shard and serves clients
//! unless it is dedicated.
//!
//! Nothing here waits for the shards or the other cores: that goes on in a continuation. Bulk file work
//! has threads of its own; only opening a file, and reading or rewriting settings, happen here.

mod admin;
mod appending;
mod attempt;
mod broker;
mod client_admin;
mod continuations;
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
mod rewriting;
mod role;
mod save_requests;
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

pub use metrics::MetricsServer;

use super::admission::admit;
use super::clients::{AdminRequest, Clients, ConnectionId};
use super::context::{Context, Token};
use super::listeners::Listeners;
use crate::engine::{Job, Merger, Mode};
use crate::keyspace::UnixMillis;
use crate::persistence::Aof;
use crate::replication::primary::Primary;
use crate::replication::{Coordinator, Disk, ReplicationId};
use crate::runtime::Completion;
use crate::runtime::worker::{Nudge, Worker};
use continuations::{Continuation, ask_cores, reporter};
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

/// What start-up makes for the control core.
pub struct ControlParts {
    pub merger: Merger,
    pub listeners: Listeners,
    pub metrics: MetricsServer,
}

pub struct Control {
    pub primary: Primary<ConnectionId>,
    pub broker: broker::Broker,
    waits: waits::Waits,
    merger: Merger,
    coordinator: Coordinator,
    listeners: Listeners,
    metrics: MetricsServer,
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
    rewrites: rewriting::Rewrites,
    saving: saving::Saving,
    restoring: Option<restoring::Restoring>,
    /// Renames and small writes, in the order they were asked for.
    disk: Worker,
    nudge: Nudge,
    startup: startup::Startup,
    pacing: pacing::SendPacer,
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
            rewrites: rewriting::Rewrites::default(),
            saving: saving::Saving::new(context),
            restoring: None,
            disk: Worker::start("disk")?,
            nudge,
            startup: startup::Startup::default(),
            pacing: pacing::SendPacer::new(context.now),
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
            Token::Listener(index) => {
                let arrivals = self.listeners.accept(index, &context.config, &mut context.ring, token);
                arrivals.into_iter().for_each(|arrival| admit(arrival, context));
            }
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
                self.listeners.resume(&mut context.ring, Token::Listener);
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
}
