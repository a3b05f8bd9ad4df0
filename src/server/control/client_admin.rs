//! CLIENT LIST, INFO, KILL and UNBLOCK, which reach the connections of every core.

use super::admin::Caller;
use super::{Control, ask_cores};
use crate::acl::Users;
use crate::commands::{Error, Outcome, integer};
use crate::replication::replica::LinkError;
use crate::resp::{Args, parse_integer};
use crate::server::clients::{ClientKind, ClientReport};
use crate::server::context::Context;

/// Each part that is set must match.
#[derive(Default)]
struct Filter {
    ids: Option<Vec<i64>>,
    kind: Option<ClientKind>,
    peer: Option<Vec<u8>>,
    local: Option<Vec<u8>>,
    user: Option<Vec<u8>>,
    age_seconds_min: u64,
    spared: Option<u64>,
}

impl Filter {
    fn matches(&self, client: &ClientReport) -> bool {
        self.ids.as_ref().is_none_or(|ids| ids.contains(&(client.client as i64)))
            && self.kind.is_none_or(|kind| kind == client.kind)
            && self.peer.as_ref().is_none_or(|peer| peer == client.peer.to_string().as_bytes())
            && self.local.as_ref().is_none_or(|local| local == client.local.to_string().as_bytes())
            && self
                .user
                .as_ref()
                .is_none_or(|name| client.activity.user.as_ref().is_some_and(|user| user.name == *name))
            && client.age_seconds >= self.age_seconds_min
            && self.spared != Some(client.client)
    }

    /// Runs `then` on the control core with the matching clients, oldest first.
    fn find(
        self,
        context: &Context,
        then: impl FnOnce(&mut Control, &mut Context, Vec<ClientReport>) + Send + 'static,
    ) {
        ask_cores(
            context,
            |clients, context| clients.reports(context),
            move |control, context, reports| {
                let link = control
                    .upstream
                    .as_ref()
                    .and_then(|upstream| upstream.report(control.coordinator.stream_db(), context.now));
                let mut found: Vec<_> =
                    reports.into_iter().flatten().chain(link).filter(|client| self.matches(client)).collect();
                found.sort_by_key(|client| client.client);
                then(control, context, found);
            },
        );
    }

    fn list(self, caller: Caller, context: &Context) -> Outcome {
        self.find(context, move |_, context, found| {
            caller.reply(context, |reply| {
                reply.text(&found.iter().map(|client| format!("{client}\n")).collect::<String>())
            });
        });
        Ok(())
    }
}

pub fn info(caller: Caller, context: &Context) -> Outcome {
    Filter { ids: Some(vec![caller.connection.client as i64]), ..Filter::default() }.list(caller, context)
}

pub fn list(args: Args, caller: Caller, context: &Context) -> Outcome {
    let mut filter = Filter::default();
    if args.len() == 4 && args.is(2, "TYPE") {
        filter.kind = Some(kind(&args[3])?);
    } else if args.len() > 3 && args.is(2, "ID") {
        let ids = args.rest(3).map(parse_integer).collect::<Option<_>>();
        filter.ids = Some(ids.ok_or(Error::fixed("ERR Invalid client ID"))?);
    } else if args.len() != 2 {
        return Err(Error::SYNTAX);
    }
    filter.list(caller, context)
}

pub fn kill(args: Args, caller: Caller, context: &Context) -> Outcome {
    let is_old_form = args.len() == 3;
    let filter = match is_old_form {
        true => Filter { peer: Some(args[2].into()), ..Filter::default() },
        false => kill_filter(args, caller.connection.client, &context.users)?,
    };
    filter.find(context, move |control, context, found| {
        for client in &found {
            match client.connection {
                None => control.lose_link(&LinkError::Network("CLIENT KILL closed the connection".into()), context),
                Some(id) => context
                    .shared
                    .tell_clients(id.core, move |clients, context| clients.kill(id, caller.connection, context)),
            }
        }
        // The reply comes only once every core has closed its share.
        let count = found.len();
        ask_cores(
            context,
            |_, _| (),
            move |_, context, _| match (is_old_form, count) {
                (false, _) => caller.reply(context, |reply| reply.integer(count)),
                (true, 0) => caller.fail(context, &Error::fixed("ERR No such client")),
                (true, _) => caller.ok(context),
            },
        );
    });
    Ok(())
}

pub fn unblock(control: &mut Control, args: Args, caller: Caller, context: &Context) -> Outcome {
    let error = match args.len() {
        3 => None,
        4 if args.is(3, "TIMEOUT") => None,
        4 if args.is(3, "ERROR") => Some(Error::fixed("UNBLOCKED client unblocked via CLIENT UNBLOCK")),
        4 => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::subcommand_syntax(args)),
    };
    let client = integer(&args[2])? as u64;
    if control.end_wait(client, error.as_ref(), context) {
        caller.reply(context, |reply| reply.integer(1));
        return Ok(());
    }
    ask_cores(
        context,
        move |clients, _| clients.unblock(client, error.clone()),
        move |_, context, found| caller.reply(context, |reply| reply.integer(u8::from(found.contains(&true)))),
    );
    Ok(())
}

fn kill_filter(args: Args, own_id: u64, users: &Users) -> Outcome<Filter> {
    let mut filter = Filter { spared: Some(own_id), ..Filter::default() };
    let mut options = args.rest(2);
    while let Some(option) = options.next() {
        let value = options.next().ok_or(Error::SYNTAX)?;
        match &option.to_ascii_uppercase()[..] {
            b"ID" => {
                let id = parse_integer(value).filter(|id| *id > 0);
                filter.ids = Some(vec![id.ok_or(Error::fixed("ERR client-id should be greater than 0"))?]);
            }
            b"TYPE" => filter.kind = Some(kind(value)?),
            b"ADDR" => filter.peer = Some(value.into()),
            b"LADDR" => filter.local = Some(value.into()),
            b"MAXAGE" => filter.age_seconds_min = integer(value)?.try_into().or(Err(Error::NOT_INTEGER))?,
            b"USER" if users.get(value).is_some() => filter.user = Some(value.into()),
            b"USER" => return Err(Error::quoting("ERR No such user '", value, "'")),
            b"SKIPME" if value.eq_ignore_ascii_case(b"yes") => filter.spared = Some(own_id),
            b"SKIPME" if value.eq_ignore_ascii_case(b"no") => filter.spared = None,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(filter)
}

fn kind(name: &[u8]) -> Outcome<ClientKind> {
    match &name.to_ascii_lowercase()[..] {
        b"normal" => Ok(ClientKind::Normal),
        b"replica" | b"slave" => Ok(ClientKind::Replica),
        b"master" => Ok(ClientKind::Primary),
        b"pubsub" => Ok(ClientKind::Subscriber),
        _ => Err(Error::quoting("ERR Unknown client type '", name, "'")),
    }
}
