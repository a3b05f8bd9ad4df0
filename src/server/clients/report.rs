//! What CLIENT LIST says of a connection.

use super::ConnectionId;
use super::session::Labels;
use super::subscriber::SubscriptionCounts;
use crate::keyspace::DbIndex;
use crate::resp::Protocol;
use crate::runtime::NetAddress;
use std::fmt;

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
        let Activity { is_blocked, queued, subscriptions: [plain, patterns, sharded] } = self.activity;
        let (role, user) = match self.kind {
            ClientKind::Normal => (None, "default"),
            ClientKind::Subscriber => (Some('P'), "default"),
            ClientKind::Replica => (Some('S'), "default"),
            ClientKind::Primary => (Some('M'), "(superuser)"),
        };
        let flags: String = [role, queued.map(|_| 'x'), is_blocked.then_some('b')].into_iter().flatten().collect();
        let flags = if flags.is_empty() { "N" } else { &flags };
        let (queued, queued_bytes) = queued.map_or((-1, 0), |(count, bytes)| (count as i64, bytes));
        write!(
            formatter,
            "id={client} addr={peer} laddr={local} fd={descriptor} name={} age={age_seconds} idle={idle_seconds} \
             flags={flags} db={db} sub={plain} psub={patterns} ssub={sharded} multi={queued} qbuf={input_bytes} \
             qbuf-free=0 argv-mem=0 multi-mem={queued_bytes} \
             rbs=0 rbp=0 obl=0 oll=0 omem={output_bytes} tot-mem={} events={} cmd={last_command} user={user} redir=-1 \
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
