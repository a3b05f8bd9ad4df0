//! Becoming a replica or a primary, and saying which this server is.

use super::Control;
use super::admin::Caller;
use super::upstream::Upstream;
use crate::commands::{Error, Outcome};
use crate::config::{Config, Endpoint};
use crate::engine::Shard;
use crate::resp::{Args, Reply};
use crate::server::context::Context;
use crate::server::log;
use tracing::info;

impl Control {
    pub(super) fn replica_of(&mut self, args: Args, caller: Caller, context: &mut Context) -> Outcome {
        if self.failover.is_some() {
            return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
        }
        let wanted =
            Endpoint::of_primary(&args[1], &args[2]).map_err(|problem| Error::new(format!("ERR {problem}")))?;
        match (wanted, &mut self.upstream) {
            (None, _) => self.promote(context, move |_, context| caller.ok(context)),
            (Some(primary), Some(upstream)) if upstream.primary.is(&primary) => {
                upstream.accept_any_data(context.now);
                caller.reply(context, |reply| reply.status("OK Already connected to specified master"));
            }
            (Some(primary), _) => self.follow(primary, context, move |context| caller.ok(context)),
        }
        Ok(())
    }

    /// `then` runs once no client can write any more.
    pub(super) fn follow(&mut self, primary: Endpoint, context: &mut Context, then: impl FnOnce(&Context) + 'static) {
        log::set_role(true);
        info!("Connecting to MASTER {primary}");
        self.close_link(context);
        Self::reconfigure(
            Config { replicaof: Some(primary.clone()), ..Config::clone(&context.config) },
            context,
            |_, _| {},
        );
        self.upstream = Some(Upstream::new(primary, context.now));
        self.mode.is_replica = true;
        self.fence(context, |control, context| {
            if std::mem::replace(&mut control.owns_stream, false) {
                control.waits.fail_all(context);
                let cores = context.shared.engine.router.shards();
                cores.for_each(|core| context.shared.tell_clients(core, |clients, _| clients.unblock_all()));
            }
            then(context);
            control.tick_upstream(context);
        });
    }

    /// `then` runs once every client can write.
    pub(super) fn promote(&mut self, context: &mut Context, then: impl FnOnce(&mut Self, &mut Context) + 'static) {
        self.close_link(context);
        Self::reconfigure(Config { replicaof: None, ..Config::clone(&context.config) }, context, |_, _| {});
        let was_replica = self.upstream.take().is_some();
        self.mode.is_replica = false;
        // What the old primary sent before this ticket is still applied, and belongs to its history.
        let forget_deadlines = |shard: &mut Shard| shard.store().local_deadlines = Default::default();
        self.barrier(context, forget_deadlines, move |control, context, _| {
            if was_replica {
                (control.owns_stream, control.accompanied_at) = (true, context.now);
                control.waits.forget_writes(control.coordinator.position().offset, control.aof.end());
                control.coordinator.promote();
                control.primary.drop_all("it must learn the new replication id", context.now);
                log::set_role(control.upstream.is_some());
                info!("MASTER MODE enabled, at offset {}", control.coordinator.position().offset);
            }
            then(control, context);
        });
    }

    /// Waits its turn, so that the offset covers every write already answered.
    pub(super) fn role(&mut self, caller: Caller, context: &mut Context) -> Outcome {
        self.fence(context, move |control, context| caller.reply(context, |reply| control.describe_role(reply)));
        Ok(())
    }

    fn describe_role(&self, reply: &mut Reply) {
        let offset = self.coordinator.position().offset;
        if let Some(upstream) = &self.upstream {
            reply.array(5);
            reply.bulk("slave");
            reply.bulk(&upstream.primary.host);
            reply.integer(upstream.primary.port);
            reply.bulk(upstream.state_name());
            return reply.integer(if upstream.is_up() { offset as i64 } else { -1 });
        }
        let online = || self.primary.followers().iter().filter(|follower| follower.has_snapshot());
        reply.array(3);
        reply.bulk("master");
        reply.integer(offset);
        reply.array(online().count());
        for follower in online() {
            reply.array(3);
            reply.bulk(&follower.address.host);
            reply.bulk(follower.address.port.to_string());
            reply.bulk(follower.acked.to_string());
        }
    }
}
