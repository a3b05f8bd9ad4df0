//! Starts snapshots for the replicas that wait, and shares each among all who can take it.

use super::follower::Phase;
use super::{Cut, Primary};
use crate::commands::Strangers;
use crate::config::Config;
use crate::engine::SnapshotFeed;
use crate::keyspace::UnixMillis;
use crate::rdb::Style;
use crate::replication::{Coordinator, ReplicationId, Spool, style_for};
use bytes::Bytes;
use std::sync::Arc;
use std::time::Instant;
use tracing::info;

/// One that is streamed is a spool, from its cut on.
pub(super) enum Snapshot {
    None,
    /// Its barrier has not been merged yet.
    Cutting,
    /// It is going to a file, and more replicas may join it meanwhile.
    Saving(Box<Cut>),
}

impl<C: Copy + PartialEq> Primary<C> {
    pub fn is_snapshotting(&self) -> bool {
        !matches!(self.snapshot, Snapshot::None) || self.is_streaming_snapshot()
    }

    fn is_streaming_snapshot(&self) -> bool {
        self.spools.iter().any(|spool| !spool.is_set_aside)
    }

    /// The style of a snapshot that is due, and whether it goes to a file. The caller must cut it, and
    /// then call `stream_cut` or `save_cut`. One that is in the way of it, or of a save, is hurried.
    pub fn poll_snapshot(
        &mut self,
        config: &Config,
        (is_urgent, is_save_due): (bool, bool),
        (now, unix_millis): (Instant, UnixMillis),
    ) -> Option<(Style, bool)> {
        let waiting = || self.followers.iter().filter(|follower| follower.is_ready_for_snapshot(now));
        let uses_file = !config.repl_diskless_sync && !self.has_disk_failed;
        let is_due = waiting().any(|follower| is_urgent || uses_file || follower.has_waited_enough(config, now))
            || (1..=waiting().count()).contains(&config.repl_diskless_sync_max_replicas);
        self.is_snapshot_wanted = is_due || is_save_due;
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
        self.snapshot = Snapshot::None;
        self.spools.push(spool);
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

    pub fn handle_file(&mut self, file: Result<Bytes, String>, now: Instant) {
        let is_wanted = self.is_file_awaited() || matches!(self.snapshot, Snapshot::Cutting);
        (self.snapshot, self.has_disk_failed) = (Snapshot::None, file.is_err() && is_wanted);
        self.drop_where(now, |follower| match &file {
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
        self.drop_where(now, |follower| follower.snapshot_offset().map(|_| reason.into()));
        self.is_streaming_snapshot()
    }

    /// Returns how many took it.
    fn offer(&mut self, cut: &Cut, end_mark: Option<ReplicationId>, coordinator: &Coordinator, now: Instant) -> usize {
        let is_current =
            coordinator.position().id == cut.position.id && coordinator.backlog.start() <= cut.position.offset;
        let waiting = self.followers.iter_mut().filter(|follower| is_current && follower.is_ready_for_snapshot(now));
        waiting.map(|follower| usize::from(cut.offer(follower, end_mark, &mut self.readers, now))).sum()
    }

    pub(super) fn let_latecomers_join(&mut self, coordinator: &Coordinator, now: Instant) {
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
        self.spools.iter().any(Spool::has_news)
    }
}
