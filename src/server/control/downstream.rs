//! Connects the primary's state machine to the shards and to the replicas' connections.

use super::Control;
use crate::commands::{Error, Outcome, Store, integer};
use crate::config::Endpoint;
use crate::keyspace::{Table, Totals};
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
        self.primary.handle_sync(follower, wish, &self.coordinator);
        Ok(())
    }

    pub(super) fn serve_replicas(&mut self, context: &mut Context) {
        if let Some(feed) = self.primary.poll_snapshot(&context.config, self.mode.is_shutting_down, context.now) {
            self.mode.is_recording = true;
            let should_compress = context.config.rdbcompression;
            let cut = move |shard: &mut crate::engine::Shard| {
                shard.begin_snapshot(Arc::clone(&feed), should_compress);
                totals_by_db(shard.store())
            };
            self.barrier(context, cut, |control, context, totals| {
                if control.owns_stream {
                    control.coordinator.note_snapshot();
                }
                control.primary.handle_cut(&control.coordinator, &sum_by_db(totals), context.now);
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

pub fn totals_by_db(store: &Store) -> Vec<Totals> {
    store.keyspace.tables().iter().map(Table::totals).collect()
}

/// Adds up the shards' `totals_by_db`.
pub fn sum_by_db(shards: impl IntoIterator<Item = Vec<Totals>>) -> Vec<Totals> {
    let add = |mut sums: Vec<Totals>, shard: Vec<Totals>| {
        sums.iter_mut().zip(shard).for_each(|(sum, totals)| *sum += totals);
        sums
    };
    shards.into_iter().reduce(add).unwrap_or_default()
}
