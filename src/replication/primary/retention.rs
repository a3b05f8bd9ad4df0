//! What is kept for replicas, which of it moves to the disk, and who is given up when that has no room.

use super::{Follower, Primary};
use crate::config::Config;
use crate::engine::Engine;
use crate::replication::spill::{EXTENT_BYTES, TieredLog};
use crate::replication::{Offset, Pacing, Spool};
use std::time::{Duration, Instant};
use tracing::warn;

/// The writer is given no more than this at a time.
const UNWRITTEN_BYTES_MAX: u64 = 32 << 20;
/// With more than this waiting for the disk, a snapshot waits too.
const SNAPSHOT_WAITING_BYTES_MAX: u64 = 8 << 20;
/// One huge value or a new setting can put the disk far behind. It has this long to show that it gains.
const SLOW_DISK_TRIAL: Duration = Duration::from_secs(1);
/// The files of a replica that was given up take a moment to free their space.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

#[derive(Debug, thiserror::Error)]
enum Shortage {
    #[error("the backlog's files have reached their limit of {0} bytes")]
    Limit(u64),
    #[error("the backlog's files cannot be written: {0}")]
    Disk(String),
    #[error("the disk is {0} bytes behind the backlog, and not gaining (client-output-buffer-limit replica)")]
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
        let logs = self.spools.iter_mut().map(|spool| &mut spool.log);
        let settled = logs.chain([&mut *backlog]).try_for_each(|log| log.settle(&self.disk));
        self.trim(backlog, limit, config, engine, now);
        if limit == 0 {
            return;
        }
        if let Err(cause) = settled {
            self.spill_paused_until = Some(now + PAUSE_AFTER_ERROR);
            // Several replicas may be equally far behind, and nothing is freed until the last has gone.
            let (shortage, held) = (Shortage::Disk(cause), self.held_bytes(backlog));
            while self.held_bytes(backlog) == held && self.give_up_on_one(backlog, &shortage, config) {
                self.trim(backlog, limit, config, engine, now);
            }
        }
        while let Err(shortage) = self.spill(backlog, limit, config, now)
            && self.give_up_on_one(backlog, &shortage, config)
        {
            self.trim(backlog, limit, config, engine, now);
        }
    }

    fn total(&self, backlog: &TieredLog, measure: fn(&TieredLog) -> u64) -> u64 {
        self.spools.iter().map(|spool| measure(&spool.log)).sum::<u64>() + measure(backlog)
    }

    fn held_bytes(&self, backlog: &TieredLog) -> u64 {
        self.total(backlog, |log| log.end() - log.start())
    }

    /// What should go to the disk, and is not on its way.
    fn unspilled_bytes(&self, backlog: &TieredLog, config: &Config) -> u64 {
        self.spools.iter().map(|spool| spool.unspilled_excess_bytes(config)).sum::<u64>()
            + excess_bytes(backlog, config)
    }

    fn trim(&mut self, backlog: &mut TieredLog, limit: u64, config: &Config, engine: &Engine, now: Instant) {
        let claim = |follower: &Follower<C>| if limit > 0 { follower.claim() } else { follower.stream_cursor() };
        let claims = self.followers.iter().filter_map(claim).chain(self.absentees.0.iter().map(|it| it.offset));
        // Only a replica's claim keeps a file, even if `repl-backlog-size` has grown to reach it.
        let unclaimed_start = backlog.end().saturating_sub(config.repl_backlog_size).max(backlog.spilled_end());
        backlog.trim(claims.fold(unclaimed_start, Offset::min));
        if self.spools.is_empty() {
            return;
        }
        let pacing = self.pacing(backlog, limit, config, now);
        self.spools.retain_mut(|spool| {
            let mark = spool.end_mark;
            let readers = self.followers.iter().filter(move |follower| follower.end_mark == Some(mark));
            spool.is_set_aside |= self.is_snapshot_wanted && limit > 0 && spool.is_complete();
            spool.pace(readers.filter_map(|follower| follower.snapshot_cursor(now)), pacing, engine)
        });
    }

    fn pacing(&self, backlog: &TieredLog, limit: u64, config: &Config, now: Instant) -> Pacing {
        let is_waiting = |spool: &Spool| {
            !spool.is_complete()
                && spool.log.unwritten_bytes() + spool.unspilled_excess_bytes(config) > SNAPSHOT_WAITING_BYTES_MAX
        };
        let overflow = |spool: &Spool| {
            (spool.log.end() - spool.log.spilled_end()).saturating_sub(config.repl_backlog_spill_threshold)
        };
        // A snapshot that is only hurried must not cost its own readers their place.
        let has_room = self.disk_bytes(backlog) + self.spools.iter().map(overflow).sum::<u64>() < limit / 2;
        match limit {
            0 => Pacing::Slowest,
            _ if self.spools.iter().any(is_waiting) => Pacing::Halted,
            _ if self.is_snapshot_wanted && has_room => Pacing::Unbound,
            _ => Pacing::Fastest { slack: config.repl_backlog_spill_threshold / 2, now },
        }
    }

    fn spill(&mut self, backlog: &mut TieredLog, limit: u64, config: &Config, now: Instant) -> Result<(), Shortage> {
        let mut used = self.disk_bytes(backlog);
        let mut unwritten = self.total(backlog, TieredLog::unwritten_bytes);
        let is_paused = self.spill_paused_until > Some(now);
        let mut reserve = |excess: u64| {
            let is_due = excess >= EXTENT_BYTES && unwritten < UNWRITTEN_BYTES_MAX && !is_paused;
            let bytes = if is_due { EXTENT_BYTES } else { 0 };
            (used, unwritten) = (used + bytes, unwritten + bytes);
            if used <= limit { Ok(is_due) } else { Err(Shortage::Limit(limit)) }
        };
        while reserve(excess_bytes(backlog, config))? {
            backlog.spill(&self.disk, config);
        }
        for spool in &mut self.spools {
            while reserve(spool.unspilled_excess_bytes(config))? {
                spool.log.spill(&self.disk, config);
            }
        }
        self.check_disk_speed(self.unspilled_bytes(backlog, config), config, now)
    }

    fn check_disk_speed(&mut self, behind: u64, config: &Config, now: Instant) -> Result<(), Shortage> {
        if !(1..=behind).contains(&config.output_limits.replica.hard_bytes) {
            self.slow_disk_trial = None;
            return Ok(());
        }
        match self.slow_disk_trial {
            Some((began, _)) if now - began < SLOW_DISK_TRIAL => {}
            Some((_, behind_then)) if behind >= behind_then => return Err(Shortage::SlowDisk(behind)),
            _ => self.slow_disk_trial = Some((now, behind)),
        }
        Ok(())
    }

    /// Picks the replica furthest behind, of those that need the disk. Returns false if there is none.
    fn give_up_on_one(&mut self, backlog: &TieredLog, shortage: &Shortage, config: &Config) -> bool {
        let in_stream = |offset: Offset| {
            let offset = offset.clamp(backlog.start(), backlog.end());
            (offset < backlog.spilled_end() + excess_bytes(backlog, config), backlog.end() - offset)
        };
        let in_spool = |(spool, offset): (&Spool, Offset)| {
            (offset < spool.log.spilled_end() + spool.unspilled_excess_bytes(config), spool.log.end() - offset)
        };
        let cost = |follower: &Follower<C>| {
            let spool = self.spools.iter().find(|spool| follower.reads(spool));
            let stream = follower.claim().map(in_stream).unwrap_or_default();
            let snapshot = spool.zip(follower.snapshot_offset()).map(in_spool).unwrap_or_default();
            (stream.0 || snapshot.0, stream.1 + snapshot.1)
        };
        let follower = furthest(self.followers.iter().map(cost));
        let absentee = furthest(self.absentees.0.iter().map(|absentee| in_stream(absentee.offset)));
        let needed = self.disk_bytes(backlog) + self.unspilled_bytes(backlog, config);
        let advice = format!("Up to now, {needed} bytes of disk would have been enough (repl-backlog-disk-size)");
        match (follower, absentee) {
            (_, Some((bytes, index))) if follower.is_none_or(|(cost, _)| cost <= bytes) => {
                let address = self.absentees.0.remove(index).address;
                warn!("Giving up on lost replica {address}, {bytes} bytes behind: {shortage}. {advice}");
            }
            (Some((_, index)), _) if self.followers[index].waive_sent_bytes() => {}
            (Some((bytes, index)), _) => {
                self.disconnect(index, &format!("it is {bytes} bytes behind, and {shortage}. {advice}"));
            }
            (None, _) => return false,
        }
        true
    }
}

/// Each replica comes with whether it needs the disk, and how far behind it is. Returns that, and its index.
fn furthest(replicas: impl Iterator<Item = (bool, u64)>) -> Option<(u64, usize)> {
    replicas.zip(0..).filter_map(|((needs_disk, behind), index)| needs_disk.then_some((behind, index))).max()
}

/// What the backlog has in memory beyond its share, and not on its way to a file.
fn excess_bytes(backlog: &TieredLog, config: &Config) -> u64 {
    backlog.excess_bytes(backlog.end(), config.backlog_memory_bytes())
}
