//! A script's commands that touch no key. Outside a script the connection or the control core runs them.

use crate::commands::{Action, AdminCommand, Call, Command, Error, Outcome, SessionCommand, command_info, integer};
use crate::keyspace::DbIndex;
use crate::resp::{Args, Reply, parse_double};
use crate::runtime::clock;
use std::time::Duration;

pub(super) const NOT_ALLOWED: Error = Error::fixed("ERR This Redis command is not allowed from script");

pub(super) fn run(script: &mut Call, command: &Command, args: Args, reply: &mut Reply) -> Outcome {
    match command.action {
        Action::Session(SessionCommand::Ping) if args.len() > 2 => return Err(Error::arity("ping")),
        Action::Session(SessionCommand::Ping) if args.len() == 1 => reply.status("PONG"),
        Action::Session(SessionCommand::Ping | SessionCommand::Echo) => reply.bulk(&args[1]),
        Action::Session(SessionCommand::Select) => {
            let count = script.keys.store(script.address.shard).keyspace.tables().len();
            script.keys.db = selected_db(&args[1], count)?;
            reply.ok();
        }
        // The ticket's, by which keys expire.
        Action::Session(SessionCommand::Time) => write_time(script.keys.now * 1000, reply),
        Action::Session(SessionCommand::Describe(which)) => command_info::answer(which, command, args, reply)?,
        Action::Publish(channels) => {
            script.keys.effects.add_message(channels, script.keys.db, args);
            reply.integer(script.around.census().reach(channels, &args[1]));
        }
        Action::Admin(
            which @ (AdminCommand::PubsubChannels(_) | AdminCommand::PubsubNumpat | AdminCommand::PubsubNumsub(_)),
        ) => script.around.census().answer(which, args, reply)?,
        // No replica has the script's writes yet.
        Action::Admin(AdminCommand::Wait) => reply.integer(0),
        Action::Admin(AdminCommand::Info) => reply.text(&format!(
            "# Server\r\nredis_version:{}\r\nserver_name:tributary\r\nredis_mode:standalone\r\n\r\n\
             # Replication\r\nrole:{}\r\nconnected_slaves:{}\r\n\r\n# Cluster\r\ncluster_enabled:0\r\n",
            crate::REDIS_VERSION,
            if script.around.is_replica() { "slave" } else { "master" },
            script.around.census().replica_count(),
        )),
        Action::Admin(AdminCommand::Debug) if args.len() == 3 && args.is(1, "PROTOCOL") => {
            write_protocol_sample(&args[2], reply)?;
        }
        Action::Admin(AdminCommand::Debug) if args.len() == 3 && args.is(1, "SLEEP") => {
            clock::sleep(
                parse_double(&args[2]).and_then(|time| Duration::try_from_secs_f64(time).ok()).unwrap_or_default(),
            );
            reply.ok();
        }
        _ => return Err(NOT_ALLOWED),
    }
    Ok(())
}

pub fn selected_db(index: &[u8], count: usize) -> Outcome<DbIndex> {
    let index = i32::try_from(integer(index)?).map_err(|_| Error::NOT_INT32)?;
    DbIndex::try_from(index).ok().filter(|db| usize::from(*db) < count).ok_or(Error::NO_SUCH_DB)
}

pub fn write_time(unix_micros: i64, reply: &mut Reply) {
    reply.bulks([unix_micros / 1_000_000, unix_micros % 1_000_000].map(|part| part.to_string()));
}

/// DEBUG PROTOCOL, with the values that clients' test suites expect.
pub fn write_protocol_sample(kind: &[u8], reply: &mut Reply) -> Outcome {
    match &kind.to_ascii_lowercase()[..] {
        b"string" => reply.bulk("Hello World"),
        b"integer" => reply.integer(12345),
        b"double" => reply.decimal(b"3.141"),
        b"bignum" => reply.big_number(b"1234567999999999999999999999999999999"),
        b"null" => reply.null(),
        b"true" => reply.boolean(true),
        b"false" => reply.boolean(false),
        b"verbatim" => reply.text("This is a verbatim\nstring"),
        kind @ (b"array" | b"set") => {
            if kind == b"set" {
                reply.set(3)
            } else {
                reply.array(3)
            }
            (0..3).for_each(|number| reply.integer(number));
        }
        b"map" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"attrib" => {
            if reply.is_resp3() {
                reply.attributes(1);
                reply.named("key-popularity").array(2);
                reply.named("key:123").integer(90);
            }
            reply.bulk("Some real reply following the attribute");
        }
        _ => {
            return Err(Error::fixed(
                "ERR Wrong protocol type name. Please use one of the following: \
                 string|integer|double|bignum|null|array|set|map|attrib|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
