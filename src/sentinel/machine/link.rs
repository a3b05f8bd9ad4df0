//! One connection to a server or a sentinel, and the requests that await their replies on it.

use super::{Action, Common, Millis};
use crate::config::Endpoint;
use std::collections::VecDeque;
use std::net::IpAddr;

const RETRY_DELAY_MAX: Millis = 1000;

/// Each attempt to connect has its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub(super) group: u64,
    serial: u64,
}

/// What a reply will be about.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Topic {
    Nothing,
    Auth,
    Ping,
    Info,
    Hello,
    Opinion,
    Handover,
    Reconfiguration,
}

#[derive(Default)]
pub struct Link {
    pub id: Option<LinkId>,
    /// Set once it is connected.
    pub local_host: Option<String>,
    /// When it last brought anything, or was begun.
    pub heard_at: Millis,
    /// With the time that each was sent.
    pub pending: VecDeque<(Topic, Millis)>,
    retry_at: Option<Millis>,
    retry_delay: Millis,
}

impl Link {
    pub fn is_up(&self) -> bool {
        self.local_host.is_some()
    }

    pub fn is_free_for(&self, topic: Topic) -> bool {
        self.is_up() && self.pending.iter().all(|(awaited, _)| *awaited != topic)
    }

    /// Connects when that is due, and starts over if nothing has come for `patience` though it should have.
    pub fn keep_up(&mut self, group: u64, address: &Endpoint, is_owed: bool, patience: Millis, common: &mut Common) {
        let silent_since = self.pending.front().map(|(_, sent_at)| self.heard_at.max(*sent_at));
        let silent_since = silent_since.or((is_owed || !self.is_up()).then_some(self.heard_at));
        if self.id.is_some() && silent_since.is_some_and(|then| common.now - then > patience) {
            self.close(common);
        }
        if self.id.is_none() && self.retry_at <= Some(common.now) {
            // What a name meant last is tried meanwhile, so that a slow lookup holds up no link.
            if address.host.parse::<IpAddr>().is_err() {
                common.actions.push(Action::Resolve(address.host.clone()));
            }
            let Some(ip) = common.names.ip_of(&address.host) else { return self.back_off(common.now) };
            let id = LinkId { group, serial: common.serial() };
            (self.id, self.heard_at) = (Some(id), common.now);
            common.actions.push(Action::Connect(id, (ip, address.port).into()));
        }
    }

    pub fn send(&mut self, topic: Topic, words: Vec<Vec<u8>>, common: &mut Common) {
        if let Some(id) = self.id.filter(|_| self.is_up()) {
            self.pending.push_back((topic, common.now));
            common.actions.push(Action::Send(id, words));
        }
    }

    /// It has brought what it is for, so a loss after this is no reason to wait.
    pub fn note_success(&mut self) {
        self.retry_delay = 0;
    }

    pub fn close(&mut self, common: &mut Common) {
        let Some(id) = self.id else { return };
        common.actions.push(Action::Close(id));
        self.back_off(common.now);
    }

    fn back_off(&mut self, now: Millis) {
        let (retry_at, next_delay) = (Some(now + self.retry_delay), self.retry_delay + super::TICK_PERIOD);
        *self = Self { retry_at, retry_delay: next_delay.min(RETRY_DELAY_MAX), ..Self::default() };
    }
}
