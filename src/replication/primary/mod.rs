//! Serves replicas: answers PSYNC, shares one snapshot among all who wait, and feeds each its stream.

mod absentees;
mod cut;
mod follower;
mod outlet;
mod readers;
mod retention;
mod snapshots;

pub use absentees::Absentee;
pub use cut::Cut;
pub use follower::{Follower, Greeting};
pub use outlet::Outlet;
pub use readers::Product;

use super::history::Refusal;
use super::spill::{Disk, Unreadable};
use super::{Coordinator, Offset, Spool};
use crate::commands::{Foreign, Strangers};
use crate::config::{Config, Endpoint};
use crate::engine::Engine;
use absentees::Absentees;
use bytes::Bytes;
use readers::Readers;
use snapshots::Snapshot;
use std::time::{Duration, Instant};
use tracing::{info, warn};

const FREE_SPACE_PERIOD: Duration = Duration::from_secs(5);
/// How the answer begins to a replica that can be given no snapshot.
pub(super) const REFUSAL: &str = "-ERR this replica cannot be synced";

/// For the connection `C` of a replica.
pub enum Action<C> {
    Send(C, Vec<Bytes>),
    Close(C),
}

#[derive(Default)]
pub struct SyncCounts {
    pub full: u64,
    pub partial_ok: u64,
    pub partial_err: u64,
    pub last_full_cause: String,
    /// Of the last PSYNC that was refused. `None` if no backlog could have served it.
    pub last_missing_bytes: Option<u64>,
}

pub struct Primary<C> {
    followers: Vec<Follower<C>>,
    absentees: Absentees,
    snapshot: Snapshot,
    spools: Vec<Spool>,
    /// Something waits for the snapshot that is running to end.
    is_snapshot_wanted: bool,
    readers: Readers,
    actions: Vec<Action<C>>,
    /// The last file could not be written, so the next snapshot goes without one.
    has_disk_failed: bool,
    disk: Disk,
    free_space_measured_at: Option<Instant>,
    spill_paused_until: Option<Instant>,
    /// Since when the disk has had to gain, and how far behind it was then.
    slow_disk_trial: Option<(Instant, u64)>,
    pub counts: SyncCounts,
}

impl<C: Copy + PartialEq> Primary<C> {
    pub fn new(disk: Disk) -> Self {
        Self {
            followers: Vec::new(),
            absentees: Absentees::default(),
            snapshot: Snapshot::None,
            spools: Vec::new(),
            is_snapshot_wanted: false,
            readers: Readers::default(),
            actions: Vec::new(),
            has_disk_failed: false,
            disk,
            free_space_measured_at: None,
            spill_paused_until: None,
            slow_disk_trial: None,
            counts: SyncCounts::default(),
        }
    }

    pub fn absentees(&self) -> &[Absentee] {
        &self.absentees.0
    }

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
        if !follower.is_tool() {
            let offset = wish.and_then(|(_, next_byte)| Offset::try_from(next_byte.saturating_sub(1)).ok());
            self.absentees.welcome(&follower.address, offset);
        }
        match wish.map_or(Err(Refusal::Requested), |(id, next_byte)| {
            coordinator.continue_from(id, next_byte, follower.strangers(config))
        }) {
            Ok(offset) => {
                let missing = coordinator.position().offset - offset;
                info!("Partial resynchronization request from {follower} accepted. It is {missing} bytes behind.");
                self.counts.partial_ok += 1;
                follower.continue_from(offset, coordinator.position().id);
            }
            Err(refusal) => {
                self.note_full_sync(&follower, &refusal, coordinator);
                follower.await_snapshot(&self.readers);
            }
        }
        self.followers.push(follower);
    }

    fn note_full_sync(&mut self, follower: &Follower<C>, refusal: &Refusal, coordinator: &Coordinator) {
        let held = coordinator.backlog.end() - coordinator.backlog.start();
        let advice = refusal.missing_bytes().map(|missing| {
            format!(
                ". {missing} bytes are missing: a backlog of {}, in memory or on disk, would have been enough",
                held + missing
            )
        });
        info!("Replica {follower} needs a full sync: {refusal}{}", advice.unwrap_or_default());
        self.counts.full += 1;
        self.counts.last_full_cause = format!("replica {follower}: {refusal}");
        if *refusal != Refusal::Requested {
            self.counts.partial_err += 1;
            self.counts.last_missing_bytes = refusal.missing_bytes();
        }
    }

    pub fn handle_disconnect(&mut self, connection: C, now: Instant) {
        let Some(index) = self.followers.iter().position(|follower| follower.connection == connection) else { return };
        let follower = self.followers.remove(index);
        info!("Connection with replica {follower} lost.");
        if let Some(version) = follower.unconfirmed_version {
            self.readers.note_failure(&follower.address, follower.product(), version, now);
        }
        self.keep_place(follower, now);
    }

    /// For one that has gone, if it could come back and continue.
    fn keep_place(&mut self, gone: Follower<C>, now: Instant) {
        // It may have come back before its old connection was seen to be dead.
        let is_back =
            self.followers.iter().any(|other| other.address.is(&gone.address) && other.arrived_at > gone.heard_at);
        if let Some(offset) = gone.claim().filter(|_| gone.has_snapshot() && !gone.is_tool() && !is_back) {
            self.absentees.add(Absentee { address: gone.address, offset, since: now });
        }
    }

    /// A replica that would pass over a command gets its result in a snapshot instead, or is told why not.
    fn drop_strangers(&mut self, coordinator: &mut Coordinator, config: &Config, now: Instant) {
        let Foreign { strangers, command } = std::mem::take(&mut coordinator.unchecked);
        if strangers.is_empty() {
            return;
        }
        self.drop_where(now, |follower| {
            let is_stranger = !coordinator.suits(follower.stream_cursor()?, follower.strangers(config));
            let is_suspect = follower.product() == Product::Unknown && strangers.contains(Strangers::OLD_REDIS);
            if is_suspect && !is_stranger && !std::mem::replace(&mut follower.was_warned_of, true) {
                warn!("Replica {follower} may be older than Redis 8, and then diverges at the primary's '{command}'");
            }
            is_stranger.then(|| format!("it does not know the primary's '{command}', and so needs a full sync"))
        });
    }

    /// They can come back and continue.
    pub fn drop_all(&mut self, reason: &str, now: Instant) {
        self.drop_where(now, |_| Some(reason.to_owned()));
    }

    /// The replica at `address` will not come back.
    pub fn forget_absentee(&mut self, address: &Endpoint) {
        self.absentees.0.retain(|absentee| !absentee.address.is(address));
    }

    /// For when the backlog has been replaced, and no offset in the old one means anything.
    pub fn forget_all(&mut self, reason: &str) {
        (0..self.followers.len()).for_each(|_| _ = self.disconnect(0, reason));
        self.absentees.0.clear();
    }

    /// Gives each replica what it has room for, and lets go of what none of them needs.
    pub fn feed(&mut self, coordinator: &mut Coordinator, config: &Config, engine: &Engine, now: Instant) {
        self.drop_strangers(coordinator, config, now);
        if matches!(self.snapshot, Snapshot::Saving(_)) {
            self.let_latecomers_join(coordinator, now);
        }
        self.spools.iter_mut().for_each(|spool| spool.collect(config, now));
        let mut index = 0;
        while let Some(follower) = self.followers.get_mut(index) {
            let acked_before =
                follower.is_catching_up_to(Offset::MAX).then_some(follower.acked).filter(|acked| *acked > 0);
            if follower.read_report(now) {
                self.readers.note_success(&follower.address);
            }
            if let Some(before) = acked_before.filter(|before| *before < follower.acked) {
                coordinator.meter.note_ack(before..follower.acked, now);
            }
            let spool = self.spools.iter_mut().find(|spool| follower.reads(spool));
            match follower.poll_output(&mut coordinator.backlog, spool, &self.disk) {
                Ok(pieces) if pieces.is_empty() => {}
                Ok(pieces) => self.actions.push(Action::Send(follower.connection, pieces)),
                Err(unreadable) => {
                    self.handle_unreadable(index, unreadable, coordinator);
                    index = 0;
                    continue;
                }
            }
            index += 1;
        }
        self.retain(&mut coordinator.backlog, config, engine, now);
    }

    fn handle_unreadable(
        &mut self,
        index: usize,
        Unreadable { end, cause }: Unreadable,
        coordinator: &mut Coordinator,
    ) {
        let (reason, is_stream) =
            (format!("a file that holds its data cannot be read: {cause}"), self.followers[index].is_online());
        self.disconnect(index, &reason);
        if is_stream {
            let needs_it = |follower: &Follower<C>| follower.stream_cursor().is_some_and(|cursor| cursor < end);
            while let Some(index) = self.followers.iter().position(needs_it) {
                self.disconnect(index, &reason);
            }
            for Absentee { address, .. } in self.absentees.0.extract_if(.., |absentee| absentee.offset < end) {
                warn!("Giving up on lost replica {address}: {reason}");
            }
            coordinator.backlog.trim(end);
        }
    }

    /// Drops the replicas that cost too much memory or have gone silent, and keeps waiting ones alive.
    pub fn supervise(&mut self, coordinator: &Coordinator, config: &Config, now: Instant) {
        let (spools, backlog, has_tier) =
            (std::mem::take(&mut self.spools), &coordinator.backlog, self.disk.limit_bytes(config) > 0);
        self.drop_where(now, |follower| {
            let spool = spools.iter().find(|spool| follower.reads(spool));
            let checked = follower.check_life(config, now);
            checked
                .and_then(|()| if has_tier { Ok(()) } else { follower.check_memory(backlog, spool, config, now) })
                .err()
        });
        self.spools = spools;
        self.absentees.expire(config.repl_backlog_ttl, now);
        if self.free_space_measured_at.is_none_or(|then| now - then >= FREE_SPACE_PERIOD)
            && self.disk_bytes(backlog) == 0
        {
            self.free_space_measured_at = Some(now);
            self.disk.measure_free_space(config);
        }
    }

    pub fn take_actions(&mut self) -> impl Iterator<Item = Action<C>> {
        self.actions.drain(..)
    }

    fn drop_where(&mut self, now: Instant, mut reason: impl FnMut(&mut Follower<C>) -> Option<String>) {
        let mut dropped = Vec::new();
        for index in (0..self.followers.len()).rev() {
            if let Some(reason) = reason(&mut self.followers[index]) {
                dropped.push(self.disconnect(index, &reason));
            }
        }
        dropped.into_iter().for_each(|follower| self.keep_place(follower, now));
    }

    fn disconnect(&mut self, index: usize, reason: &str) -> Follower<C> {
        let follower = self.followers.remove(index);
        warn!("Disconnecting replica {follower}: {reason}");
        self.actions.push(Action::Close(follower.connection));
        follower
    }
}
