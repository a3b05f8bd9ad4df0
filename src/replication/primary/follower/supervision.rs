//! When a replica has gone silent or costs too much memory.

use super::{Follower, Phase};
use crate::config::Config;
use crate::replication::Spool;
use crate::replication::spill::TieredLog;
use std::time::{Duration, Instant};

const KEEPALIVE_PERIOD: Duration = Duration::from_secs(1);
/// Dropping a replica discards what it has not been sent.
const REFUSAL_SEND_TIME: Duration = Duration::from_millis(200);

impl<C> Follower<C> {
    /// Keeps a waiting replica alive. Fails, with the reason, if the replica must be dropped.
    pub(in crate::replication::primary) fn check_life(&mut self, config: &Config, now: Instant) -> Result<(), String> {
        if matches!(self.phase, Phase::Refused { at } if now - at >= REFUSAL_SEND_TIME) {
            return Err("it was refused a snapshot".into());
        }
        let is_waiting = matches!(self.phase, Phase::Waiting | Phase::AwaitingLength | Phase::AwaitingFile);
        if is_waiting && now - self.kept_alive_at >= KEEPALIVE_PERIOD {
            self.kept_alive_at = now;
            self.say("\n".into());
        }
        let unsent = self.outlet.unsent_bytes();
        let sent = self.handed_bytes.saturating_sub(unsent);
        if unsent == 0 || sent != self.progress.0 {
            self.progress = (sent, now);
        }
        // It has nothing to say before it has been sent the whole snapshot.
        let owes_reports = match self.phase {
            Phase::Loading => unsent == 0,
            phase => phase == Phase::Online && self.sends_acks(),
        };
        if !owes_reports {
            self.heard_at = now;
        }
        let (sign_of_life, lacking) =
            if owes_reports { (self.heard_at, "answered") } else { (self.progress.1, "read") };
        if now - sign_of_life > config.repl_timeout {
            return Err(format!("it has not {lacking} for {} seconds (repl-timeout)", config.repl_timeout.as_secs()));
        }
        Ok(())
    }

    /// For when the disk tier is off.
    pub(in crate::replication::primary) fn check_memory(
        &mut self,
        backlog: &TieredLog,
        spool: Option<&Spool>,
        config: &Config,
        now: Instant,
    ) -> Result<(), String> {
        let mut limit = config.output_limits.replica;
        if limit.hard_bytes == 0 && limit.soft_bytes == 0 {
            return Ok(());
        }
        // Or a partial resync from the backlog's start would be cut off at once.
        if limit.hard_bytes > 0 {
            limit.hard_bytes = limit.hard_bytes.max(config.repl_backlog_size + 1);
        }
        let unsent = if self.phase == Phase::Online { self.outlet.unsent_bytes() } else { 0 };
        let in_stream = self.stream_cursor().map_or(0, |cursor| {
            // The largest block is free, or one value above the limit would force a full sync.
            let sent = cursor.saturating_sub(unsent);
            let largest = backlog.memory.largest_block_after(sent);
            (backlog.end() - sent).saturating_sub(largest)
        });
        let in_snapshot = spool
            .zip(self.snapshot_cursor(now))
            .map_or(0, |(spool, cursor)| spool.excess_bytes(cursor.offset, config.shards));
        if limit.is_exceeded(in_stream + in_snapshot, &mut self.over_soft_limit_since, now) {
            let hint =
                if self.phase == Phase::AwaitingLength { "; without 'capa eof' the whole RDB must fit" } else { "" };
            let waiting = format!("{in_stream} bytes of stream and {in_snapshot} of snapshot wait for it");
            return Err(format!("{waiting} (client-output-buffer-limit replica){hint}"));
        }
        Ok(())
    }
}
