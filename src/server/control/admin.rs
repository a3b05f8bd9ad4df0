//! Dispatches the commands that run on the control core, and holds the small ones.

use super::{Control, ask_cores};
use crate::commands::{AdminCommand, Counters, Error, Outcome, matches_glob};
use crate::config::{Config, DIRECTIVES, Directive, Trait, find_directive};
use crate::replication::primary::SyncCounts;
use crate::resp::{Args, Protocol, Reply, Rope};
use crate::server::clients::{AdminRequest, ConnectionId};
use crate::server::context::{Context, Stats};
use crate::server::log;
use std::sync::Arc;

/// Whom an admin command owes its reply. Its connection reads nothing more until then.
#[derive(Clone, Copy)]
pub struct Caller {
    pub connection: ConnectionId,
    pub protocol: Protocol,
}

impl Caller {
    pub fn reply(self, context: &Context, write: impl FnOnce(&mut Reply)) {
        let mut rope = Rope::default();
        write(&mut Reply::new(&mut rope, self.protocol));
        context.shared.tell_clients(self.connection.core, move |clients, _| clients.answer(self.connection, rope));
    }

    pub fn ok(self, context: &Context) {
        self.reply(context, |reply| reply.ok());
    }

    pub fn fail(self, context: &Context, error: &Error) {
        self.reply(context, |reply| reply.error(error.text()));
    }
}

impl Control {
    pub fn administer(&mut self, request: AdminRequest, context: &mut Context) {
        let caller = Caller { connection: request.sender, protocol: request.protocol };
        let args = request.args.args();
        let outcome = match request.command {
            AdminCommand::ClientInfo => super::client_admin::info(caller, context),
            AdminCommand::ClientKill => super::client_admin::kill(args, caller, context),
            AdminCommand::ClientList => super::client_admin::list(args, caller, context),
            AdminCommand::ClientUnblock => super::client_admin::unblock(args, caller, context),
            AdminCommand::ConfigGet => config_get(args, caller, context),
            AdminCommand::ConfigResetStat => self.reset_stats(caller, context),
            AdminCommand::ConfigSet => self.config_set(args, caller, context),
            AdminCommand::Debug => self.debug(&request, caller, context),
            AdminCommand::Info => super::info::info(args, caller, context),
            AdminCommand::Psync | AdminCommand::Sync => self.accept_replica(&request, context),
            AdminCommand::ReplicaOf => self.replica_of(args, caller, context),
            AdminCommand::Role => self.role(caller, context),
            AdminCommand::Shutdown => self.shutdown_command(args, caller, context),
            AdminCommand::PubsubChannels(_)
            | AdminCommand::PubsubNumpat
            | AdminCommand::PubsubNumsub(_)
            | AdminCommand::ResetSubscriber
            | AdminCommand::Subscribe(_)
            | AdminCommand::Unsubscribe(_) => self.pubsub(request.command, request.args, caller, context),
        };
        if let Err(error) = outcome {
            caller.fail(context, &error);
        }
    }

    /// Gives every core the new configuration, and then runs `then`.
    pub(super) fn reconfigure(
        config: Config,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context) + Send + 'static,
    ) {
        log::set_level(config.loglevel);
        context.config = Arc::new(config);
        let config = Arc::clone(&context.config);
        let adopt = move |_: &mut _, context: &mut Context| {
            // The control core may have a newer one already.
            if context.shard.id != crate::engine::CONTROL {
                context.config = Arc::clone(&config);
            }
        };
        ask_cores(context, adopt, |control, context, _| then(control, context));
    }

    fn config_set(&mut self, args: Args, caller: Caller, context: &mut Context) -> Outcome {
        if args.len() % 2 == 1 {
            return Err(Error::SYNTAX);
        }
        let failed = |name: &[u8], why: &str| {
            Error::quoting("ERR CONFIG SET failed (possibly related to argument '", name, &format!("') - {why}"))
        };
        let mut directives: Vec<&Directive> = Vec::new();
        for name in args.rest(2).step_by(2) {
            let unknown = || Error::quoting("ERR Unknown option or number of arguments for CONFIG SET - '", name, "'");
            let directive = find_directive(name).ok_or_else(unknown)?;
            if directive.traits.contains(Trait::FIXED) {
                return Err(failed(name, "can't set immutable config"));
            }
            if directives.iter().any(|earlier| earlier.names == directive.names) {
                return Err(failed(name, "duplicate parameter"));
            }
            directives.push(directive);
        }
        let mut config = Config::clone(&context.config);
        for (directive, value) in directives.iter().zip(args.rest(3).step_by(2)) {
            directive.apply(&mut config, &[value.into()]).map_err(|why| failed(directive.names[0].as_bytes(), &why))?;
        }
        Self::reconfigure(config, context, move |control, context| {
            control.update_availability(context);
            control.count_good_replicas(context);
            control.fence(context, move |_, context| caller.ok(context));
        });
        Ok(())
    }

    fn reset_stats(&mut self, caller: Caller, context: &mut Context) -> Outcome {
        self.primary.counts = SyncCounts::default();
        ask_cores(
            context,
            |_, context| context.stats = Stats::default(),
            move |control, context, _| {
                control.barrier(
                    context,
                    |shard| shard.store().counters = Counters::default(),
                    move |_, context, _| caller.ok(context),
                );
            },
        );
        Ok(())
    }
}

fn config_get(args: Args, caller: Caller, context: &Context) -> Outcome {
    let patterns: Vec<_> = args.rest(2).map(<[u8]>::to_ascii_lowercase).collect();
    let named = DIRECTIVES.iter().flat_map(|directive| directive.names.iter().map(move |name| (name, directive)));
    let found: Vec<_> =
        named.filter(|(name, _)| patterns.iter().any(|pattern| matches_glob(pattern, name.as_bytes()))).collect();
    caller.reply(context, |reply| {
        reply.map(found.len());
        for (name, directive) in found {
            reply.bulk(name);
            reply.bulk((directive.get)(&context.config));
        }
    });
    Ok(())
}
