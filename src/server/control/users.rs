//! The ACL command, and the handing of new users to the cores.

use super::admin::Caller;
use super::{Control, ask_cores};
use crate::acl::{DEFAULT_USER, User, Users};
use crate::commands::{AclCommand, Command, Error, Outcome, integer, resolve, with_subcommands};
use crate::config::Config;
use crate::resp::{Args, Reply, hex};
use crate::runtime::random_bytes;
use crate::server::clients::Clients;
use crate::server::context::Context;
use std::sync::Arc;
use tracing::warn;

const PASSWORD_BITS_MAX: usize = 4096;
const NO_FILE: Error = Error::fixed(
    "ERR This Redis instance is not configured to use an ACL file. Name one with 'aclfile', or keep the users in the \
     config file with CONFIG REWRITE.",
);

impl Control {
    pub(super) fn acl(&mut self, which: AclCommand, args: Args, caller: Caller, context: &mut Context) -> Outcome {
        let (users, config) = (Arc::clone(&context.users), Arc::clone(&context.config));
        match which {
            AclCommand::Cat | AclCommand::GenPass | AclCommand::Log if args.len() > 3 => {
                return Err(Error::subcommand_syntax(args));
            }
            AclCommand::Cat => {
                let names = list_category(args.get(2))?;
                caller.reply(context, |reply| reply.bulks(names));
            }
            AclCommand::GenPass => {
                let password = generate_password(args.get(2))?;
                caller.reply(context, |reply| reply.bulk(password));
            }
            AclCommand::Log if args.is(2, "RESET") => {
                context.shared.engine.denials.clear();
                caller.ok(context);
            }
            AclCommand::Log => {
                let count = args.get(2).map_or(Ok(10), integer)?.max(0) as usize;
                caller.reply(context, |reply| context.shared.engine.denials.write(count, context.unix_millis, reply));
            }
            AclCommand::Users => caller.reply(context, |reply| reply.bulks(users.iter().map(|user| &user.name))),
            AclCommand::List => {
                let lines = users.iter().map(|user| [b"user ", &user.line().join(&b' ')[..]].concat());
                caller.reply(context, |reply| reply.bulks(lines));
            }
            AclCommand::GetUser => caller.reply(context, |reply| match users.get(&args[2]) {
                Some(user) => user.describe(reply),
                None => reply.null(),
            }),
            AclCommand::DryRun => match dry_run(&users, args)? {
                Some(denial) => caller.reply(context, |reply| reply.bulk(denial)),
                None => caller.ok(context),
            },
            AclCommand::SetUser => {
                Self::change_users(with_rules(&users, args, &config)?, caller, context, |reply| reply.ok())
            }
            AclCommand::DelUser if args.rest(2).any(|name| name == DEFAULT_USER) => {
                return Err(Error::fixed("ERR The 'default' user cannot be removed"));
            }
            AclCommand::DelUser => {
                let mut users = Users::clone(&users);
                let count = args.rest(2).filter(|name| users.remove(name)).count();
                Self::change_users(users, caller, context, move |reply| reply.integer(count));
            }
            AclCommand::Load => {
                config.aclfile_path().ok_or(NO_FILE)?;
                self.on_disk(
                    context,
                    move || Users::load(&config),
                    move |_, context, loaded| match loaded {
                        Ok(users) => Self::change_users(users, caller, context, |reply| reply.ok()),
                        Err(problem) => {
                            caller.fail(context, &Error::new(format!("ERR {problem}. The users are as they were.")))
                        }
                    },
                );
            }
            AclCommand::Save => {
                let path = config.aclfile_path().ok_or(NO_FILE)?;
                self.on_disk(
                    context,
                    move || users.save(&path),
                    move |_, context, saved| match saved {
                        Ok(()) => caller.ok(context),
                        Err(error) => {
                            warn!("Writing ACL file for ACL SAVE: {error}");
                            caller.fail(
                                context,
                                &Error::new(format!("ERR There was an error trying to save the ACLs: {error}")),
                            );
                        }
                    },
                );
            }
        }
        Ok(())
    }

    fn change_users(
        users: Users,
        caller: Caller,
        context: &mut Context,
        answer: impl FnOnce(&mut Reply) + Send + 'static,
    ) {
        // Or it would come back with the next ACL LOAD, or after a CONFIG REWRITE.
        if users.default_user().needs_no_password && !context.config.requirepass.is_empty() {
            Self::reconfigure(Config { requirepass: Vec::new(), ..Config::clone(&context.config) }, context, |_, _| {});
        }
        Self::hand_out_users(users, caller, context, move |_, context| caller.reply(context, answer));
    }

    /// `then` runs once no connection can do what the new users may not.
    pub(super) fn hand_out_users(
        users: Users,
        caller: Caller,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context) + Send + 'static,
    ) {
        context.users = Arc::new(users);
        let users = Arc::clone(&context.users);
        let adopt = move |clients: &mut Clients, context: &mut Context| {
            // The control core may have newer ones already.
            if context.shard.id != crate::engine::CONTROL {
                context.users = Arc::clone(&users);
            }
            clients.adopt_users(caller.connection, context)
        };
        ask_cores(context, adopt, move |control, context, subscribers| {
            control.in_turn(context, move |control, context| {
                for (id, _) in
                    subscribers.into_iter().flatten().filter(|(id, user)| !control.broker.is_allowed(*id, user))
                {
                    context
                        .shared
                        .tell_clients(id.core, move |clients, context| clients.kill(id, caller.connection, context));
                }
                ask_cores(context, |_, _| (), |control, context, _| then(control, context));
            });
        });
    }
}

fn with_rules(users: &Users, args: Args, config: &Config) -> Outcome<Users> {
    let fresh =
        || User::new(&args[2], config.grants_all_channels).map_err(|problem| Error::new(format!("ERR {problem}")));
    let (mut user, mut users) = (users.get(&args[2]).map_or_else(fresh, |user| Ok(User::clone(user)))?, users.clone());
    let rules: Vec<_> = args.rest(3).map(Vec::from).collect();
    user.apply_all(&rules, config.grants_all_channels).map_err(|error| error.for_client())?;
    users.insert(user);
    Ok(users)
}

/// Why the request would be denied, if it would.
fn dry_run(users: &Users, args: Args) -> Outcome<Option<Vec<u8>>> {
    let user = users.get(&args[2]).ok_or_else(|| Error::quoting("ERR User '", &args[2], "' not found"))?;
    let request = args.slice(3..args.len());
    let command = resolve(request).map_err(|error| match error.text().starts_with(b"ERR unknown") {
        true => Error::quoting("ERR Command '", &args[3], "' not found"),
        false => error,
    })?;
    Ok(user.check(command, request).err().map(|denial| denial.explain(&user.name, command, true)))
}

fn list_category(name: Option<&[u8]>) -> Outcome<Vec<&'static str>> {
    let Some(name) = name else { return Ok(Command::all_categories().collect()) };
    let category = Command::all_categories().find(|known| name.eq_ignore_ascii_case(known.as_bytes()));
    let category = category.ok_or_else(|| Error::quoting("ERR Unknown category '", name, "'"))?;
    Ok(with_subcommands()
        .filter(|command| command.acl_categories().any(|own| own == category))
        .map(|command| command.name)
        .collect())
}

fn generate_password(bits: Option<&[u8]>) -> Outcome<Vec<u8>> {
    let bits =
        usize::try_from(bits.map_or(Ok(256), integer)?).ok().filter(|bits| (1..=PASSWORD_BITS_MAX).contains(bits));
    let bits = bits.ok_or(Error::fixed(
        "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
    ))?;
    Ok(hex::<{ PASSWORD_BITS_MAX / 4 }>(&random_bytes::<{ PASSWORD_BITS_MAX / 8 }>())[..bits.div_ceil(4)].into())
}
