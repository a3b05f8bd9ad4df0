//! Gives replicas their new primary, a few at a time.

use super::link::Topic;
use super::node::Repointing;
use super::{Common, Group, Millis, Node};
use crate::config::Endpoint;

/// A replica that has not taken its new primary by then no longer holds up the others.
const REPOINT_WAIT: Millis = 10_000;

impl Group {
    pub(super) fn repoint_replicas(&mut self, is_late: bool, common: &mut Common) {
        (0..self.replicas.len()).for_each(|index| self.note_repointing(index, common));
        let is_busy = |node: &&Node| !matches!(node.repointing, Repointing::Due | Repointing::Done);
        let busy_count = self.replicas.iter().filter(is_busy).filter(|node| node.down_since.is_none()).count();
        let mut room = if is_late { usize::MAX } else { self.options.parallel_syncs.saturating_sub(busy_count) };
        // The old primary is last in the list and first in turn, as it may still be taking writes.
        for index in (0..self.replicas.len()).rev() {
            if room > 0 && self.replicas[index].repointing == Repointing::Due && self.replicas[index].is_usable() {
                self.send_slaveof(index, Some(self.primary.address.clone()), common);
                self.replicas[index].repointing = Repointing::Sent { at: common.now };
                self.notice("+slave-reconf-sent", &self.replicas[index], common);
                room -= 1;
            }
        }
        let is_done = self.replicas.iter().all(|node| node.repointing == Repointing::Done || node.down_since.is_some());
        if is_done || is_late || self.primary.down_since.is_some() {
            if is_late {
                self.warn("+failover-end-for-timeout", &self.primary, common);
            }
            self.warn("+failover-end", &self.primary, common);
            self.replicas.iter_mut().for_each(|replica| replica.repointing = Repointing::Done);
            self.failover = None;
        }
    }

    fn note_repointing(&mut self, index: usize, common: &mut Common) {
        let node = &self.replicas[index];
        let is_following = || node.follows(&self.primary.address, common);
        let (state, channel) = match node.repointing {
            Repointing::Sent { at } if node.reported_at >= at && is_following() => {
                (Repointing::Syncing, "+slave-reconf-inprog")
            }
            Repointing::Sent { at } if common.now - at > REPOINT_WAIT => {
                (Repointing::Done, "-slave-reconf-sent-timeout")
            }
            Repointing::Syncing if node.report.as_ref().is_some_and(|report| report.cut_off_for().is_none()) => {
                (Repointing::Done, "+slave-reconf-done")
            }
            _ => return,
        };
        self.notice(channel, node, common);
        self.replicas[index].repointing = state;
    }

    /// Gives a replica another primary, or none. Its clients are cut off, so that they ask a sentinel again.
    pub(super) fn send_slaveof(&mut self, replica: usize, primary: Option<Endpoint>, common: &mut Common) {
        let primary = primary.map(|primary| common.announced(&primary));
        let (host, port) = primary.map_or(("NO".into(), "ONE".into()), |it| (it.host, it.port.to_string()));
        let [normal, pubsub] = ["normal", "pubsub"].map(|kind| ["CLIENT", "KILL", "TYPE", kind]);
        for words in [&["MULTI"][..], &["SLAVEOF", &host, &port], &["CONFIG", "REWRITE"], &normal, &pubsub] {
            self.send(1 + replica, Topic::Nothing, words, common);
        }
        self.send(1 + replica, Topic::Reconfiguration, &["EXEC"], common);
        self.replicas[replica].info_asked_at = None;
    }
}
