//! Agreeing that the primary is down, and on who is to replace it.

use super::failover::{Failover, Step};
use super::link::Topic;
use super::{Common, Epoch, Group, Millis, Node, Sentinel, TICK_PERIOD};
use crate::config::Endpoint;
use crate::resp::Value;
use std::ops::Range;

const ASK_PERIOD: Millis = 1000;
/// The others notice at about the same time, so for this long they are asked on every tick.
const EAGER_TIME: Millis = 2000;
const OPINION_LIFE: Millis = 5 * ASK_PERIOD;
/// Sentinels stand in the order of their ids, this far apart, so that votes seldom split.
const STANDING_GAP: Millis = 3 * TICK_PERIOD;
const ELECTION_TIME_MAX: Millis = 10_000;
/// After a split vote, or a failover of its own that came to nothing.
const RETRY_DELAY: Range<Millis> = 200..1500;

#[derive(Default)]
pub struct Vote {
    pub epoch: Epoch,
    /// Only the epoch is stored, so this is `None` after a restart.
    pub leader: Option<String>,
    /// Until then it is neither told nor counted.
    pub is_saved: bool,
}

impl Sentinel {
    /// Another sentinel asks for a vote. Save before `opinion_on` answers it.
    pub fn handle_vote_request(&mut self, primary: &Endpoint, epoch: Epoch, candidate: &str) {
        let Some(group) = self.group_at(primary).map(|group| group.id).and_then(|id| self.groups.get_mut(&id)) else {
            return;
        };
        let common = &mut self.common;
        common.reach_epoch(epoch);
        let is_leading = group.failover.as_ref().is_some_and(|failover| failover.step != Step::Electing);
        if epoch == common.epoch && epoch > group.vote.epoch && !is_leading {
            group.abort_failover("-failover-abort-not-elected", common);
            group.give_vote(candidate.into(), common);
            group.leave_it_to_another(common);
        }
    }

    /// Whether that primary is down, and the last vote about it.
    pub fn opinion_on(&self, primary: &Endpoint) -> (bool, Option<(&str, Epoch)>) {
        let group = self.group_at(primary);
        let vote = group.map(|group| &group.vote).filter(|vote| vote.is_saved);
        let is_down = group.is_some_and(|group| group.primary.down_since.is_some()) && self.common.tilted_at.is_none();
        (is_down, vote.and_then(|vote| Some((vote.leader.as_deref()?, vote.epoch))))
    }

    /// If two watch the same server, the question is about one that has it down.
    fn group_at(&self, primary: &Endpoint) -> Option<&Group> {
        let watching = self.groups().filter(|group| self.common.names.are_same(&group.primary.address, primary));
        watching.min_by_key(|group| group.primary.down_since.is_none())
    }
}

impl Group {
    /// Of all known sentinels, this one included.
    pub fn majority(&self) -> usize {
        self.sentinels.len().div_ceil(2) + 1
    }

    pub fn usable_sentinel_count(&self) -> usize {
        1 + self.sentinels.iter().filter(|node| node.down_since.is_none()).count()
    }

    fn votes_needed(&self) -> usize {
        self.majority().max(self.options.quorum)
    }

    pub(super) fn give_vote(&mut self, leader: String, common: &mut Common) {
        self.warn_text("+vote-for-leader", format!("{leader} {}", common.epoch), common);
        self.vote = Vote { epoch: common.epoch, leader: Some(leader), is_saved: false };
        common.is_unsaved = true;
    }

    pub(super) fn try_again_soon(&mut self, common: &mut Common) {
        self.next_try_at = self.next_try_at.max(common.now + common.random.i64(RETRY_DELAY));
    }

    fn leave_it_to_another(&mut self, common: &mut Common) {
        self.next_try_at = common.now + 2 * self.options.failover_timeout + common.random.i64(RETRY_DELAY);
    }

    pub(super) fn ask_for_opinions(&mut self, common: &mut Common) {
        let Some(down_since) = self.primary.down_since else { return };
        let (now, primary) = (common.now, common.announced(&self.primary.address));
        let standing_in = self.failover.as_ref().filter(|failover| failover.step == Step::Electing).map(|it| it.epoch);
        // It cannot win without its own vote, and those of the others would be lost to any that can.
        let standing_in = standing_in.filter(|_| self.vote.is_saved);
        let candidate = if standing_in.is_some() { common.id.clone() } else { "*".into() };
        let period = if now - down_since < EAGER_TIME { TICK_PERIOD } else { ASK_PERIOD };
        for index in 1 + self.replicas.len()..=self.replicas.len() + self.sentinels.len() {
            let Node { commands, opinion, .. } = self.node_mut(index);
            let is_due = opinion.asked_at.is_none_or(|then| now - then >= period)
                || standing_in.is_some_and(|epoch| epoch != opinion.asked_epoch);
            if is_due && commands.is_free_for(Topic::Opinion) {
                (opinion.asked_at, opinion.asked_epoch) = (Some(now), standing_in.unwrap_or(0));
                let (port, epoch) = (primary.port.to_string(), standing_in.unwrap_or(common.epoch).to_string());
                let words = ["SENTINEL", "is-master-down-by-addr", &primary.host, &port, &epoch, &candidate];
                self.send(index, Topic::Opinion, &words, common);
            }
        }
    }

    pub(super) fn handle_opinion(&mut self, index: usize, reply: &Value, asked_at: Millis, common: &Common) {
        let [Value::Integer(is_down), Value::Text(leader), Value::Integer(epoch)] = reply.items() else { return };
        // An answer about an earlier outage says nothing of this one.
        let is_current = self.primary.down_since.is_some_and(|since| since <= asked_at);
        let opinion = &mut self.node_mut(index).opinion;
        opinion.said_down_at = (*is_down == 1 && is_current).then_some(common.now);
        if let Some(leader) = str::from_utf8(leader).ok().filter(|leader| super::report::is_id(leader)) {
            opinion.vote = Some((leader.into(), *epoch as Epoch));
        }
    }

    pub(super) fn judge_primary(&mut self, common: &mut Common) {
        let agrees = |node: &&Node| {
            let said_at = node.opinion.said_down_at.filter(|then| common.now - then <= OPINION_LIFE);
            said_at >= self.primary.down_since
        };
        let count = self.primary.down_since.map_or(0, |_| 1 + self.sentinels.iter().filter(agrees).count());
        match (count >= self.options.quorum, self.agreed_down_since) {
            (true, None) => {
                self.agreed_down_since = Some(common.now);
                self.warn_with("+odown", &self.primary, &format!(" #quorum {count}/{}", self.options.quorum), common);
                let rank = self.sentinels.iter().filter(|node| node.is_usable() && node.run_id < common.id).count();
                self.next_try_at = self.next_try_at.max(common.now + rank as Millis * STANDING_GAP);
            }
            (false, Some(_)) => {
                self.agreed_down_since = None;
                self.warn("-odown", &self.primary, common);
            }
            _ => {}
        }
    }

    /// One that could not win, or would have nobody to promote, would only hold the others' votes.
    pub(super) fn consider_standing(&mut self, common: &mut Common) {
        if self.agreed_down_since.is_none()
            || self.failover.is_some()
            || common.now < self.next_try_at
            || common.is_unsaved
        {
            return;
        }
        if self.best_replica(common).is_none() {
            self.warn("-failover-abort-no-good-slave", &self.primary, common);
            self.next_try_at = common.now + ELECTION_TIME_MAX.min(self.options.failover_timeout);
        } else if self.usable_sentinel_count() >= self.votes_needed() {
            self.begin_failover(common);
        }
    }

    pub(super) fn begin_failover(&mut self, common: &mut Common) {
        common.reach_epoch(common.epoch + 1);
        self.warn("+try-failover", &self.primary, common);
        self.give_vote(common.id.clone(), common);
        self.failover = Some(Failover { epoch: common.epoch, step: Step::Electing, since: common.now });
    }

    /// Returns whether this sentinel has won.
    pub(super) fn count_votes(&mut self, epoch: Epoch, since: Millis, common: &mut Common) -> bool {
        let vote_of = |node: &Node| node.opinion.vote.clone().filter(|(_, given_in)| *given_in >= epoch);
        let mut votes: Vec<_> = self.sentinels.iter().filter_map(vote_of).collect();
        votes.extend(self.vote.is_saved.then(|| (common.id.clone(), epoch)));
        let count = |vote: &(String, Epoch)| votes.iter().filter(|other| *other == vote).count();
        let own_count = count(&(common.id.clone(), epoch));
        if own_count >= self.votes_needed() && self.vote.is_saved && self.agreed_down_since.is_some() {
            return true;
        }
        let is_undecided = |node: &&Node| node.down_since.is_none() && vote_of(node).is_none();
        let undecided = self.sentinels.iter().filter(is_undecided).count() + usize::from(!self.vote.is_saved);
        let is_over = own_count + undecided < self.votes_needed()
            || self.agreed_down_since.is_none()
            || common.now - since > ELECTION_TIME_MAX.min(self.options.failover_timeout);
        if is_over {
            let has_winner = votes.iter().any(|vote| vote.0 != common.id && count(vote) >= self.votes_needed());
            self.abort_failover("-failover-abort-not-elected", common);
            if has_winner {
                self.leave_it_to_another(common);
            }
        }
        false
    }
}
