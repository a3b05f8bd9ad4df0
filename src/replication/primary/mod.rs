//! Serves replicas: answers PSYNC, shares one snapshot among all who wait, and feeds each its stream.

mod follower;
mod outlet;
mod spool;

pub use follower::{Follower, Greeting};
pub use outlet::Outlet;

use super::history::Refusal;
use super::{Coordinator, Offset};
use crate::config::Config;
use crate::engine::{Engine, SnapshotFeed};
use crate::keyspace::Totals;
use bytes::Bytes;
use follower::Phase;
use spool::Spool;
use std::sync::Arc;
use std::time::Instant;
use tracing::{info, warn};

/// For the connection `C` of a replica.
pub enum Action<C> {
    Send(C, Vec<Bytes>),
    Close(C),
}

#[derive(Clone, Copy, Default)]
pub struct SyncCounts {
    pub full: u64,
    pub partial_ok: u64,
    pub partial_err: u64,
}

enum Snapshot {
    None,
    /// Its barrier has not been merged yet.
    Cutting(Arc<SnapshotFeed>),
    Sending(Spool),
}

pub struct Primary<C> {
    followers: Vec<Follower<C>>,
    snapshot: Snapshot,
    actions: Vec<Action<C>>,
    pub counts: SyncCounts,
}

impl<C> Default for Primary<C> {
    fn default() -> Self {
        Self { followers: Vec::new(), snapshot: Snapshot::None, actions: Vec::new(), counts: SyncCounts::default() }
    }
}

impl<C: Copy + PartialEq> Primary<C> {
    pub fn followers(&self) -> &[Follower<C>] {
        &self.followers
    }

    pub fn is_snapshotting(&self) -> bool {
        !matches!(self.snapshot, Snapshot::None)
    }

    /// Takes on a replica. `wish` is PSYNC's arguments, or `None` for SYNC.
    pub fn handle_sync(&mut self, mut follower: Follower<C>, wish: Option<(&[u8], i64)>, coordinator: &Coordinator) {
        info!("Replica {follower} asks for synchronization");
        let wish = wish.filter(|_| follower.wants_stream());
        match wish.map_or(Err(Refusal::Requested), |(id, next_byte)| coordinator.continue_from(id, next_byte)) {
            Ok(offset) => {
                let missing = coordinator.position().offset - offset;
                info!("Partial resynchronization request from {follower} accepted. It is {missing} bytes behind.");
                self.counts.partial_ok += 1;
                follower.continue_from(offset, coordinator.position().id);
            }
            Err(refusal) => {
                info!("Replica {follower} needs a full sync: {refusal}");
                self.counts.full += 1;
                self.counts.partial_err += u64::from(refusal != Refusal::Requested);
            }
        }
        self.followers.push(follower);
    }

    pub fn handle_disconnect(&mut self, connection: C) {
        for follower in self.followers.extract_if(.., |follower| follower.connection == connection) {
            info!("Connection with replica {follower} lost.");
        }
    }

    pub fn drop_all(&mut self, reason: &str) {
        self.drop_where(|_| Some(reason.to_owned()));
    }

    /// If a snapshot is due, the caller must start `feed` on every shard, and then `handle_cut`.
    pub fn poll_snapshot(&mut self, config: &Config, is_urgent: bool, now: Instant) -> Option<Arc<SnapshotFeed>> {
        let waiting = || self.followers.iter().filter(|follower| follower.phase == Phase::Waiting);
        let is_due = waiting().any(|follower| is_urgent || follower.has_waited_enough(config, now))
            || (1..=waiting().count()).contains(&config.repl_diskless_sync_max_replicas);
        if !is_due || self.is_snapshotting() {
            return None;
        }
        let feed = Arc::new(SnapshotFeed::new(config.shards.into()));
        self.snapshot = Snapshot::Cutting(Arc::clone(&feed));
        Some(feed)
    }

    /// The snapshot's barrier is being merged, so the coordinator is at the snapshot's offset. Every
    /// replica that waits by now gets it. `totals` is by database.
    pub fn handle_cut(&mut self, coordinator: &Coordinator, totals: &[Totals], now: Instant) {
        let Snapshot::Cutting(feed) = &self.snapshot else { unreachable!("one cut for each snapshot") };
        let spool = Spool::new(Arc::clone(feed), coordinator, totals);
        let waiting = self.followers.iter_mut().filter(|follower| follower.phase == Phase::Waiting);
        let count = waiting.map(|follower| follower.begin_snapshot(coordinator.position(), &spool, now)).count();
        let keys: usize = totals.iter().map(|totals| totals.keys).sum();
        info!("Streaming a snapshot of {keys} keys at offset {} to {count} replicas", coordinator.position().offset);
        self.snapshot = Snapshot::Sending(spool);
    }

    /// Whether `feed` has something new from the shards.
    pub fn has_work(&self) -> bool {
        matches!(&self.snapshot, Snapshot::Sending(spool) if spool.has_news())
    }

    /// Gives each replica what it has room for, and lets go of what none of them needs.
    pub fn feed(&mut self, coordinator: &mut Coordinator, config: &Config, engine: &Engine, now: Instant) {
        let mut spool = if let Snapshot::Sending(spool) = &mut self.snapshot { Some(spool) } else { None };
        if let Some(spool) = &mut spool {
            spool.collect();
        }
        for follower in &mut self.followers {
            follower.read_report(now);
            let pieces = follower.poll_output(&mut coordinator.backlog, spool.as_deref_mut());
            if !pieces.is_empty() {
                self.actions.push(Action::Send(follower.connection, pieces));
            }
        }
        if let Some(spool) = spool
            && !spool.pace(self.followers.iter().filter_map(|follower| follower.snapshot_cursor(now)), engine)
        {
            self.snapshot = Snapshot::None;
        }
        let kept = coordinator.backlog.end().saturating_sub(config.repl_backlog_size);
        coordinator.backlog.trim(self.followers.iter().filter_map(Follower::stream_cursor).fold(kept, Offset::min));
    }

    /// Drops the replicas that cost too much memory or have gone silent, and keeps waiting ones alive.
    pub fn supervise(&mut self, coordinator: &Coordinator, config: &Config, now: Instant) {
        let snapshot = std::mem::replace(&mut self.snapshot, Snapshot::None);
        let spool = if let Snapshot::Sending(spool) = &snapshot { Some(spool) } else { None };
        self.drop_where(|follower| follower.check(&coordinator.backlog, spool, config, now).err());
        self.snapshot = snapshot;
    }

    pub fn take_actions(&mut self) -> impl Iterator<Item = Action<C>> {
        self.actions.drain(..)
    }

    fn drop_where(&mut self, mut reason: impl FnMut(&mut Follower<C>) -> Option<String>) {
        self.followers.retain_mut(|follower| {
            let Some(reason) = reason(follower) else { return true };
            warn!("Disconnecting replica {follower}: {reason}");
            self.actions.push(Action::Close(follower.connection));
            false
        });
    }
}
