//! A server or another sentinel, as this one sees it.

use super::link::{Link, LinkId};
use super::report::{PRIORITY_BY_DEFAULT, Report, Role};
use super::{Common, Epoch, Millis};
use crate::config::Endpoint;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Primary,
    Replica,
    Sentinel,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Primary => "master",
            Self::Replica => "slave",
            Self::Sentinel => "sentinel",
        }
    }
}

/// How far a replica is on its way to a new primary.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repointing {
    Due,
    Sent { at: Millis },
    Syncing,
    Done,
}

/// What another sentinel last said about the primary.
#[derive(Default)]
pub struct Opinion {
    pub asked_at: Option<Millis>,
    pub said_down_at: Option<Millis>,
    pub vote: Option<(String, Epoch)>,
    /// Of the last request for its vote.
    pub asked_epoch: Epoch,
}

pub struct Node {
    pub kind: Kind,
    /// The port is zero for a sentinel whose address another has taken.
    pub address: Endpoint,
    /// Empty for a server that has not reported yet.
    pub run_id: String,
    pub(super) commands: Link,
    /// These two are for a server. Hellos are published on a link of their own, since a pause of writes holds
    /// them up, and would hold up the PINGs behind them.
    pub(super) greetings: Link,
    pub(super) subscription: Link,
    pub added_at: Millis,
    /// Since when it has owed a sign of life.
    pub suspect_since: Option<Millis>,
    pub down_since: Option<Millis>,
    pub alive_at: Option<Millis>,
    pub answered_at: Option<Millis>,
    /// It has restarted, and has not answered PONG since.
    pub(super) rebooted_at: Option<Millis>,
    pub(super) pinged_at: Option<Millis>,
    pub(super) greeted_at: Option<Millis>,
    pub(super) info_asked_at: Option<Millis>,
    pub report: Option<Report>,
    /// When that was asked for, so it is no older.
    pub reported_at: Millis,
    pub info: String,
    pub role_since: Millis,
    /// The last that it reported. A primary reports none.
    pub priority: i64,
    /// This run of it has been seen to follow the group's primary.
    pub(super) has_followed: bool,
    /// It restarted as a primary, so it may have lost its data.
    pub(super) is_astray: bool,
    /// It was sent a FAILOVER that has been given up, and may still have its writes paused.
    pub(super) is_owed_abort: bool,
    /// Since when it has reported another role or primary than it should have.
    pub(super) misplaced_since: Option<Millis>,
    pub(super) repointing: Repointing,
    pub hello_heard_at: Millis,
    pub opinion: Opinion,
    /// So that the log has it once.
    pub(super) last_complaint: String,
}

impl Node {
    pub fn new(kind: Kind, address: Endpoint, run_id: String, now: Millis) -> Self {
        Self {
            kind,
            address,
            run_id,
            commands: Link::default(),
            greetings: Link::default(),
            subscription: Link::default(),
            added_at: now,
            suspect_since: Some(now),
            down_since: None,
            alive_at: None,
            answered_at: None,
            rebooted_at: None,
            pinged_at: None,
            greeted_at: None,
            info_asked_at: None,
            report: None,
            reported_at: now,
            info: String::new(),
            role_since: now,
            priority: PRIORITY_BY_DEFAULT,
            has_followed: false,
            is_astray: false,
            is_owed_abort: false,
            misplaced_since: None,
            repointing: Repointing::Done,
            hello_heard_at: now,
            opinion: Opinion::default(),
            last_complaint: String::new(),
        }
    }

    pub fn name(&self) -> String {
        match (self.kind, &self.address) {
            (Kind::Sentinel, _) => self.run_id.clone(),
            (_, Endpoint { host, port }) if host.contains(':') => format!("[{host}]:{port}"),
            (_, address) => address.to_string(),
        }
    }

    pub fn is_connected(&self) -> bool {
        self.commands.is_up()
    }

    pub fn is_usable(&self) -> bool {
        self.is_connected() && self.down_since.is_none()
    }

    pub fn pending_count(&self) -> usize {
        self.commands.pending.len()
    }

    pub fn reports_primary_role(&self) -> bool {
        self.report.as_ref().is_some_and(|report| report.primary().is_none())
    }

    /// Clients are told of it, unless it has `replica-announced no`.
    pub fn is_announced(&self) -> bool {
        !matches!(self.report, Some(Report { role: Role::Replica { is_announced: false, .. }, .. }))
    }

    pub fn followed(&self) -> Option<&Endpoint> {
        self.report.as_ref()?.primary()
    }

    pub(super) fn follows(&self, primary: &Endpoint, common: &Common) -> bool {
        self.followed().is_some_and(|followed| common.names.are_same(followed, primary))
    }

    pub(super) fn link(&mut self, id: LinkId) -> Option<&mut Link> {
        self.links().into_iter().find(|link| link.id == Some(id))
    }

    pub(super) fn link_for_hellos(&mut self) -> &mut Link {
        if self.kind == Kind::Sentinel { &mut self.commands } else { &mut self.greetings }
    }

    pub(super) fn hang_up(&mut self, common: &mut Common) {
        self.links().into_iter().for_each(|link| link.close(common));
    }

    fn links(&mut self) -> [&mut Link; 3] {
        [&mut self.commands, &mut self.greetings, &mut self.subscription]
    }
}
