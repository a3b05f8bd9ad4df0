//! Hellos, by which sentinels find each other and the newest configuration wins.

use super::group::NODES_MAX;
use super::node::{Kind, Node};
use super::report::{address, is_id};
use super::{Action, Common, Epoch, Group, Millis, Sentinel};
use crate::config::Endpoint;
use crate::resp::printable;
use std::cmp::Ordering;

pub const HELLO_CHANNEL: &str = "__sentinel__:hello";
pub const HELLO_PERIOD: Millis = 2000;

struct Hello<'a> {
    sender: Endpoint,
    sender_id: &'a str,
    epoch: Epoch,
    group: &'a str,
    primary: Endpoint,
    config_epoch: Epoch,
}

impl<'a> Hello<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let parts: Vec<_> = str::from_utf8(bytes).ok()?.split(',').collect();
        let [host, port, sender_id, epoch, group, primary_host, primary_port, config_epoch] = parts[..] else {
            return None;
        };
        is_id(sender_id).then_some(Self {
            sender: address(host, port)?,
            sender_id,
            epoch: parse_epoch(epoch)?,
            group,
            primary: address(primary_host, primary_port)?,
            config_epoch: parse_epoch(config_epoch)?,
        })
    }
}

/// Replies carry it as a signed number.
pub fn parse_epoch(text: &str) -> Option<Epoch> {
    text.parse().ok().filter(|epoch| i64::try_from(*epoch).is_ok())
}

impl Sentinel {
    pub fn handle_hello(&mut self, bytes: &[u8]) {
        let Some(hello) = Hello::parse(bytes) else {
            return self.common.actions.push(Action::Warn(format!("Ignoring a malformed hello: {}", printable(bytes))));
        };
        let Some((group, common)) = self.group_mut(hello.group.as_bytes()) else { return };
        if hello.sender_id == common.id {
            return;
        }
        if [&hello.sender, &hello.primary].map(|address| common.can_compare(address)).contains(&false) {
            let warning = format!("Ignoring a hello with a name that is not resolved: {}", printable(bytes));
            return common.actions.push(Action::Warn(warning));
        }
        let Some(sender) = group.note_sender(&hello, common) else { return };
        common.reach_epoch(hello.epoch.max(hello.config_epoch));
        group.note_configuration(&hello, sender, common);
        group.advance(common);
    }
}

impl Group {
    pub(super) fn hello_for(&self, node: &Node, common: &Common) -> String {
        let (settings, primary) = (&common.settings, common.announced(&self.primary.address));
        let local_host = node.commands.local_host.as_ref().expect("it is connected");
        let host = if settings.announce_ip.is_empty() { local_host } else { &settings.announce_ip };
        let port = if settings.announce_port == 0 { settings.port } else { settings.announce_port };
        let (id, epoch, name, config_epoch) = (&common.id, common.epoch, &self.name, self.config_epoch);
        format!("{host},{port},{id},{epoch},{name},{},{},{config_epoch}", primary.host, primary.port)
    }

    /// Returns its place among the sentinels.
    fn note_sender(&mut self, hello: &Hello, common: &mut Common) -> Option<usize> {
        let known = self.sentinels.iter().position(|node| node.run_id == hello.sender_id);
        if let Some(index) = known.filter(|index| common.names.are_same(&self.sentinels[*index].address, &hello.sender))
        {
            self.sentinels[index].hello_heard_at = common.now;
            return known;
        }
        if let Some(index) = known {
            self.sentinels.remove(index).hang_up(common);
            let details = format!(" ip {} port {} for {}", hello.sender.host, hello.sender.port, hello.sender_id);
            common.announce("+sentinel-address-switch", self.describe(&self.primary, common) + &details, false);
        }
        if let Some(index) = self.sentinels.iter().position(|node| common.names.are_same(&node.address, &hello.sender))
        {
            self.notice("+sentinel-invalid-addr", &self.sentinels[index], common);
            let mut node = self.sentinels.remove(index);
            node.hang_up(common);
            // A newcomer takes its place. Otherwise it still counts, or a minority could pass for a majority.
            if known.is_some() {
                (node.address.port, node.suspect_since, node.opinion) = (0, Some(common.now), Default::default());
                self.sentinels.push(node);
            }
        }
        common.is_unsaved = true;
        if self.sentinels.len() == NODES_MAX {
            return None;
        }
        self.sentinels.push(Node::new(Kind::Sentinel, hello.sender.clone(), hello.sender_id.into(), common.now));
        if known.is_none() {
            self.notice("+sentinel", self.sentinels.last()?, common);
        }
        Some(self.sentinels.len() - 1)
    }

    fn note_configuration(&mut self, hello: &Hello, sender: usize, common: &mut Common) {
        let is_newer = match hello.config_epoch.cmp(&self.config_epoch) {
            Ordering::Less => false,
            Ordering::Equal => self.config_epoch > 0 && self.loses_tie_to(&hello.primary, common),
            Ordering::Greater => hello.config_epoch <= common.epoch,
        };
        if !is_newer {
            return;
        }
        if common.names.are_same(&hello.primary, &self.primary.address) {
            (self.config_epoch, common.is_unsaved) = (hello.config_epoch, true);
            if self.failover.as_ref().is_some_and(|failover| failover.epoch < hello.config_epoch) {
                self.abort_failover("-failover-abort-not-elected", common);
            }
        } else {
            self.warn("+config-update-from", &self.sentinels[sender], common);
            self.switch_to(hello.primary.clone(), hello.config_epoch, "observer", common);
        }
    }

    /// A forced failover needs no votes, and so can share an epoch with another. Then the addresses decide.
    fn loses_tie_to(&self, rival: &Endpoint, common: &Common) -> bool {
        let [own, other] = [&self.primary.address, rival].map(|address| common.names.resolved(address));
        let is_sound = |node: &Node| node.is_usable() && node.reports_primary_role();
        self.replica_at(rival, common).is_some_and(|index| is_sound(&self.replicas[index]))
            && (!is_sound(&self.primary) || (own.host, own.port) < (other.host, other.port))
    }
}
