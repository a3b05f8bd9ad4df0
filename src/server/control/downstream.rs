//! Connects the primary's state machine to the shards and to the replicas' connections.

use super::Control;
use crate::commands::{Error, Outcome, integer};
use crate::config::Endpoint;
use crate::engine::Shard;
use crate::rdb::Contents;
use crate::replication::primary::{Action, Follower};
use crate::server::clients::AdminRequest;
use crate::server::context::Context;
use std::sync::Arc;

impl Control {
    /// PSYNC and SYNC.
    pub(super) fn accept_replica(&mut self, request: &AdminRequest, context: &mut Context) -> Outcome {
        let AdminRequest { sender, peer, ref greeting, .. } = *request;
        let args = request.args.args();
        if args.is(3, "FAILOVER") {
            return Err(Error::fixed("ERR PSYNC FAILOVER is not supported"));
        }
        if self.upstream.as_ref().is_some_and(|upstream| !upstream.is_up()) {
            return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
        }
        let wish = if args.len() > 1 { Some((&args[1], integer(&args[2])?)) } else { None };
        let address = greeting.address.clone().unwrap_or_else(|| Endpoint { host: peer.ip().to_string(), port: 0 });
        let follower = Follower::new(sender, address, greeting.clone(), wish.is_some(), context.now);
        let outlet = follower.outlet();
        context
            .shared
            .tell_clients(sender.core, move |clients, context| clients.become_replica(sender, outlet, context));
        self.primary.handle_sync(follower, wish, &self.coordinator, &context.config);
        Ok(())
    }

    pub(super) fn serve_replicas(&mut self, context: &mut Context) {
        let (is_urgent, now) = (self.mode.is_shutting_down, (context.now, context.unix_millis));
        if let Some((feed, style)) = self.primary.poll_snapshot(&context.config, is_urgent, now) {
            self.mode.is_recording = true;
            let cut = move |shard: &mut Shard| {
                shard.begin_snapshot(Arc::clone(&feed), style);
                Contents::of(shard.keyspace())
            };
            self.barrier(context, cut, |control, context, shards| {
                if control.owns_stream {
                    control.coordinator.note_snapshot();
                }
                control.primary.handle_cut(&control.coordinator, &Contents::join(shards), &context.config, context.now);
            });
        }
        self.primary.feed(&mut self.coordinator, &context.config, &context.shared.engine, context.now);
        for action in self.primary.take_actions() {
            match action {
                Action::Send(id, pieces) => {
                    context.shared.tell_clients(id.core, move |clients, _| clients.forward(id, pieces))
                }
                Action::Close(id) => {
                    context.shared.tell_clients(id.core, move |clients, context| clients.close(id, context))
                }
            }
        }
    }

    /// Refuses writes while too few replicas keep up, and takes them again once enough do.
    pub(super) fn count_good_replicas(&mut self, context: &mut Context) {
        let count = self.primary.good_replica_count(&context.config, context.now);
        let lacks_replicas = count.is_some_and(|count| count < context.config.min_replicas_to_write);
        if std::mem::replace(&mut self.mode.lacks_replicas, lacks_replicas) != lacks_replicas {
            self.fence(context, |_, _| {});
        }
    }

    /// Whether this server may add commands of its own to the stream, and somebody would get them.
    pub(super) fn can_address_replicas(&self) -> bool {
        self.owns_stream && !self.primary.followers().is_empty() && self.coordinator.backlog_start().is_some()
    }

    pub(super) fn ping_replicas(&mut self, context: &Context) {
        if !self.can_address_replicas() {
            self.pinged_at = context.now;
        } else if context.now - self.pinged_at >= context.config.repl_ping_replica_period {
            self.pinged_at = context.now;
            self.coordinator.ping();
        }
    }
}
