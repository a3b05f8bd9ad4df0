//! What a connection remembers between requests, and the commands that need nothing else.

use super::muting::ReplyMode;
use super::subscriber::SubscriptionCounts;
use super::tracking::{self, Tracking};
use crate::acl::Users;
use crate::commands::{Command, Error, Outcome, SessionCommand, command_info, integer, scripts};
use crate::config::Endpoint;
use crate::keyspace::DbIndex;
use crate::replication::primary::{Greeting, Product};
use crate::resp::{Args, Protocol, Reply, parse_integer};
use crate::runtime::{NetAddress, clock};
use crate::server::context::Context;
use crate::server::login::{Handshake, Login, client_name, label};

/// Each is printable ASCII with no space, so it cannot break a line of CLIENT LIST.
#[derive(Clone, Default)]
pub struct Labels {
    pub name: String,
    pub library: String,
    pub library_version: String,
}

pub struct Surroundings<'a> {
    pub context: &'a Context,
    pub command: &'static Command,
    pub client: u64,
    pub peer: NetAddress,
}

#[derive(Clone)]
pub struct Session {
    pub login: Login,
    pub db: DbIndex,
    pub protocol: Protocol,
    pub labels: Labels,
    pub greeting: Greeting,
    pub subscriptions: SubscriptionCounts,
    pub reply_mode: ReplyMode,
    pub tracking: Option<Box<Tracking>>,
    pub is_monitor: bool,
    /// By CLIENT NO-TOUCH and NO-EVICT.
    pub is_discreet: bool,
    pub is_unevictable: bool,
    pub debugs_scripts: bool,
}

impl Session {
    pub fn new(users: &Users) -> Self {
        let (db, protocol, labels, greeting, subscriptions, reply_mode, tracking) = Default::default();
        let (login, [is_monitor, is_discreet, is_unevictable, debugs_scripts]) = (Login::new(users), [false; 4]);
        Self {
            login,
            db,
            protocol,
            labels,
            greeting,
            subscriptions,
            reply_mode,
            tracking,
            is_monitor,
            is_discreet,
            is_unevictable,
            debugs_scripts,
        }
    }

    /// Whether the control core sends it anything unasked.
    pub fn is_listener(&self) -> bool {
        self.is_subscriber() || self.is_monitor || self.tracking.is_some()
    }

    #[inline]
    pub fn is_subscriber(&self) -> bool {
        self.subscriptions != [0; 3]
    }

    pub fn reset(&mut self, users: &Users) {
        let labels = Labels { name: String::new(), ..self.labels.clone() };
        *self = Self { labels, ..Self::new(users) };
    }

    pub fn run(&mut self, command: SessionCommand, args: Args, reply: &mut Reply, around: &Surroundings) -> Outcome {
        let Context { config, users, shared, .. } = around.context;
        match command {
            SessionCommand::Ping if args.len() > 2 => return Err(Error::arity("ping")),
            SessionCommand::Ping if self.is_subscriber() && !reply.is_resp3() => {
                reply.bulks([b"pong", args.get(1).unwrap_or_default()]);
            }
            SessionCommand::Ping if args.len() == 1 => reply.status("PONG"),
            SessionCommand::Ping | SessionCommand::Echo => reply.bulk(&args[1]),
            SessionCommand::Quit => reply.ok(),
            SessionCommand::Select => {
                self.db = scripts::selected_db(&args[1], config.databases.into())?;
                reply.ok();
            }
            SessionCommand::Auth => self.login.auth(args, users).map(|()| reply.ok())?,
            SessionCommand::AclWhoAmI => reply.bulk(&self.login.user.name),
            SessionCommand::Hello => self.hello(args, reply, around)?,
            SessionCommand::Replconf => self.replconf(args, around.peer).map(|()| reply.ok())?,
            SessionCommand::Reset => {
                self.reset(users);
                reply.status("RESET");
            }
            SessionCommand::Time => scripts::write_time(clock::unix_micros(), reply),
            SessionCommand::Kill(dialect) => shared.engine.scripts.running.kill(dialect).map(|()| reply.ok())?,
            SessionCommand::ScriptDebug if args.is(2, "YES") => {
                return Err(Error::fixed("ERR this server cannot fork a copy to debug in; use SCRIPT DEBUG SYNC"));
            }
            SessionCommand::ScriptDebug => {
                self.debugs_scripts = args
                    .choice(2, &[("SYNC", true), ("NO", false)])
                    .ok_or(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO"))?;
                reply.ok();
            }
            SessionCommand::ClientCaching => {
                tracking::make_exception(self.tracking.as_deref_mut(), args).map(|()| reply.ok())?
            }
            SessionCommand::ClientGetRedir => reply.integer(tracking::redirect_id(self.tracking.as_deref())),
            SessionCommand::ClientTrackingInfo => tracking::describe(self.tracking.as_deref(), reply),
            SessionCommand::ClientNoEvict => switch(&mut self.is_unevictable, args, reply)?,
            SessionCommand::ClientNoTouch => switch(&mut self.is_discreet, args, reply)?,
            SessionCommand::ClientId => reply.integer(around.client),
            SessionCommand::ClientGetName if self.labels.name.is_empty() => reply.null(),
            SessionCommand::ClientGetName => reply.bulk(&self.labels.name),
            SessionCommand::ClientReply => self.reply_mode.change(args).map(|()| reply.ok())?,
            SessionCommand::ClientSetName => self.set_name(&args[2]).map(|()| reply.ok())?,
            SessionCommand::ClientSetInfo => self.set_info(args).map(|()| reply.ok())?,
            SessionCommand::Describe(which) => command_info::answer(which, around.command, args, reply)?,
        }
        Ok(())
    }

    fn hello(&mut self, args: Args, reply: &mut Reply, around: &Surroundings) -> Outcome {
        let Handshake { protocol, name } = Handshake::read(args, &mut self.login, &around.context.users)?;
        let protocol = protocol.unwrap_or(self.protocol);
        if let Some(name) = name {
            self.labels.name = name;
        }
        self.protocol = protocol;
        reply.switch_to(protocol);
        describe_server(reply, protocol, around);
        Ok(())
    }

    fn set_name(&mut self, name: &[u8]) -> Outcome {
        self.labels.name = client_name(name)?;
        Ok(())
    }

    fn set_info(&mut self, args: Args) -> Outcome {
        let field = match &args[2].to_ascii_lowercase()[..] {
            b"lib-name" => &mut self.labels.library,
            b"lib-ver" => &mut self.labels.library_version,
            _ => return Err(Error::quoting("ERR Unrecognized option '", &args[2], "'")),
        };
        let error = || Error::quoting("ERR ", &args[2], " cannot contain spaces, newlines or special characters.");
        *field = label(&args[3]).ok_or_else(error)?;
        Ok(())
    }

    fn replconf(&mut self, args: Args, peer: NetAddress) -> Outcome {
        if args.len().is_multiple_of(2) {
            return Err(Error::SYNTAX);
        }
        let Greeting { address, reads_end_mark, knows_psync2, is_rdb_only, product } = &mut self.greeting;
        let address = address.get_or_insert_with(|| Endpoint { host: peer.host(), port: 0 });
        for index in (1..args.len()).step_by(2) {
            let value = &args[index + 1];
            match &args[index].to_ascii_lowercase()[..] {
                b"listening-port" => address.port = integer(value)?.try_into().map_err(|_| Error::NOT_INTEGER)?,
                b"ip-address" => {
                    *address = Endpoint::new(value, address.port)
                        .ok_or(Error::fixed("ERR REPLCONF ip-address is not a host name or an address"))?;
                }
                // Other capabilities are offers, which a primary is free to pass over.
                b"capa" => {
                    *reads_end_mark |= value.eq_ignore_ascii_case(b"eof");
                    *knows_psync2 |= value.eq_ignore_ascii_case(b"psync2");
                    let known = [("tributary", Product::Tributary), ("rdb-channel-repl", Product::Redis8)];
                    *product = args.choice(index + 1, &known).unwrap_or(*product);
                }
                b"rdb-only" => *is_rdb_only = integer(value)? != 0,
                // `redis-cli --replica` asks for no data. It discards what it gets all the same.
                b"rdb-filter-only" if value.is_empty() => {}
                // Tributary says it too, for Valkey to hear.
                b"version" if *product == Product::Tributary => {}
                b"version" => {
                    let mut numbers = value.split(|byte| *byte == b'.').map(|it| parse_integer(it)?.try_into().ok());
                    let [major, minor] = [(); 2].map(|()| numbers.next().flatten().unwrap_or(0));
                    *product = Product::Valkey { major, minor };
                }
                _ => return Err(Error::quoting("ERR Unrecognized REPLCONF option: ", &args[index], "")),
            }
        }
        Ok(())
    }
}

fn switch(flag: &mut bool, args: Args, reply: &mut Reply) -> Outcome {
    *flag = args.choice(2, &[("ON", true), ("OFF", false)]).ok_or(Error::SYNTAX)?;
    reply.ok();
    Ok(())
}

fn describe_server(reply: &mut Reply, protocol: Protocol, around: &Surroundings) {
    reply.map(7);
    ["server", "redis", "version", crate::REDIS_VERSION, "proto"].iter().for_each(|word| reply.bulk(word));
    reply.integer(protocol as u8);
    reply.bulk("id");
    reply.integer(around.client);
    let role = if around.context.shard.mode.is_replica { "replica" } else { "master" };
    ["mode", "standalone", "role", role, "modules"].iter().for_each(|word| reply.bulk(word));
    reply.array(0);
}
