//! PING, AUTH, REPLCONF and PSYNC, one after the other.

use super::LinkError;
use crate::config::Config;
use crate::replication::primary::REFUSAL;
use crate::replication::{Position, ReplicationId};
use crate::resp::{encode_command, parse_integer};
use std::collections::VecDeque;

#[derive(Clone, Copy)]
enum Request {
    Ping,
    Auth,
    Replconf,
    Psync,
}

pub enum Progress {
    Send(Vec<u8>),
    Continue(Option<ReplicationId>),
    FullResync(Position),
    /// The primary has no PSYNC. A snapshot answers this request.
    Sync(Vec<u8>),
}

pub struct Handshake {
    unanswered: Request,
    unsent: VecDeque<(Request, Vec<u8>)>,
    can_continue: bool,
    is_failover: bool,
}

impl Handshake {
    /// Also returns the first request. In a failover, PSYNC also tells the other server to take over.
    pub fn begin(config: &Config, resume: Option<Position>, is_failover: bool) -> (Self, Vec<u8>) {
        let mut unsent = VecDeque::new();
        match (&config.masteruser[..], &config.masterauth[..]) {
            (_, []) => {}
            ([], password) => unsent.push_back((Request::Auth, encode_command(&[b"AUTH", password]))),
            (user, password) => unsent.push_back((Request::Auth, encode_command(&[b"AUTH", user, password]))),
        }
        let (id, next_byte) =
            resume.map_or(("?".into(), "-1".into()), |at| (at.id.to_string(), (at.offset + 1).to_string()));
        let port = if config.replica_announce_port == 0 { config.peer_port() } else { config.replica_announce_port };
        unsent.push_back((Request::Replconf, encode_command(&["REPLCONF", "listening-port", &port.to_string()])));
        if !config.replica_announce_ip.is_empty() {
            unsent.push_back((
                Request::Replconf,
                encode_command(&["REPLCONF", "ip-address", &config.replica_announce_ip]),
            ));
        }
        unsent.extend([
            (Request::Replconf, encode_command(&["REPLCONF", "capa", "eof", "capa", "psync2", "capa", "tributary"])),
            // Valkey sends hash field deadlines only to a replica that says it is version 9.
            (Request::Replconf, encode_command(&["REPLCONF", "version", "9.0.0"])),
            (Request::Psync, encode_command(&["PSYNC", &id, &next_byte, "FAILOVER"][..3 + usize::from(is_failover)])),
        ]);
        (
            Self { unanswered: Request::Ping, unsent, can_continue: resume.is_some(), is_failover },
            encode_command(&["PING"]),
        )
    }

    pub fn handle_reply(&mut self, reply: &[u8]) -> Result<Progress, LinkError> {
        let starts_with_any = |prefixes: &[&str]| prefixes.iter().any(|prefix| reply.starts_with(prefix.as_bytes()));
        match self.unanswered {
            // A primary that wants a password first is alive all the same.
            Request::Ping if starts_with_any(&["+", "-NOAUTH", "-NOPERM", "-ERR operation not permitted"]) => {}
            Request::Ping => return Err(LinkError::refused("PING", reply)),
            Request::Auth if reply.starts_with(b"+") => {}
            Request::Auth => return Err(LinkError::refused("AUTH", reply)),
            // Each option is optional; whatever matters shows in the answer to PSYNC.
            Request::Replconf => {}
            Request::Psync
                if starts_with_any(&["-ERR", "-NOPERM"]) && !starts_with_any(&[REFUSAL]) && !self.is_failover =>
            {
                return Ok(Progress::Sync(encode_command(&["SYNC"])));
            }
            Request::Psync => return self.read_decision(reply).ok_or_else(|| LinkError::refused("PSYNC", reply)),
        }
        let (request, bytes) = self.unsent.pop_front().expect("PSYNC comes last");
        self.unanswered = request;
        Ok(Progress::Send(bytes))
    }

    fn read_decision(&self, reply: &[u8]) -> Option<Progress> {
        match reply.trim_ascii_end().split(|byte| *byte == b' ').collect::<Vec<_>>()[..] {
            [b"+CONTINUE"] if self.can_continue => Some(Progress::Continue(None)),
            [b"+CONTINUE", id] if self.can_continue => Some(Progress::Continue(Some(ReplicationId::parse(id)?))),
            [b"+FULLRESYNC", id, offset, ..] => {
                let (id, offset) = (ReplicationId::parse(id)?, parse_integer(offset)?.try_into().ok()?);
                Some(Progress::FullResync(Position { id, offset }))
            }
            _ => None,
        }
    }
}
