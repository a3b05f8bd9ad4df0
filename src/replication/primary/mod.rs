//! Serves replicas: answers PSYNC, shares one snapshot among all who wait, and feeds each its stream.

mod follower;
mod outlet;
mod readers;
mod spool;

pub use follower::{Follower, Greeting};
pub use outlet::Outlet;
pub use readers::Product;

use super::history::Refusal;
use super::{Coordinator, Offset};
use crate::commands::{Foreign, Strangers};
use crate::config::{Candidates, Config, Ranking, RdbVersion};
use crate::engine::{CHUNK_BYTES, Engine, SnapshotFeed};
use crate::keyspace::{UnixMillis, UsageClock};
use crate::rdb::{Contents, Plan, Style};
use bytes::Bytes;
use readers::Readers;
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
    Cutting(Arc<SnapshotFeed>, Style),
    Sending(Box<Spool>),
}

pub struct Primary<C> {
    followers: Vec<Follower<C>>,
    snapshot: Snapshot,
    readers: Readers,
    actions: Vec<Action<C>>,
    pub counts: SyncCounts,
}

impl<C> Default for Primary<C> {
    fn default() -> Self {
        Self {
            followers: Vec::new(),
            snapshot: Snapshot::None,
            readers: Readers::default(),
            actions: Vec::new(),
            counts: SyncCounts::default(),
        }
    }
}

impl<C: Copy + PartialEq> Primary<C> {
    pub fn followers(&self) -> &[Follower<C>] {
        &self.followers
    }

    /// How many replicas are online and have reported within `min-replicas-max-lag`, if that matters.
    pub fn good_replica_count(&self, config: &Config, now: Instant) -> Option<usize> {
        let is_good = |follower: &&Follower<C>| {
            follower.is_online() && (now - follower.heard_at).as_secs() <= config.min_replicas_max_lag.as_secs()
        };
        let is_required = config.min_replicas_to_write > 0 && !config.min_replicas_max_lag.is_zero();
        is_required.then(|| self.followers.iter().filter(is_good).count())
    }

    pub fn is_snapshotting(&self) -> bool {
        !matches!(self.snapshot, Snapshot::None)
    }

    /// Takes on a replica. `wish` is PSYNC's arguments, or `None` for SYNC.
    pub fn handle_sync(
        &mut self,
        mut follower: Follower<C>,
        wish: Option<(&[u8], i64)>,
        coordinator: &Coordinator,
        config: &Config,
    ) {
        info!("Replica {follower} asks for synchronization");
        let wish = wish.filter(|_| follower.wants_stream());
        match wish.map_or(Err(Refusal::Requested), |(id, next_byte)| {
            coordinator.continue_from(id, next_byte, follower.kind(config))
        }) {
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
                follower.await_snapshot(&self.readers);
            }
        }
        self.followers.push(follower);
    }

    pub fn handle_disconnect(&mut self, connection: C, now: Instant) {
        for follower in self.followers.extract_if(.., |follower| follower.connection == connection) {
            info!("Connection with replica {follower} lost.");
            if let Some(version) = follower.unconfirmed_version {
                self.readers.note_failure(&follower.address, follower.product(), version, now);
            }
        }
    }

    /// A replica that would pass over a command gets its result in a snapshot instead, or is told why not.
    fn drop_strangers(&mut self, coordinator: &mut Coordinator, config: &Config) {
        let Foreign { strangers, command } = std::mem::take(&mut coordinator.unchecked);
        if strangers.is_empty() {
            return;
        }
        self.drop_where(|follower| {
            let is_stranger = !coordinator.suits(follower.stream_cursor()?, follower.kind(config));
            let is_suspect = follower.product() == Product::Unknown && strangers.contains(Strangers::OLD_REDIS);
            if is_suspect && !is_stranger && !std::mem::replace(&mut follower.was_warned_of, true) {
                warn!("Replica {follower} may be older than Redis 8, and then diverges at the primary's '{command}'");
            }
            is_stranger.then(|| format!("it does not know the primary's '{command}', and so needs a full sync"))
        });
    }

    pub fn drop_all(&mut self, reason: &str) {
        self.drop_where(|_| Some(reason.to_owned()));
    }

    /// If a snapshot is due, the caller must start its feed on every shard, and then `handle_cut`.
    pub fn poll_snapshot(
        &mut self,
        config: &Config,
        is_urgent: bool,
        (now, unix_millis): (Instant, UnixMillis),
    ) -> Option<(Arc<SnapshotFeed>, Style)> {
        let waiting = || self.followers.iter().filter(|follower| follower.is_ready_for_snapshot(now));
        let is_due = waiting().any(|follower| is_urgent || follower.has_waited_enough(config, now))
            || (1..=waiting().count()).contains(&config.repl_diskless_sync_max_replicas);
        let first = waiting().next().filter(|_| is_due && !self.is_snapshotting())?;
        let policy = config.tuning.eviction;
        let ranks_by_usage =
            policy.candidates != Candidates::None && !matches!(policy.ranking, Ranking::Deadline | Ranking::Random);
        let style = Style {
            version: config.tuning.rdb_version.unwrap_or(first.ceiling),
            trailers: first.product().trailers(),
            should_compress: config.rdbcompression,
            usage: ranks_by_usage.then_some(UsageClock { policy, now: unix_millis }),
            chunk_bytes: CHUNK_BYTES,
        };
        let feed = Arc::new(SnapshotFeed::new(config.shards.into()));
        self.snapshot = Snapshot::Cutting(Arc::clone(&feed), style);
        Some((feed, style))
    }

    /// The snapshot's barrier is being merged, so the coordinator is at the snapshot's offset. Every
    /// replica that waits by now gets it, if it is of the version that this replica should have.
    pub fn handle_cut(&mut self, coordinator: &Coordinator, contents: &Contents, config: &Config, now: Instant) {
        let Snapshot::Cutting(feed, style) = &self.snapshot else { unreachable!("one cut for each snapshot") };
        let forced = config.tuning.rdb_version;
        let plan_for = |ceiling: RdbVersion| {
            contents.plan(ceiling).map(|plan| Plan { version: forced.unwrap_or(plan.version), ..plan })
        };
        // If nobody takes it, it is cancelled for want of readers.
        let plan = plan_for(style.version).ok();
        let spool = Spool::new(
            Arc::clone(feed),
            *style,
            plan.map_or(style.version, |plan| plan.version),
            coordinator,
            contents,
        );
        let (position, mut count) = (coordinator.position(), 0);
        for follower in self.followers.iter_mut().filter(|follower| follower.is_ready_for_snapshot(now)) {
            let ceiling = forced.unwrap_or(follower.ceiling);
            match plan_for(ceiling) {
                Ok(own)
                    if plan.is_some_and(|plan| plan.version == own.version)
                        && (follower.product().trailers() == style.trailers || !contents.depends_on_trailers())
                        && (forced.is_none() || ceiling == style.version) =>
                {
                    own.omission.inspect(|what| {
                        warn!("Replica {follower} gets RDB version {}, without {what}", own.version as u8)
                    });
                    follower.begin_snapshot(position, &spool, own.version, now);
                    count += 1;
                }
                Ok(_) => {}
                Err(_) if forced.is_none() && follower.is_tool() && ceiling < RdbVersion::V13 => {
                    follower.ceiling = RdbVersion::V13
                }
                Err(cause) => {
                    follower.refuse(&cause, now);
                    self.readers.note_refusal(&follower.address, now);
                }
            }
        }
        if let Some(Plan { version, .. }) = plan.filter(|_| count > 0) {
            let (keys, offset) = (contents.databases.iter().map(|totals| totals.keys).sum::<usize>(), position.offset);
            info!(
                "Streaming a snapshot of {keys} keys at offset {offset} to {count} replicas, as RDB version {}",
                version as u8
            );
        }
        self.snapshot = Snapshot::Sending(Box::new(spool));
    }

    /// Whether `feed` has something new from the shards.
    pub fn has_work(&self) -> bool {
        matches!(&self.snapshot, Snapshot::Sending(spool) if spool.has_news())
    }

    /// Gives each replica what it has room for, and lets go of what none of them needs.
    pub fn feed(&mut self, coordinator: &mut Coordinator, config: &Config, engine: &Engine, now: Instant) {
        self.drop_strangers(coordinator, config);
        let mut spool = if let Snapshot::Sending(spool) = &mut self.snapshot { Some(&mut **spool) } else { None };
        if let Some(spool) = &mut spool {
            spool.collect();
        }
        for follower in &mut self.followers {
            if follower.read_report(now) {
                self.readers.note_success(&follower.address);
            }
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
        let spool = if let Snapshot::Sending(spool) = &snapshot { Some(&**spool) } else { None };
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
