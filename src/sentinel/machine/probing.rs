//! Keeps links to a group's nodes, probes them, and judges which are down.

use super::gossip::{HELLO_CHANNEL, HELLO_PERIOD};
use super::link::{LinkId, Topic};
use super::node::{Kind, Node, Repointing};
use super::{Common, Group, Millis, TICK_PERIOD};

const PING_PERIOD_MAX: Millis = 1000;
pub const INFO_PERIOD: Millis = 10_000;
/// For a node that may soon be promoted or put right.
const URGENT_INFO_PERIOD: Millis = 1000;
/// A link that is silent for this long, and for half of `down-after-milliseconds`, is made anew.
const LINK_PATIENCE_MIN: Millis = 2000;
/// The time that a primary may report to be a replica, which it does during a planned failover.
const WRONG_ROLE_TIME: Millis = 2 * INFO_PERIOD;

/// Makes the time now, if that is at least `period` later.
fn is_due(last: &mut Option<Millis>, period: Millis, now: Millis) -> bool {
    let is_due = last.is_none_or(|last| now - last >= period);
    *last = if is_due { Some(now) } else { *last };
    is_due
}

impl Group {
    pub(super) fn probe(&mut self, common: &mut Common) {
        let (id, now, down_after) = (self.id, common.now, self.options.down_after);
        let is_urgent = self.primary.down_since.is_some() || self.failover.is_some();
        let is_promoting = self.promotion_target().is_some();
        for index in 0..1 + self.replicas.len() + self.sentinels.len() {
            let node = self.node_mut(index);
            if node.address.port == 0 {
                continue;
            }
            node.commands.keep_up(id, &node.address, false, LINK_PATIENCE_MIN.max(down_after / 2), common);
            if node.kind != Kind::Sentinel {
                node.greetings.keep_up(id, &node.address, false, 3 * HELLO_PERIOD, common);
                // This sentinel's own hellos come back on it.
                node.subscription.keep_up(id, &node.address, true, 3 * HELLO_PERIOD, common);
            }
            if !node.is_connected() {
                node.suspect_since.get_or_insert(now);
                continue;
            }
            let info_period = match node.repointing {
                Repointing::Sent { .. } | Repointing::Syncing => TICK_PERIOD,
                _ if is_promoting => TICK_PERIOD,
                _ if is_urgent || node.is_unsettled() => URGENT_INFO_PERIOD,
                _ => INFO_PERIOD,
            };
            let [may_ping, may_ask] = [Topic::Ping, Topic::Info].map(|topic| node.commands.is_free_for(topic));
            let may_greet = node.link_for_hellos().is_free_for(Topic::Hello);
            let wants_ping = may_ping && is_due(&mut node.pinged_at, PING_PERIOD_MAX.min(down_after), now);
            let wants_info =
                may_ask && node.kind != Kind::Sentinel && is_due(&mut node.info_asked_at, info_period, now);
            let wants_hello = may_greet && is_due(&mut node.greeted_at, HELLO_PERIOD, now);
            if wants_ping {
                node.suspect_since.get_or_insert(now);
                self.send(index, Topic::Ping, &["PING"], common);
            }
            if wants_info {
                self.send(index, Topic::Info, &["INFO"], common);
            }
            if wants_hello {
                let hello = self.hello_for(self.node(index), common);
                let words = self.request(self.node(index).kind, &["PUBLISH", HELLO_CHANNEL, &hello]);
                self.node_mut(index).link_for_hellos().send(Topic::Hello, words, common);
            }
        }
    }

    pub(super) fn send(&mut self, index: usize, topic: Topic, words: &[&str], common: &mut Common) {
        let words = self.request(self.node(index).kind, words);
        self.node_mut(index).commands.send(topic, words, common);
    }

    fn request(&self, kind: Kind, words: &[&str]) -> Vec<Vec<u8>> {
        let mut words: Vec<Vec<u8>> = words.iter().map(|word| word.as_bytes().into()).collect();
        if let Some(name) = self.options.renamed.get(&words[0]).filter(|_| kind != Kind::Sentinel) {
            words[0] = name.clone();
        }
        words
    }

    pub(super) fn judge_nodes(&mut self, common: &mut Common) {
        let (now, down_after, reboot_time) = (common.now, self.options.down_after, self.options.reboot_down_after);
        for index in 0..1 + self.replicas.len() + self.sentinels.len() {
            let node = self.node_mut(index);
            let has_lasted = |since: Option<Millis>, time| since.is_some_and(|since| now - since > time);
            let is_unfit = has_lasted(node.followed().map(|_| node.role_since), down_after + WRONG_ROLE_TIME)
                || (reboot_time > 0 && has_lasted(node.rebooted_at, reboot_time));
            let is_down = has_lasted(node.suspect_since, down_after) || (node.kind == Kind::Primary && is_unfit);
            if is_down != node.down_since.is_some() {
                node.down_since = is_down.then_some(now);
                self.warn(if is_down { "+sdown" } else { "-sdown" }, self.node(index), common);
            }
        }
    }

    pub(super) fn handle_connected(&mut self, link: LinkId, local_host: String, common: &mut Common) {
        let Some(index) = self.nodes_mut().position(|node| node.link(link).is_some()) else { return };
        let (kind, is_subscription) = (self.node(index).kind, self.node(index).subscription.id == Some(link));
        let name = format!("sentinel-{}-{}", &common.id[..8], if is_subscription { "pubsub" } else { "cmd" });
        let (user, password) = match kind {
            Kind::Sentinel => common.settings.credentials(),
            _ => (&self.options.auth_user[..], &self.options.auth_pass[..]),
        };
        let mut auth = self.request(kind, &["AUTH"]);
        auth.extend([user, password].into_iter().filter(|word| !word.is_empty()).map(Vec::from));
        let mut opening = Vec::from_iter((!password.is_empty()).then_some((Topic::Auth, auth)));
        opening.push((Topic::Nothing, self.request(kind, &["CLIENT", "SETNAME", &name])));
        opening.extend(is_subscription.then(|| (Topic::Nothing, self.request(kind, &["SUBSCRIBE", HELLO_CHANNEL]))));
        let node = self.node_mut(index);
        if node.commands.id == Some(link) {
            (node.pinged_at, node.info_asked_at, node.opinion.asked_at) = (None, None, None);
        }
        if node.link_for_hellos().id == Some(link) {
            node.greeted_at = None;
        }
        let link = node.link(link).expect("just found");
        link.local_host = Some(local_host);
        opening.into_iter().for_each(|(topic, words)| link.send(topic, words, common));
    }

    pub(super) fn handle_lost(&mut self, link: LinkId, common: &mut Common) {
        self.nodes_mut().filter_map(|node| node.link(link)).for_each(|link| link.close(common));
    }
}

impl Node {
    /// A new primary is watched closely too, so that replicas that come to it are soon known.
    fn is_unsettled(&self) -> bool {
        self.misplaced_since.is_some()
            || self.is_owed_abort
            || self.report.as_ref().is_none_or(|report| report.cut_off_for().is_some())
            || (self.kind == Kind::Primary && self.reported_at - self.role_since < INFO_PERIOD)
    }
}
