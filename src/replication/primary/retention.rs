//! What is kept for replicas, which of it moves to the disk, and who is given up when that has no room.

use super::{Follower, Primary};
use crate::config::Config;
use crate::engine::Engine;
use crate::replication::spill::{EXTENT_BYTES, TieredLog};
use crate::replication::{Offset, Pacing};
use std::time::{Duration, Instant};
use tracing::warn;

/// What may be on its way to the disk before the replicas' output limit begins to count.
const UNWRITTEN_SLACK_BYTES: u64 = 32 << 20;
/// With more than this on its way, a snapshot waits for the disk.
const UNWRITTEN_LEAD_BYTES: u64 = 8 << 20;
/// The files of a replica that was given up take a moment to free their space.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
enum Shortage {
    #[error("the backlog's files have reached their limit of {0} bytes")]
    Limit(u64),
    #[error("the backlog's files cannot be written: {0}")]
    Disk(String),
    #[error("the disk is {0} bytes behind the backlog (client-output-buffer-limit replica)")]
    SlowDisk(u64),
}

impl<C: Copy + PartialEq> Primary<C> {
    /// Zero if the tier is off.
    pub fn disk_limit_bytes(&self, config: &Config) -> u64 {
        self.disk.limit_bytes(config)
    }

    pub fn disk_bytes(&self, backlog: &TieredLog) -> u64 {
        self.total(backlog, TieredLog::disk_bytes)
    }

    /// Lets go of what no replica needs, and spills what is too much for memory.
    pub(super) fn retain(&mut self, backlog: &mut TieredLog, config: &Config, engine: &Engine, now: Instant) {
        let limit = self.disk.limit_bytes(config);
        if limit == 0 {
            self.absentees.0.clear();
        }
        loop {
            self.trim(backlog, limit, config, engine, now);
            let Err(shortage) = self.spill(backlog, limit, config, now) else { return };
            if !self.give_up_on_one(backlog, &shortage, config) {
                return;
            }
        }
    }

    fn total(&self, backlog: &TieredLog, measure: fn(&TieredLog) -> u64) -> u64 {
        self.spools.iter().map(|spool| measure(&spool.log)).sum::<u64>() + measure(backlog)
    }

    fn trim(&mut self, backlog: &mut TieredLog, limit: u64, config: &Config, engine: &Engine, now: Instant) {
        let claim = |follower: &Follower<C>| if limit > 0 { follower.claim() } else { follower.stream_cursor() };
        let claims = self.followers.iter().filter_map(claim).chain(self.absentees.0.iter().map(|it| it.offset));
        backlog.trim(claims.fold(backlog.end().saturating_sub(config.repl_backlog_size), Offset::min));
        if self.spools.is_empty() {
            return;
        }
        // A snapshot that is only hurried must not cost its own readers their place.
        let is_hurried = self.is_snapshot_wanted && limit > 0 && self.disk_bytes(backlog) < limit / 2;
        let pacing = match limit {
            0 => Pacing::Slowest,
            _ if self.spools.iter().any(|spool| spool.log.unwritten_bytes() > UNWRITTEN_LEAD_BYTES) => Pacing::Halted,
            _ if is_hurried => Pacing::Unbound,
            _ => Pacing::Fastest,
        };
        self.spools.retain_mut(|spool| {
            let mark = spool.end_mark;
            let readers = self.followers.iter().filter(move |follower| follower.end_mark == Some(mark));
            spool.is_set_aside |= is_hurried && spool.is_complete();
            spool.pace(readers.filter_map(|follower| follower.snapshot_cursor(now)), pacing, engine)
        });
    }

    fn spill(&mut self, backlog: &mut TieredLog, limit: u64, config: &Config, now: Instant) -> Result<(), Shortage> {
        let settled =
            self.spools.iter_mut().map(|spool| &mut spool.log).chain([&mut *backlog]).try_for_each(TieredLog::settle);
        if let Err(cause) = settled {
            self.spill_paused_until = Some(now + PAUSE_AFTER_ERROR);
            return if limit > 0 { Err(Shortage::Disk(cause)) } else { Ok(()) };
        }
        if limit == 0 || self.spill_paused_until > Some(now) {
            return Ok(());
        }
        let mut used = self.disk_bytes(backlog);
        let mut reserve = |bytes| {
            used += bytes;
            if used <= limit { Ok(()) } else { Err(Shortage::Limit(limit)) }
        };
        reserve(0)?;
        while excess_bytes(backlog, config) >= EXTENT_BYTES {
            reserve(EXTENT_BYTES)?;
            backlog.spill(&self.disk, config);
        }
        for spool in &mut self.spools {
            while spool.unspilled_excess_bytes(config) >= EXTENT_BYTES {
                reserve(EXTENT_BYTES)?;
                spool.log.spill(&self.disk, config);
            }
        }
        // One huge value is on its way at once, and says nothing of the disk.
        let unwritten = self.total(backlog, TieredLog::unwritten_bytes);
        let free =
            UNWRITTEN_SLACK_BYTES + self.total(backlog, |log| log.memory.largest_block_after(log.memory.start()));
        match config.output_limits.replica.hard_bytes {
            hard @ 1.. if unwritten.saturating_sub(free) >= hard => Err(Shortage::SlowDisk(unwritten)),
            _ => Ok(()),
        }
    }

    /// Picks the replica furthest behind. Returns false if there is none.
    fn give_up_on_one(&mut self, backlog: &TieredLog, shortage: &Shortage, config: &Config) -> bool {
        let behind = |offset: Offset| backlog.end() - offset.clamp(backlog.start(), backlog.end());
        let cost = |follower: &Follower<C>| {
            let spool = self.spools.iter().find(|spool| follower.end_mark == Some(spool.end_mark));
            let in_snapshot =
                spool.zip(follower.snapshot_offset()).map_or(0, |(spool, offset)| spool.log.end() - offset);
            follower.claim().map_or(0, behind) + in_snapshot
        };
        let follower = self.followers.iter().map(cost).zip(0..).max().filter(|(cost, _)| *cost > 0);
        let absentee = self.absentees.0.iter().map(|absentee| behind(absentee.offset)).zip(0..).max();
        let in_spools: u64 = self.spools.iter().map(|spool| spool.unspilled_excess_bytes(config)).sum();
        let needed = self.disk_bytes(backlog) + excess_bytes(backlog, config) + in_spools;
        let advice = format!("Up to now, {needed} bytes of disk would have been enough (repl-backlog-disk-size)");
        match (follower, absentee) {
            (_, Some((bytes, index))) if follower.is_none_or(|(cost, _)| cost <= bytes) => {
                let address = self.absentees.0.remove(index).address;
                warn!("Giving up on lost replica {address}, {bytes} bytes behind: {shortage}. {advice}");
            }
            (Some((_, index)), _) if self.followers[index].waive_sent_bytes() => {}
            (Some((bytes, index)), _) => {
                self.evict(index, &format!("it is {bytes} bytes behind, and {shortage}. {advice}"))
            }
            (None, _) => return false,
        }
        true
    }
}

/// What the backlog has in memory beyond its share, and not on its way to a file. The largest block is
/// free, or one value above the limit would force a full sync.
fn excess_bytes(backlog: &TieredLog, config: &Config) -> u64 {
    match (backlog.end() - backlog.spilled_end()).saturating_sub(config.backlog_memory_bytes()) {
        0 => 0,
        excess => excess.saturating_sub(backlog.memory.largest_block_after(backlog.spilled_end())),
    }
}
