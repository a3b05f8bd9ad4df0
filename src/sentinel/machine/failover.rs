//! The leader's steps: choose a replica, and promote it.

use super::link::Topic;
use super::node::Repointing;
use super::{Action, Common, Epoch, Group, Millis, Node};
use crate::config::Endpoint;
use crate::resp::{Value, printable};
use std::ops::RangeInclusive;

/// How long the choice waits for every replica's last offset.
const REPORT_WAIT: Millis = 1000;
/// Writes are paused for `down-after-milliseconds`, after which Redis's sentinels would take the primary for
/// down, but within these bounds. A stock replica acknowledges only once a second.
const HANDOVER_TIME: RangeInclusive<Millis> = 2000..=10_000;
/// A promotion that has had no effect by then is sent again.
const PROMOTION_WAIT: Millis = 1000;

pub struct Failover {
    pub epoch: Epoch,
    pub step: Step,
    /// When that step began.
    pub since: Millis,
}

/// A replica is named by its place, which holds until the switch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step {
    Electing,
    Choosing {
        is_planned: bool,
    },
    /// The primary has been sent FAILOVER.
    HandingOver {
        target: usize,
        accepted_at: Option<Millis>,
    },
    Promoting {
        target: usize,
        sent_at: Millis,
    },
    Repointing,
}

pub enum Refusal {
    InProgress,
    NoGoodReplica,
    Tilted,
}

impl Group {
    /// SENTINEL FAILOVER, which asks no other sentinel.
    pub fn force_failover(&mut self, common: &mut Common) -> Result<(), Refusal> {
        match self.best_replica(common) {
            _ if self.failover.is_some() => return Err(Refusal::InProgress),
            _ if common.tilted_at.is_some() => return Err(Refusal::Tilted),
            None => return Err(Refusal::NoGoodReplica),
            Some(_) => self.begin_failover(common),
        }
        self.lead(true, common);
        Ok(())
    }

    /// As SENTINEL MASTER names it.
    pub fn failover_state(&self) -> Option<&'static str> {
        self.failover.as_ref().map(|failover| match failover.step {
            Step::Electing => "wait_start",
            Step::Choosing { .. } => "select_slave",
            Step::HandingOver { .. } | Step::Promoting { .. } => "wait_promotion",
            Step::Repointing => "reconf_slaves",
        })
    }

    pub(super) fn promotion_target(&self) -> Option<usize> {
        match self.failover.as_ref()?.step {
            Step::HandingOver { target, .. } | Step::Promoting { target, .. } => Some(target),
            _ => None,
        }
    }

    /// Returns whether it took a step, and so may be able to take another.
    pub(super) fn advance_failover(&mut self, common: &mut Common) -> bool {
        let Some(Failover { epoch, step, since }) = self.failover else { return false };
        let is_late = common.now - since > self.options.failover_timeout;
        match step {
            Step::Electing if self.count_votes(epoch, since, common) => self.lead(false, common),
            Step::Electing => {}
            Step::Choosing { .. } if is_late => self.abort_failover("-failover-abort-slave-timeout", common),
            Step::Choosing { is_planned } => self.choose(is_planned, since, common),
            Step::HandingOver { target, .. } | Step::Promoting { target, .. }
                if self.replicas[target].reports_primary_role() && self.replicas[target].reported_at >= since =>
            {
                self.finish_promotion(target, epoch, step, common)
            }
            Step::HandingOver { accepted_at, .. } => {
                let has_given_up = accepted_at.is_some_and(|then| self.primary.reported_at > then)
                    && self.primary.report.as_ref().is_some_and(|it| it.primary().is_none() && !it.is_handing_over);
                if has_given_up || is_late || self.primary.down_since.is_some() {
                    self.abort_failover("-failover-abort-slave-timeout", common);
                }
            }
            Step::Promoting { target, .. } if is_late || self.replicas[target].down_since.is_some() => {
                self.abort_failover("-failover-abort-slave-timeout", common);
            }
            Step::Promoting { target, sent_at } if self.replicas[target].reported_at - sent_at > PROMOTION_WAIT => {
                self.send_slaveof(target, None, common);
                self.failover = Some(Failover { epoch, step: Step::Promoting { target, sent_at: common.now }, since });
            }
            Step::Promoting { .. } => {}
            Step::Repointing => self.repoint_replicas(is_late, common),
        }
        self.failover.as_ref().is_some_and(|failover| failover.step != step)
    }

    pub(super) fn abort_failover(&mut self, channel: &'static str, common: &mut Common) {
        let Some(failover) = self.failover.take() else { return };
        if matches!(failover.step, Step::HandingOver { .. }) {
            (self.primary.is_owed_abort, self.primary.info_asked_at) = (true, None);
        }
        self.replicas.iter_mut().for_each(|replica| replica.repointing = Repointing::Done);
        self.warn(channel, &self.primary, common);
        self.try_again_soon(common);
    }

    fn enter(&mut self, step: Step, common: &Common) {
        let failover = self.failover.as_mut().expect("one is under way");
        (failover.step, failover.since) = (step, common.now);
    }

    fn lead(&mut self, is_planned: bool, common: &mut Common) {
        self.warn("+elected-leader", &self.primary, common);
        self.warn("+failover-state-select-slave", &self.primary, common);
        self.nodes_mut().for_each(|node| node.info_asked_at = None);
        self.enter(Step::Choosing { is_planned }, common);
    }

    fn choose(&mut self, is_planned: bool, since: Millis, common: &mut Common) {
        let is_awaited = |node: &Node| node.down_since.is_none() && node.reported_at < since;
        if common.now - since < REPORT_WAIT && self.replicas.iter().any(is_awaited) {
            return;
        }
        // A link that was just cut is back in a moment, or else the primary will count as down.
        let needs_primary = is_planned && self.primary.down_since.is_none();
        if needs_primary && (is_awaited(&self.primary) || !self.primary.is_connected()) {
            return;
        }
        if needs_primary && !self.primary.reports_primary_role() {
            return self.abort_failover("-failover-abort-refused", common);
        }
        let Some(target) = self.best_replica(common) else {
            return self.abort_failover("-failover-abort-no-good-slave", common);
        };
        self.warn("+selected-slave", &self.replicas[target], common);
        if needs_primary {
            self.hand_over(target, common);
        } else {
            self.promote(target, common);
        }
    }

    fn hand_over(&mut self, target: usize, common: &mut Common) {
        self.primary.is_owed_abort = false;
        // The primary knows it only by the address that it lists.
        let address = &self.replicas[target].address;
        let mut listed = self.primary.report.iter().flat_map(|report| &report.replicas);
        let Endpoint { host, port } = listed.find(|it| common.names.are_same(it, address)).unwrap_or(address).clone();
        let timeout = self.options.down_after.clamp(*HANDOVER_TIME.start(), *HANDOVER_TIME.end()).to_string();
        self.send(0, Topic::Handover, &["FAILOVER", "TO", &host, &port.to_string(), "TIMEOUT", &timeout], common);
        self.notice("+failover-state-wait-promotion", &self.replicas[target], common);
        self.enter(Step::HandingOver { target, accepted_at: None }, common);
    }

    pub(super) fn handle_handover_reply(&mut self, reply: &Value, common: &mut Common) {
        let Some(Failover { step: Step::HandingOver { target, accepted_at }, .. }) = &mut self.failover else { return };
        let (target, Value::Error(error)) = (*target, reply) else { return *accepted_at = Some(common.now) };
        common.actions.push(Action::Warn(format!(
            "The primary of {} refuses FAILOVER: {}",
            self.name,
            printable(error)
        )));
        // There is no safer way with a server that lacks the command, or denies it to this user.
        if error.starts_with(b"ERR unknown command") || error.starts_with(b"NOPERM") {
            return self.promote(target, common);
        }
        // Another's FAILOVER may be under way, which must not be called off.
        self.enter(Step::Choosing { is_planned: true }, common);
        self.abort_failover("-failover-abort-refused", common);
    }

    fn promote(&mut self, target: usize, common: &mut Common) {
        self.notice("+failover-state-send-slaveof-noone", &self.replicas[target], common);
        self.send_slaveof(target, None, common);
        self.notice("+failover-state-wait-promotion", &self.replicas[target], common);
        self.enter(Step::Promoting { target, sent_at: common.now }, common);
    }

    /// Clients are told at once, and not when the last replica has synced.
    fn finish_promotion(&mut self, target: usize, epoch: Epoch, step: Step, common: &mut Common) {
        if matches!(step, Step::HandingOver { .. }) {
            // Its config file has yet to learn its role.
            self.send_slaveof(target, None, common);
        }
        self.warn("+promoted-slave", &self.replicas[target], common);
        self.switch_to(self.replicas[target].address.clone(), epoch, "leader", common);
        self.warn("+failover-state-reconf-slaves", &self.primary, common);
        self.replicas.iter_mut().for_each(|replica| replica.repointing = Repointing::Due);
        self.failover = Some(Failover { epoch, step: Step::Repointing, since: common.now });
    }
}
