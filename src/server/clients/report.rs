//! What CLIENT LIST says of a connection.

use super::ConnectionId;
use super::connection::Connection;
use super::session::Labels;
use super::subscriber::SubscriptionCounts;
use super::tracking::Scope;
use crate::acl::User;
use crate::keyspace::DbIndex;
use crate::resp::Protocol;
use crate::runtime::NetAddress;
use std::fmt;
use std::sync::Arc;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientKind {
    Normal,
    Subscriber,
    Replica,
    Primary,
}

#[derive(Default)]
pub struct Activity {
    pub is_blocked: bool,
    /// Within MULTI: how many commands, and their bytes.
    pub queued: Option<(usize, usize)>,
    pub subscriptions: SubscriptionCounts,
    /// `None` for the link to the primary.
    pub user: Option<Arc<User>>,
    pub is_monitor: bool,
    /// The letters of its settings.
    pub flags: String,
    /// Set if it tracks keys: the connection that gets its invalidations, or zero.
    pub redirect: Option<u64>,
}

/// A line of CLIENT LIST.
pub struct ClientReport {
    /// `None` for the link to the primary.
    pub connection: Option<ConnectionId>,
    pub client: u64,
    pub kind: ClientKind,
    pub activity: Activity,
    pub peer: NetAddress,
    pub local: NetAddress,
    pub descriptor: i32,
    pub age_seconds: u64,
    pub idle_seconds: u64,
    pub db: DbIndex,
    pub input_bytes: usize,
    pub output_bytes: usize,
    pub last_command: &'static str,
    pub protocol: Protocol,
    pub labels: Labels,
}

impl Activity {
    pub(super) fn of(connection: &Connection) -> Self {
        let (session, queue, tracking) = (&connection.session, &connection.queue, connection.session.tracking.as_ref());
        let flags = [
            ('t', tracking.is_some()),
            ('R', tracking.is_some_and(|tracking| tracking.is_broken)),
            ('B', tracking.is_some_and(|tracking| tracking.scope == Scope::Broadcast)),
            ('e', session.is_unevictable),
            ('T', session.is_discreet),
        ];
        Self {
            is_blocked: connection.is_blocked(),
            queued: queue.is_open.then(|| (queue.len(), queue.wire.len())),
            subscriptions: session.subscriptions,
            user: Some(Arc::clone(&session.login.user)),
            is_monitor: session.is_monitor,
            flags: flags.into_iter().filter(|(_, is_set)| *is_set).map(|(letter, _)| letter).collect(),
            redirect: tracking.map(|tracking| tracking.redirect.map_or(0, |id| id.client)),
        }
    }
}

impl fmt::Display for ClientReport {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            client,
            peer,
            local,
            descriptor,
            age_seconds,
            idle_seconds,
            db,
            input_bytes,
            output_bytes,
            last_command,
            labels,
            ..
        } = self;
        let Activity { is_blocked, queued, subscriptions: [plain, patterns, sharded], is_monitor, .. } = self.activity;
        let role = match self.kind {
            _ if is_monitor => Some('O'),
            ClientKind::Normal => None,
            ClientKind::Subscriber => Some('P'),
            ClientKind::Replica => Some('S'),
            ClientKind::Primary => Some('M'),
        };
        let user =
            self.activity.user.as_ref().map_or("(superuser)".into(), |user| user.name.escape_ascii().to_string());
        let redirect = self.activity.redirect.map_or(-1, |id| id as i64);
        let states = [role, queued.map(|_| 'x'), is_blocked.then_some('b')].into_iter().flatten();
        let flags: String = states.chain(self.activity.flags.chars()).collect();
        let flags = if flags.is_empty() { "N" } else { &flags };
        let (queued, queued_bytes) = queued.map_or((-1, 0), |(count, bytes)| (count as i64, bytes));
        write!(
            formatter,
            "id={client} addr={peer} laddr={local} fd={descriptor} name={} age={age_seconds} idle={idle_seconds} \
             flags={flags} db={db} sub={plain} psub={patterns} ssub={sharded} multi={queued} qbuf={input_bytes} \
             qbuf-free=0 argv-mem=0 multi-mem={queued_bytes} \
             rbs=0 rbp=0 obl=0 oll=0 omem={output_bytes} tot-mem={} events={} cmd={last_command} user={user} redir={redirect} \
             resp={} lib-name={} lib-ver={} shard={}",
            labels.name,
            input_bytes + output_bytes,
            if *output_bytes > 0 { "rw" } else { "r" },
            self.protocol as u8,
            labels.library,
            labels.library_version,
            self.connection.map_or(crate::engine::CONTROL, |id| id.core).0,
        )
    }
}
