//! All that a sentinel decides, without I/O: `handle_*` takes what happened, and `take_actions` says what to do.

mod choice;
mod election;
mod failover;
mod gossip;
mod group;
mod link;
mod names;
mod node;
mod probing;
mod repair;
mod replies;
mod repointing;
mod report;
#[cfg(test)]
mod simulation;
mod stored;

pub use failover::Refusal;
pub use gossip::{HELLO_CHANNEL, parse_epoch};
pub use group::Group;
pub use link::LinkId;
pub use node::{Kind, Node};
pub use report::is_id;

use super::settings::{Options, Settings};
use crate::config::Endpoint;
use crate::resp::Value;
use names::Names;
use std::collections::BTreeMap;
use std::net::SocketAddr;

/// By a clock that never goes back.
pub type Millis = i64;
pub type Epoch = u64;

pub const TICK_PERIOD: Millis = 100;
/// After a pause or a jump of this length, nothing that was measured can be trusted.
const TILT_TRIGGER: Millis = 2000;
const TILT_TIME: Millis = 30_000;
/// So that no one message can use up the epochs.
const EPOCH_STEP_MAX: Epoch = 1 << 32;

pub enum Action {
    Connect(LinkId, SocketAddr),
    Send(LinkId, Vec<Vec<u8>>),
    Close(LinkId),
    Resolve(String),
    /// For the log and for subscribers.
    Announce {
        channel: &'static str,
        text: String,
        is_warning: bool,
    },
    Warn(String),
    /// A program and its arguments.
    Run(Vec<Vec<u8>>),
}

/// What all groups share.
pub struct Common {
    pub id: String,
    pub epoch: Epoch,
    pub settings: Settings,
    pub names: Names,
    pub now: Millis,
    pub tilted_at: Option<Millis>,
    /// The stored lines have changed. Save them before acting, and then call `handle_saved`.
    pub is_unsaved: bool,
    random: fastrand::Rng,
    last_serial: u64,
    actions: Vec<Action>,
}

impl Common {
    /// As clients and other servers are told it.
    pub fn announced(&self, address: &Endpoint) -> Endpoint {
        if self.settings.announce_hostnames { address.clone() } else { self.names.resolved(address) }
    }

    fn announce(&mut self, channel: &'static str, text: String, is_warning: bool) {
        self.actions.push(Action::Announce { channel, text, is_warning });
    }

    fn reach_epoch(&mut self, epoch: Epoch) {
        let epoch = epoch.min(self.epoch + EPOCH_STEP_MAX);
        if epoch > self.epoch {
            (self.epoch, self.is_unsaved) = (epoch, true);
            self.announce("+new-epoch", epoch.to_string(), true);
        }
    }

    /// Whether it can be told apart from other addresses. If not, its name is looked up for the next time.
    fn can_compare(&mut self, address: &Endpoint) -> bool {
        let is_known = self.names.knows(&address.host);
        if !is_known && self.settings.resolve_hostnames {
            self.actions.push(Action::Resolve(address.host.clone()));
        }
        is_known
    }

    fn serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }
}

pub struct Sentinel {
    pub common: Common,
    groups: BTreeMap<u64, Group>,
    /// The calendar's lead over `now`.
    calendar_lead: Millis,
}

impl Sentinel {
    pub fn new(settings: Settings, seed: u64, now: Millis, calendar: Millis) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let common = Common {
            id: (0..40).map(|_| random.digit(16)).collect(),
            epoch: 0,
            settings,
            names: Names::default(),
            now,
            tilted_at: None,
            is_unsaved: true,
            random,
            last_serial: 0,
            actions: Vec::new(),
        };
        Self { common, groups: BTreeMap::new(), calendar_lead: calendar - now }
    }

    pub fn groups(&self) -> impl ExactSizeIterator<Item = &Group> {
        self.groups.values()
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.groups().find(|group| group.name.as_bytes() == name)
    }

    pub fn group_mut(&mut self, name: &[u8]) -> Option<(&mut Group, &mut Common)> {
        self.groups.values_mut().find(|group| group.name.as_bytes() == name).map(|group| (group, &mut self.common))
    }

    /// No group has that name yet.
    pub fn monitor(&mut self, name: String, primary: Endpoint, options: Options) {
        let (id, common) = (self.common.serial(), &mut self.common);
        let group = Group::new(id, name, primary, options, common.now);
        group.warn_with("+monitor", &group.primary, &format!(" quorum {}", group.options.quorum), common);
        common.is_unsaved = true;
        self.groups.insert(id, group);
    }

    /// Returns whether there was such a group.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        let Some(mut group) = self.group(name).map(|group| group.id).and_then(|id| self.groups.remove(&id)) else {
            return false;
        };
        group.warn("-monitor", &group.primary, &mut self.common);
        group.hang_up(&mut self.common);
        self.common.is_unsaved = true;
        true
    }

    /// Returns how many groups have such a name.
    pub fn reset(&mut self, is_meant: impl Fn(&str) -> bool) -> usize {
        self.groups.values_mut().filter(|group| is_meant(&group.name)).map(|it| it.reset(&mut self.common)).count()
    }

    /// Fails, with a host's name, if names are turned off and that one has no address to go by.
    pub fn reconfigure(&mut self, settings: Settings) -> Result<(), String> {
        if !settings.resolve_hostnames {
            let (names, nodes) = (&mut self.common.names, self.groups.values_mut().flat_map(Group::nodes_mut));
            let mut addresses: Vec<_> = nodes.map(|node| &mut node.address).collect();
            addresses.iter().find(|address| !names.knows(&address.host)).map_or(Ok(()), |it| Err(it.host.clone()))?;
            addresses.iter_mut().for_each(|address| **address = names.resolved(address));
            *names = Names::default();
        }
        if settings.credentials() != self.common.settings.credentials() {
            let sentinels = self.groups.values_mut().flat_map(|group| &mut group.sentinels);
            sentinels.for_each(|node| node.hang_up(&mut self.common));
        }
        (self.common.settings, self.common.is_unsaved) = (settings, true);
        Ok(())
    }

    /// Call first whenever time may have passed, and at least once a tick.
    pub fn handle_time(&mut self, now: Millis, calendar: Millis) {
        let common = &mut self.common;
        let pause = now - std::mem::replace(&mut common.now, now);
        let jump = calendar - now - std::mem::replace(&mut self.calendar_lead, calendar - now);
        if pause > TILT_TRIGGER || jump.abs() > TILT_TRIGGER {
            common.tilted_at = Some(now);
            common.announce("+tilt", "#tilt mode entered".into(), true);
            self.groups.values_mut().for_each(|group| group.abort_failover("-failover-abort-tilt", common));
        } else if common.tilted_at.take_if(|then| now - *then >= TILT_TIME).is_some() {
            common.announce("-tilt", "#tilt mode exited".into(), true);
        }
    }

    pub fn tick(&mut self) {
        self.groups.values_mut().for_each(|group| group.advance(&mut self.common));
    }

    pub fn handle_saved(&mut self) {
        self.common.is_unsaved = false;
        self.groups.values_mut().for_each(|group| group.vote.is_saved = true);
        self.tick();
    }

    /// `local_host` is this end's address.
    pub fn handle_connected(&mut self, link: LinkId, local_host: String) {
        self.with_owner(link, |group, common| group.handle_connected(link, local_host, common));
    }

    /// It has ended, or could not be made.
    pub fn handle_lost(&mut self, link: LinkId) {
        self.with_owner(link, |group, common| group.handle_lost(link, common));
    }

    pub fn handle_reply(&mut self, link: LinkId, reply: Value) {
        let hello = self.with_owner(link, |group, common| group.handle_reply(link, reply, common));
        hello.flatten().inspect(|hello| self.handle_hello(hello));
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        std::mem::take(&mut self.common.actions)
    }

    fn with_owner<T>(&mut self, link: LinkId, handle: impl FnOnce(&mut Group, &mut Common) -> T) -> Option<T> {
        let group = self.groups.get_mut(&link.group)?;
        let outcome = handle(group, &mut self.common);
        group.advance(&mut self.common);
        Some(outcome)
    }
}
