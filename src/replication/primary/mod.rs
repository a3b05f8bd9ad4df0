//! Serves replicas: answers PSYNC, shares one snapshot among all who wait, and feeds each its stream.

mod cut;
mod follower;
mod outlet;
mod readers;

pub use cut::Cut;
pub use follower::{Follower, Greeting};
pub use outlet::Outlet;
pub use readers::Product;

use super::history::Refusal;
use super::{Coordinator, Offset, ReplicationId, Spool, style_for};
use crate::commands::{Foreign, Strangers};
use crate::config::Config;
use crate::engine::{Engine, SnapshotFeed};
use crate::keyspace::UnixMillis;
use crate::rdb::Style;
use bytes::Bytes;
use follower::Phase;
use readers::Readers;
use std::sync::Arc;
use std::time::Instant;
use tracing::{info, warn};

/// How the answer begins to a replica that can be given no snapshot.
pub(super) const REFUSAL: &str = "-ERR this replica cannot be synced";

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
    Cutting,
    Sending(Box<Spool>),
    /// It is going to a file, and more replicas may join it meanwhile.
    Saving(Box<Cut>),
}

pub struct Primary<C> {
    followers: Vec<Follower<C>>,
    snapshot: Snapshot,
    readers: Readers,
    actions: Vec<Action<C>>,
    /// The last file could not be written, so the next snapshot goes without one.
    has_disk_failed: bool,
    pub counts: SyncCounts,
}

impl<C> Default for Primary<C> {
    fn default() -> Self {
        Self {
            followers: Vec::new(),
            snapshot: Snapshot::None,
            readers: Readers::default(),
            actions: Vec::new(),
            has_disk_failed: false,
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

    /// The style of a snapshot that is due, and whether it goes to a file. The caller must cut it, and
    /// then call `stream_cut` or `save_cut`.
    pub fn poll_snapshot(
        &mut self,
        config: &Config,
        is_urgent: bool,
        (now, unix_millis): (Instant, UnixMillis),
    ) -> Option<(Style, bool)> {
        let waiting = || self.followers.iter().filter(|follower| follower.is_ready_for_snapshot(now));
        let uses_file = !config.repl_diskless_sync && !self.has_disk_failed;
        let is_due = waiting().any(|follower| is_urgent || uses_file || follower.has_waited_enough(config, now))
            || (1..=waiting().count()).contains(&config.repl_diskless_sync_max_replicas);
        let first = waiting().next().filter(|_| is_due && !self.is_snapshotting())?;
        let style = style_for(config.tuning.rdb_version.unwrap_or(first.ceiling), config, unix_millis);
        let style = Style { trailers: first.product().trailers(), ..style };
        (self.snapshot, self.has_disk_failed) = (Snapshot::Cutting, false);
        Some((style, uses_file))
    }

    /// The snapshot's barrier is being merged, so the coordinator is at the snapshot's offset.
    pub fn stream_cut(&mut self, cut: &Cut, feed: Arc<SnapshotFeed>, coordinator: &Coordinator, now: Instant) {
        let version = cut.plan().map_or(cut.style.version, |plan| plan.version);
        // If nobody takes it, it is cancelled for want of readers.
        let spool = Spool::new(feed, cut.style, version, coordinator.bookmark(), &cut.contents);
        if let count @ 1.. = self.offer(cut, Some(spool.end_mark), coordinator, now) {
            let (keys, offset) = (cut.contents.key_count(), cut.position.offset);
            info!(
                "Streaming a snapshot of {keys} keys at offset {offset} to {count} replicas, as RDB version {}",
                version as u8
            );
        }
        self.snapshot = Snapshot::Sending(Box::new(spool));
    }

    /// The same for one that goes to a file. Call `handle_file` when that is over.
    pub fn save_cut(&mut self, cut: Cut, coordinator: &Coordinator, now: Instant) {
        let (count, keys) = (self.offer(&cut, None, coordinator, now), cut.contents.key_count());
        info!("Saving a snapshot of {keys} keys at offset {} for {count} replicas", cut.position.offset);
        self.snapshot = Snapshot::Saving(Box::new(cut));
    }

    pub fn is_file_awaited(&self) -> bool {
        self.followers.iter().any(|follower| follower.phase == Phase::AwaitingFile)
    }

    pub fn handle_file(&mut self, file: Result<Bytes, String>) {
        let is_wanted = self.is_file_awaited() || matches!(self.snapshot, Snapshot::Cutting);
        (self.snapshot, self.has_disk_failed) = (Snapshot::None, file.is_err() && is_wanted);
        self.drop_where(|follower| match &file {
            _ if follower.phase != Phase::AwaitingFile => None,
            Ok(file) => {
                follower.begin_file(file.clone());
                None
            }
            Err(cause) => Some(format!("its snapshot could not be saved: {cause}")),
        });
    }

    /// Drops the replicas that are being streamed a snapshot, which ends it. Returns whether there was one.
    pub fn interrupt_snapshot(&mut self, reason: &str, now: Instant) -> bool {
        self.drop_where(|follower| follower.snapshot_cursor(now).map(|_| reason.into()));
        matches!(self.snapshot, Snapshot::Sending(_))
    }

    /// Returns how many took it.
    fn offer(&mut self, cut: &Cut, end_mark: Option<ReplicationId>, coordinator: &Coordinator, now: Instant) -> usize {
        let is_current =
            coordinator.position().id == cut.position.id && coordinator.backlog.start() <= cut.position.offset;
        let waiting = self.followers.iter_mut().filter(|follower| is_current && follower.is_ready_for_snapshot(now));
        waiting.map(|follower| usize::from(cut.offer(follower, end_mark, &mut self.readers, now))).sum()
    }

    fn let_latecomers_join(&mut self, coordinator: &Coordinator, now: Instant) {
        let snapshot = std::mem::replace(&mut self.snapshot, Snapshot::None);
        if let Snapshot::Saving(cut) = &snapshot
            && coordinator.suits(cut.position.offset, Strangers::all())
            && let count @ 1.. = self.offer(cut, None, coordinator, now)
        {
            info!("{count} more replicas join the snapshot that is being saved");
        }
        self.snapshot = snapshot;
    }

    /// Whether `feed` has something new from the shards.
    pub fn has_work(&self) -> bool {
        matches!(&self.snapshot, Snapshot::Sending(spool) if spool.has_news())
    }

    /// Gives each replica what it has room for, and lets go of what none of them needs.
    pub fn feed(&mut self, coordinator: &mut Coordinator, config: &Config, engine: &Engine, now: Instant) {
        self.drop_strangers(coordinator, config);
        if matches!(self.snapshot, Snapshot::Saving(_)) {
            self.let_latecomers_join(coordinator, now);
        }
        let mut spool = if let Snapshot::Sending(spool) = &mut self.snapshot { Some(&mut **spool) } else { None };
        if let Some(spool) = &mut spool {
            spool.collect(config, now);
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
