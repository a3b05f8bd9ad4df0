//! Dispatches the commands that run on the control core, and holds the small ones.

use super::{Control, ask_cores};
use crate::commands::{AdminCommand, Command, CommandStats, Counters, Error, Latencies, Outcome};
use crate::engine::Shard;
use crate::replication::primary::SyncCounts;
use crate::resp::{Protocol, Reply, Rope};
use crate::server::clients::{AdminRequest, ConnectionId, Session};
use crate::server::context::{Context, Stats};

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
        context
            .shared
            .tell_clients(self.connection.core, move |clients, context| clients.answer(self.connection, rope, context));
    }

    /// Answers OK, once it has made a change to what the connection is sent.
    pub fn ok_after(self, context: &Context, change: impl FnOnce(&mut Session) + Send + 'static) {
        context.shared.tell_clients(self.connection.core, move |clients, context| {
            clients.answer_listener(self.connection, change, context)
        });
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
            AdminCommand::BgRewriteAof | AdminCommand::BgSave | AdminCommand::Save if self.is_closing() => {
                Err(super::shutdown::CLOSING)
            }
            AdminCommand::Acl(which) => self.acl(which, args, caller, context),
            AdminCommand::Diagnose(which) => self.diagnose(which, args, caller, context),
            AdminCommand::Monitor => self.monitor(&request, caller, context),
            AdminCommand::ClientTracking => self.client_tracking(args, caller, context),
            AdminCommand::BgRewriteAof => self.rewrite_command(caller, context),
            AdminCommand::BgSave => self.background_save_command(args, caller, context),
            AdminCommand::ClientInfo => super::client_admin::info(caller, context),
            AdminCommand::ClientKill => super::client_admin::kill(args, caller, context),
            AdminCommand::ClientList => super::client_admin::list(args, caller, context),
            AdminCommand::ClientPause => self.pause_clients(args, caller, context),
            AdminCommand::ClientUnblock => super::client_admin::unblock(self, args, caller, context),
            AdminCommand::ClientUnpause => self.unpause_clients(caller, context),
            AdminCommand::ConfigGet => super::settings::config_get(args, caller, context),
            AdminCommand::ConfigResetStat => self.reset_stats(request.declared, caller, context),
            AdminCommand::ConfigRewrite => self.config_rewrite(caller, context),
            AdminCommand::ConfigSet => self.config_set(&request, caller, context),
            AdminCommand::Debug => self.debug(&request, caller, context),
            AdminCommand::Failover => self.failover(args, caller, context),
            AdminCommand::Info => super::info::info(args, caller, context),
            AdminCommand::LastSave => self.last_save(caller, context),
            AdminCommand::Psync | AdminCommand::Sync => self.sync_command(request, caller, context),
            AdminCommand::ReplicaOf => self.replica_of(args, caller, context),
            AdminCommand::Role => self.role(caller, context),
            AdminCommand::Save => self.save_command(caller, context),
            AdminCommand::Shutdown => self.shutdown_command(args, caller, context),
            AdminCommand::Wait => self.wait(&request, caller, context),
            AdminCommand::WaitAof => self.wait_for_aof(&request, caller, context),
            AdminCommand::PubsubChannels(_)
            | AdminCommand::PubsubNumpat
            | AdminCommand::PubsubNumsub(_)
            | AdminCommand::ResetSubscriber
            | AdminCommand::Subscribe(_)
            | AdminCommand::Unsubscribe(_) => self.pubsub(request, caller, context),
        };
        if let Err(error) = outcome {
            caller.fail(context, &error);
        }
    }

    fn last_save(&self, caller: Caller, context: &Context) -> Outcome {
        caller.reply(context, |reply| reply.integer(self.saving.saved_at / 1000));
        Ok(())
    }

    fn reset_stats(&mut self, command: &'static Command, caller: Caller, context: &mut Context) -> Outcome {
        self.primary.counts = SyncCounts::default();
        self.coordinator.meter.peak_bytes_per_second = 0;
        self.coordinator.meter.ack_lags = Latencies::default();
        (self.saving.count, self.rewrites.count) = (0, 0);
        context.shared.engine.denials.reset_counts();
        context.shared.engine.reset_wakeups();
        let on_core = move |_: &mut _, context: &mut Context| {
            (context.stats, context.command_stats) = (Stats::default(), CommandStats::default());
            // It was counted as it was parsed, and belongs to the new period.
            if context.shard.id == caller.connection.core {
                (context.stats.commands, context.command_stats.of(command).accepted) = (1, 1);
            }
        };
        let on_shard = |shard: &mut Shard| {
            (shard.workload, shard.peak_memory_bytes) = Default::default();
            (shard.store().counters, shard.store().command_stats) = (Counters::default(), CommandStats::default());
        };
        ask_cores(context, on_core, move |control, context, _| {
            control.barrier(context, on_shard, move |_, context, _| caller.ok(context));
        });
        Ok(())
    }
}
