//! A primary, its replicas, and the other sentinels that watch them.

use super::election::Vote;
use super::failover::Failover;
use super::node::{Kind, Node, Opinion, Repointing};
use super::{Action, Common, Epoch, Millis};
use crate::config::Endpoint;
use crate::sentinel::settings::Options;

/// Of replicas, and of sentinels. Whoever can publish on a server can name more.
pub const NODES_MAX: usize = 1024;

pub struct Group {
    pub(super) id: u64,
    pub name: String,
    pub options: Options,
    pub primary: Node,
    pub replicas: Vec<Node>,
    pub sentinels: Vec<Node>,
    /// Of the failover that chose this primary.
    pub config_epoch: Epoch,
    /// Since when a quorum has agreed that the primary is down.
    pub agreed_down_since: Option<Millis>,
    pub(super) vote: Vote,
    /// This sentinel stands for no election before then.
    pub(super) next_try_at: Millis,
    pub(super) failover: Option<Failover>,
}

impl Group {
    pub(super) fn new(id: u64, name: String, primary: Endpoint, options: Options, now: Millis) -> Self {
        Self {
            id,
            name,
            options,
            primary: Node::new(Kind::Primary, primary, String::new(), now),
            replicas: Vec::new(),
            sentinels: Vec::new(),
            config_epoch: 0,
            agreed_down_since: None,
            vote: Vote::default(),
            next_try_at: now,
            failover: None,
        }
    }

    /// Does all that is due.
    pub(super) fn advance(&mut self, common: &mut Common) {
        if common.tilted_at.is_none() {
            self.judge_nodes(common);
            self.judge_primary(common);
            self.consider_standing(common);
            while self.advance_failover(common) {}
            self.ask_for_opinions(common);
        }
        self.probe(common);
    }

    /// Forgets what it has found out, to find it out anew.
    pub fn reset(&mut self, common: &mut Common) {
        self.hang_up(common);
        let group =
            Self::new(self.id, self.name.clone(), self.primary.address.clone(), self.options.clone(), common.now);
        *self = Self { config_epoch: self.config_epoch, vote: std::mem::take(&mut self.vote), ..group };
        common.is_unsaved = true;
        self.warn("+reset-master", &self.primary, common);
    }

    /// The links are made again, with the passwords that are set then.
    pub fn hang_up(&mut self, common: &mut Common) {
        self.nodes_mut().for_each(|node| node.hang_up(common));
    }

    pub(super) fn nodes_mut(&mut self) -> impl Iterator<Item = &mut Node> {
        [&mut self.primary].into_iter().chain(&mut self.replicas).chain(&mut self.sentinels)
    }

    /// In the order of `nodes_mut`.
    pub(super) fn node(&self, index: usize) -> &Node {
        [&self.primary].into_iter().chain(&self.replicas).chain(&self.sentinels).nth(index).expect("a node's index")
    }

    pub(super) fn node_mut(&mut self, index: usize) -> &mut Node {
        self.nodes_mut().nth(index).expect("a node's index")
    }

    pub(super) fn replica_at(&self, address: &Endpoint, common: &Common) -> Option<usize> {
        self.replicas.iter().position(|replica| common.names.are_same(&replica.address, address))
    }

    /// Returns whether it is new.
    pub(super) fn add_replica(&mut self, address: Endpoint, common: &mut Common) -> bool {
        let is_new = self.replica_at(&address, common).is_none()
            && !common.names.are_same(&address, &self.primary.address)
            && self.replicas.len() < NODES_MAX;
        if is_new {
            self.replicas.push(Node::new(Kind::Replica, address, String::new(), common.now));
            common.is_unsaved = true;
        }
        is_new
    }

    /// Makes `address` the primary, and the old one a replica. `role` is this sentinel's part in that.
    pub(super) fn switch_to(&mut self, address: Endpoint, epoch: Epoch, role: &str, common: &mut Common) {
        let known = self.replica_at(&address, common).map(|index| self.replicas.remove(index));
        let new = known.unwrap_or_else(|| Node::new(Kind::Primary, address, String::new(), common.now));
        let [from, to] = [&self.primary.address, &new.address].map(|address| common.announced(address));
        let old = std::mem::replace(&mut self.primary, Node { kind: Kind::Primary, ..new });
        self.replicas.push(Node { kind: Kind::Replica, ..old });
        (self.config_epoch, self.agreed_down_since, self.failover) = (epoch, None, None);
        (self.next_try_at, common.is_unsaved) = (common.now, true);
        for node in self.nodes_mut() {
            (node.greeted_at, node.info_asked_at, node.role_since) = (None, None, common.now);
            (node.misplaced_since, node.has_followed) = (None, false);
            (node.repointing, node.opinion) = (Repointing::Done, Opinion::default());
        }
        let places = [from.host, from.port.to_string(), to.host, to.port.to_string()];
        self.warn_text("+switch-master", format!("{} {}", self.name, places.join(" ")), common);
        self.notice("+slave", self.replicas.last().expect("just added"), common);
        if !self.options.client_reconfig_script.is_empty() {
            let words = [&self.name, role, "start"].map(String::from).into_iter().chain(places).map(Vec::from);
            let script = self.options.client_reconfig_script.clone();
            common.actions.push(Action::Run([script].into_iter().chain(words).collect()));
        }
    }

    pub(super) fn notice(&self, channel: &'static str, node: &Node, common: &mut Common) {
        common.announce(channel, self.describe(node, common), false);
    }

    pub(super) fn warn(&self, channel: &'static str, node: &Node, common: &mut Common) {
        self.warn_with(channel, node, "", common);
    }

    pub fn warn_with(&self, channel: &'static str, node: &Node, details: &str, common: &mut Common) {
        self.warn_text(channel, self.describe(node, common) + details, common);
    }

    /// A warning also goes to the notification script.
    pub(super) fn warn_text(&self, channel: &'static str, text: String, common: &mut Common) {
        let script = &self.options.notification_script;
        if !script.is_empty() {
            common.actions.push(Action::Run(vec![script.clone(), channel.into(), text.clone().into()]));
        }
        common.announce(channel, text, true);
    }

    /// As events name it.
    pub(super) fn describe(&self, node: &Node, common: &Common) -> String {
        let [primary, own] = [&self.primary, node].map(|node| common.announced(&node.address));
        let group = format!("{} {} {}", self.name, primary.host, primary.port);
        match node.kind {
            Kind::Primary => format!("master {group}"),
            kind => format!("{} {} {} {} @ {group}", kind.name(), node.name(), own.host, own.port),
        }
    }
}
