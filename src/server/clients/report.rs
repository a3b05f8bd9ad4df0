//! What CLIENT LIST says of a connection.

use super::ConnectionId;
use super::session::Labels;
use crate::keyspace::DbIndex;
use crate::resp::Protocol;
use std::fmt;
use std::net::SocketAddr;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ClientKind {
    Normal,
    Replica,
    Primary,
}

/// A line of CLIENT LIST.
pub struct ClientReport {
    /// `None` for the link to the primary.
    pub connection: Option<ConnectionId>,
    pub client: u64,
    pub kind: ClientKind,
    pub peer: SocketAddr,
    pub local: SocketAddr,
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
        let (flags, user) = match self.kind {
            ClientKind::Normal => ('N', "default"),
            ClientKind::Replica => ('S', "default"),
            ClientKind::Primary => ('M', "(superuser)"),
        };
        write!(
            formatter,
            "id={client} addr={peer} laddr={local} fd={descriptor} name={} age={age_seconds} idle={idle_seconds} \
             flags={flags} db={db} sub=0 psub=0 ssub=0 multi=-1 qbuf={input_bytes} qbuf-free=0 argv-mem=0 multi-mem=0 \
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
