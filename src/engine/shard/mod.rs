//! One core's place in the engine: it takes tickets for the core's jobs, and runs its own slice of
//! everybody's, in ticket order. Owned by that core.

mod loading;
mod stages;

use super::merge::TicketEffects;
use super::precedence::Account;
use super::segment::Producer;
use super::tickets::{Claim, Reader};
use super::{Batch, CONTROL, Engine, Hold, Job, Mode, SnapshotFeed, Source, Work};
use crate::commands::{Store, internal};
use crate::config::Events;
use crate::keyspace::{Keyspace, ShardId, Staging, UnixMillis};
use crate::rdb::ChunkWriter;
use crate::runtime::clock;
use crate::runtime::fiber::FiberStack;
use stages::{Absence, Stage};
use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

/// After this many, the core looks at its sockets again.
const TICKETS_PER_TURN_MAX: usize = 16;
/// Tickets without effects are nothing to the coordinator, but their buffers must be let go.
const RETIRE_AT_LEAST_EVERY: u64 = 64;

pub(super) type Segment = Producer<TicketEffects>;

/// What a core's thread makes its shard from.
pub struct ShardParts {
    pub id: ShardId,
    pub(super) engine: Arc<Engine>,
    pub(super) reader: Reader<Job>,
    pub(super) segment: Segment,
    pub(super) databases: usize,
}

/// What a shard has done, which shows one that is hotter than the others.
#[derive(Clone, Copy, Default)]
pub struct Workload {
    pub operations: u64,
    pub tickets: u64,
    pub loans: u64,
    /// The shard that runs a loan has the time of all of it.
    pub busy_time: Duration,
}

pub struct Shard {
    pub id: ShardId,
    pub workload: Workload,
    /// The most that its data has taken, as of `note_memory`.
    pub peak_memory_bytes: usize,
    /// Changes only in a barrier, so all shards agree on it at each ticket.
    pub mode: Mode,
    engine: Arc<Engine>,
    reader: Reader<Job>,
    /// Both are away while `absence` is set.
    store: Option<Box<Store>>,
    segment: Option<Segment>,
    absence: Option<Absence>,
    /// For batches with scripts, once there has been one.
    spare_stack: Option<FiberStack>,
    /// Jobs that found the ring full.
    unticketed: VecDeque<Arc<Job>>,
    /// While a snapshot is loaded, from a primary or from a file.
    staging: Option<Staging>,
    snapshot: Option<Arc<SnapshotFeed>>,
    readers: Account,
}

impl Shard {
    pub fn new(ShardParts { id, engine, reader, segment, databases }: ShardParts) -> Self {
        Self {
            id,
            workload: Workload::default(),
            peak_memory_bytes: 0,
            mode: Mode::default(),
            engine,
            reader,
            store: Some(Box::new(Store::new(databases))),
            segment: Some(segment),
            absence: None,
            spare_stack: None,
            unticketed: VecDeque::new(),
            staging: None,
            snapshot: None,
            readers: Account::default(),
        }
    }

    /// Gives `work` its place in the order. A core's jobs keep the order they were submitted in.
    pub fn submit(&mut self, work: Work, now: UnixMillis) -> Arc<Job> {
        let job = Job::new(work, self.id, self.engine.router.shard_count());
        if job.needs_ticket() {
            self.unticketed.push_back(Arc::clone(&job));
            self.take_tickets(now);
        }
        job
    }

    /// Does one slice of background work, then runs some of the tickets that are ready.
    pub fn run(&mut self, now: UnixMillis) {
        self.take_tickets(now);
        if self.next_expiry().is_some_and(|due| due <= now) {
            // Until the job has run.
            self.store().expiry_rests_until = UnixMillis::MAX;
            let shards = [self.id].into_iter();
            self.submit_own(now, |batch| batch.add_for_shards(&internal::SWEEP, shards));
        }
        let started_at = self.has_work().then(clock::now);
        // First, since the tickets may leave the store lent, and under a run of loans always do.
        if self.come_home() {
            self.advance_snapshot();
        }
        for _ in 0..TICKETS_PER_TURN_MAX {
            let Some(claim) = (!self.is_paused() && self.come_home()).then(|| self.reader.claim()).flatten() else {
                break;
            };
            let is_charged = self.engine.precedence.is_stream_backed_up()
                && matches!(&claim.work.work, Work::Commands(batch) if batch.source == Source::Clients);
            let began = is_charged.then(clock::now);
            self.begin(claim);
            began.inspect(|began| self.charge_readers(clock::now() - *began));
        }
        self.workload.busy_time += started_at.map_or(Duration::ZERO, |then| clock::now() - then);
    }

    pub fn note_memory(&mut self) {
        let bytes = self.store.as_ref().map_or(0, |store| store.keyspace.memory_bytes());
        self.peak_memory_bytes = self.peak_memory_bytes.max(bytes);
    }

    /// Clients have used this much of the core while the primary's stream was backed up.
    pub fn charge_readers(&mut self, time: Duration) {
        self.engine.precedence.charge(time, &mut self.readers);
    }

    /// Whether `run` would do something now. If not, a doorbell or `next_wake` will say when.
    pub fn has_work(&mut self) -> bool {
        match &self.absence {
            Some(absence) => absence.can_end(),
            None => self.reader.is_ready() || self.snapshot.as_ref().is_some_and(|feed| feed.is_hungry()),
        }
    }

    /// It has no ticket to run, and a snapshot whose readers have enough for now.
    pub fn is_ahead_with_snapshot(&mut self) -> bool {
        self.snapshot.as_ref().is_some_and(|feed| feed.is_ahead()) && !self.reader.is_ready()
    }

    /// When `run` has work that nobody will ring for.
    pub fn next_wake(&self, now: UnixMillis) -> Option<UnixMillis> {
        if self.unticketed.is_empty() { self.next_expiry() } else { Some(now + 1) }
    }

    /// For barriers, which never run during a loan.
    pub fn store(&mut self) -> &mut Store {
        self.store.as_mut().expect("the store is at home")
    }

    pub fn keyspace(&self) -> &Keyspace<ChunkWriter> {
        &self.store.as_ref().expect("the store is at home").keyspace
    }

    pub fn begin_snapshot(&mut self, feed: Arc<SnapshotFeed>, writer: ChunkWriter) {
        self.store().keyspace.begin_snapshot(writer);
        self.snapshot = Some(feed);
    }

    /// Since start-up.
    pub fn change_count(&self) -> u64 {
        self.engine.change_counts[self.id.index()].load(Ordering::Relaxed)
    }

    pub fn count_changes(&self, count: u64) {
        self.engine.change_counts[self.id.index()].store(self.change_count() + count, Ordering::Relaxed);
    }

    fn take_tickets(&mut self, now: UnixMillis) {
        while let Some(job) = self.unticketed.front() {
            let Some(ticket) = self.engine.tickets.publish(job, &job.shards, now) else {
                return self.engine.wake(CONTROL);
            };
            if self.engine.tickets.is_overtaken(ticket) {
                self.engine.wake_all();
            } else {
                job.shards.iter().for_each(|shard| self.wake(ShardId(*shard as u16)));
            }
            // It finished while it was still being published, when it could not yet be retired.
            if job.has_run() {
                self.wake(CONTROL);
            }
            self.unticketed.pop_front();
        }
    }

    fn begin(&mut self, claim: Claim<Job>) {
        let job = Arc::clone(&claim.work);
        let is_recording = self.mode.wants_effects();
        let events = self.mode.tuning.events;
        let is_heard =
            events.intersects(Events::BY_KEY | Events::BY_EVENT) && self.engine.has_subscribers.load(Ordering::Relaxed);
        self.segment().open().begin(claim.ticket(), is_recording, if is_heard { events } else { Events::empty() });
        match &job.work {
            Work::Commands(batch) => {
                self.workload.operations += batch.parts[self.id.index()].ops.len() as u64;
                self.workload.tickets += 1;
                return self.run_stage(batch, claim, Stage::Opening);
            }
            Work::Load(batch) => {
                let staging = self.staging.as_mut().expect("a load has begun");
                batch.stage_part(self.id, staging, &self.mode.tuning, claim.unix_millis);
            }
            Work::Barrier(run) => run(self),
        }
        self.finish(claim);
    }

    fn finish(&mut self, claim: Claim<Job>) {
        let (job, ticket, now) = (Arc::clone(&claim.work), claim.ticket(), claim.unix_millis);
        let effects = &self.segment().open().effects;
        let (has_notices, has_changes, change_count) =
            (!effects.notices().is_empty(), !effects.changes().is_empty(), effects.change_count);
        let is_held = matches!(&job.work, Work::Commands(batch) if batch.source == Source::Clients)
            && (self.mode.hold == Hold::All || (self.mode.hold == Hold::Writes && has_changes));
        if has_notices || has_changes {
            self.segment().publish();
        }
        if has_notices || has_changes || is_held {
            job.mark_effects(has_notices || is_held);
        }
        if change_count > 0 {
            job.mark_writing(ticket);
            self.count_changes(change_count);
        }
        // What the ticket leaves to be done takes its own before any client hears of this one.
        self.serve_later(now);
        if self.mode.tuning.eviction.bytes_max > 0 {
            let store = self.store.as_ref().expect("the store is at home");
            self.engine.memory.report(self.id, store, &self.mode.tuning.eviction);
        }
        if !self.engine.tickets.finish(claim) {
            return;
        }
        self.evict_if_due(&job, now);
        job.mark_run();
        self.wake(job.origin);
        let concerns_coordinator = job.has_effects() || ticket.0.is_multiple_of(RETIRE_AT_LEAST_EVERY);
        if job.origin != CONTROL && (concerns_coordinator || self.engine.tickets.is_overtaken(ticket)) {
            self.wake(CONTROL);
        }
    }

    fn advance_snapshot(&mut self) {
        let keyspace = &mut self.store.as_mut().expect("the store is at home").keyspace;
        self.snapshot.take_if(|feed| !feed.advance(keyspace, &self.engine));
    }

    fn next_expiry(&self) -> Option<UnixMillis> {
        let store = self.store.as_ref().filter(|_| !self.mode.is_sweep_paused)?;
        let earliest = match self.mode {
            mode if mode.owns_keys() => store.keyspace.earliest_deadline(),
            Mode { is_replica: true, is_still: false, .. } => store.local_deadlines.earliest(),
            _ => return None,
        };
        let due = earliest.saturating_add(1).max(store.expiry_rests_until);
        (due < UnixMillis::MAX).then_some(due)
    }

    fn serve_later(&mut self, now: UnixMillis) {
        let waiters = std::mem::take(&mut self.store().unserved);
        if !waiters.is_empty() {
            self.submit_own(now, |batch| waiters.iter().for_each(|waiter| batch.retry_wait(waiter)));
        }
    }

    fn evict_if_due(&mut self, finished: &Job, now: UnixMillis) {
        if let Work::Commands(batch) = &finished.work
            && batch.parts[0].ops.first().is_some_and(|op| std::ptr::eq(op.command, &internal::EVICT))
        {
            self.engine.memory.end_eviction();
        }
        if self.mode.owns_keys() && self.engine.memory.claim_eviction(&self.mode.tuning.eviction) {
            let shards = self.engine.router.shards();
            self.submit_own(now, |batch| batch.add_for_shards(&internal::EVICT, shards));
        }
    }

    /// Submits work of the server's own, which needs a ticket so that its effects have a place in the stream.
    pub fn submit_own(&mut self, now: UnixMillis, fill: impl FnOnce(&mut Batch)) {
        let mut batch = Batch::new(Source::Clients, &self.engine.router, usize::MAX, 0);
        fill(&mut batch);
        self.submit(Work::Commands(batch), now);
    }

    fn segment(&mut self) -> &mut Segment {
        self.segment.as_mut().expect("the segment is at home")
    }

    fn wake(&self, core: ShardId) {
        if core != self.id {
            self.engine.wake(core);
        }
    }
}
