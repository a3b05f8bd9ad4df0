//! The commands that a sentinel shares with a server: logging in, subscribing, INFO.

use super::daemon::Daemon;
use super::machine::HELLO_CHANNEL;
use crate::acl::Users;
use crate::commands::{Error, Outcome, unknown_command};
use crate::resp::{Args, Protocol, Reply};
use crate::runtime::NetAddress;
use crate::server::login::{self, Handshake, Login};
use std::collections::BTreeSet;

pub struct Session {
    id: u64,
    peer: NetAddress,
    name: String,
    pub protocol: Protocol,
    pub login: Login,
    pub is_closing: bool,
    pub channels: BTreeSet<Vec<u8>>,
    pub patterns: BTreeSet<Vec<u8>>,
}

impl Session {
    pub fn new(id: u64, peer: NetAddress, users: &Users) -> Self {
        Self {
            id,
            peer,
            name: String::new(),
            protocol: Protocol::Resp2,
            login: Login::new(users),
            is_closing: false,
            channels: BTreeSet::new(),
            patterns: BTreeSet::new(),
        }
    }

    pub fn is_subscriber(&self) -> bool {
        !self.channels.is_empty() || !self.patterns.is_empty()
    }

    fn hello(&mut self, args: Args, users: &Users, reply: &mut Reply) -> Outcome {
        let Handshake { protocol, name } = Handshake::read(args, &mut self.login, users)?;
        (self.protocol, self.name) = (protocol.unwrap_or(self.protocol), name.unwrap_or(self.name.clone()));
        reply.switch_to(self.protocol);
        reply.map(6);
        reply.named("server").bulk("redis");
        reply.named("version").bulk(crate::REDIS_VERSION);
        reply.named("proto").integer(self.protocol as u8);
        reply.named("id").integer(self.id);
        reply.named("mode").bulk("sentinel");
        reply.named("modules").array(0);
        Ok(())
    }

    /// `command` is one of the four, in lower case.
    fn subscribe(&mut self, command: &str, args: Args, reply: &mut Reply) {
        let (own, others) = match command.starts_with('p') {
            true => (&mut self.patterns, &self.channels),
            false => (&mut self.channels, &self.patterns),
        };
        let named = if args.len() > 1 { args.rest(1).map(Vec::from).collect() } else { Vec::from_iter(own.clone()) };
        for name in named.iter().map(Some).chain(named.is_empty().then_some(None)) {
            name.inspect(|name| _ = if command.contains("un") { own.remove(*name) } else { own.insert(name.to_vec()) });
            reply.push(3);
            reply.bulk(command);
            reply.bulk_or_null(name);
            reply.integer(own.len() + others.len());
        }
    }

    fn describe(&self) -> String {
        let Self { id, peer, name, channels, patterns, protocol, .. } = self;
        format!(
            "id={id} addr={peer} name={name} sub={} psub={} resp={}\n",
            channels.len(),
            patterns.len(),
            *protocol as u8
        )
    }
}

impl Daemon {
    pub fn execute(&mut self, args: Args, session: &mut Session, reply: &mut Reply) {
        if let Err(error) = self.dispatch(args, session, reply) {
            reply.error(error.text());
        }
    }

    fn dispatch(&mut self, args: Args, session: &mut Session, reply: &mut Reply) -> Outcome {
        let command = String::from_utf8_lossy(&args[0]).to_ascii_lowercase();
        let is_listening = session.is_subscriber() && session.protocol == Protocol::Resp2;
        match (&command[..], args.len()) {
            // A web page can make a browser send HTTP here, with commands in the body.
            ("post" | "host:", _) => session.is_closing = true,
            ("quit", _) => {
                session.is_closing = true;
                reply.ok();
            }
            ("auth", 2..) => {
                session.login.auth(args, &self.users)?;
                reply.ok();
            }
            ("hello", _) => session.hello(args, &self.users, reply)?,
            _ if session.login.is_owed => return Err(Error::fixed("NOAUTH Authentication required.")),
            ("subscribe" | "psubscribe", 2..) | ("unsubscribe" | "punsubscribe", _) => {
                session.subscribe(&command, args, reply)
            }
            ("ping", 1 | 2) if is_listening => reply.bulks([b"pong", args.get(1).unwrap_or_default()]),
            _ if is_listening => {
                let rule =
                    "': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
                return Err(Error::quoting("ERR Can't execute '", command.as_bytes(), rule));
            }
            ("ping", 1) => reply.status("PONG"),
            ("ping", 2) => reply.bulk(&args[1]),
            ("sentinel", 2..) => self.sentinel_command(args, reply)?,
            ("publish", 3) if args[1] == *HELLO_CHANNEL.as_bytes() => {
                self.machine.handle_hello(&args[2]);
                reply.integer(1);
            }
            ("publish", 3) => return Err(Error::fixed("ERR Only HELLO messages are accepted by Sentinel instances.")),
            ("info", _) => reply.text(&self.info(args)),
            ("role", 1) => {
                reply.array(2);
                reply.bulk("sentinel");
                reply.bulks(self.machine.groups().map(|group| &group.name));
            }
            ("client", 2..) => self.client_command(args, session, reply)?,
            ("shutdown", _) => self.exit(),
            ("auth" | "subscribe" | "psubscribe" | "ping" | "sentinel" | "publish" | "role" | "client", _) => {
                return Err(Error::arity(&command));
            }
            _ => return Err(unknown_command(args)),
        }
        Ok(())
    }

    fn client_command(&mut self, args: Args, session: &mut Session, reply: &mut Reply) -> Outcome {
        match (&args[1].to_ascii_lowercase()[..], args.len()) {
            (b"id", 2) => reply.integer(session.id),
            (b"getname", 2) => reply.bulk_or_null(Some(&session.name).filter(|name| !name.is_empty())),
            (b"setname", 3) => {
                session.name = login::client_name(&args[2])?;
                reply.ok();
            }
            (b"setinfo", 4) => reply.ok(),
            (b"info", 2) => reply.text(&session.describe()),
            (b"list", 2) => {
                let others = self.clients.values().map(|client| &client.session);
                reply.text(&others.chain([&*session]).map(Session::describe).collect::<String>());
            }
            _ => {
                return Err(Error::quoting(
                    "ERR unknown subcommand or wrong number of arguments for '",
                    &args[1],
                    "'.",
                ));
            }
        }
        Ok(())
    }
}
