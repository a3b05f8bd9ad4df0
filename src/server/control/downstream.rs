//! Connects the primary's state machine to the shards and to the replicas' connections.

use super::Control;
use super::admin::Caller;
use super::saving::Purpose;
use crate::commands::{Error, Outcome, integer};
use crate::config::{Config, Endpoint};
use crate::rdb::{Contents, Style};
use crate::replication::primary::{Action, Cut, Follower};
use crate::server::clients::AdminRequest;
use crate::server::context::Context;
use tracing::info;

/// How often replicas are asked while as much is written as memory holds.
const ACKS_PER_BACKLOG: u64 = 4;

impl Control {
    /// PSYNC and SYNC.
    pub(super) fn sync_command(&mut self, request: AdminRequest, caller: Caller, context: &mut Context) -> Outcome {
        if context.shared.are_replicas_held() {
            self.held_syncs.push(request);
            return Ok(());
        }
        let args = request.args.args();
        if !args.is(3, "FAILOVER") {
            return self.accept_replica(&request, context);
        }
        if self.upstream.is_none() {
            return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
        }
        if !args[1].eq_ignore_ascii_case(self.coordinator.position().id.to_string().as_bytes()) {
            return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
        }
        info!("Failover request received from {}", request.peer);
        self.promote(context, move |control, context| {
            control.accept_replica(&request, context).unwrap_or_else(|error| caller.fail(context, &error));
        });
        Ok(())
    }

    fn accept_replica(&mut self, request: &AdminRequest, context: &mut Context) -> Outcome {
        let AdminRequest { sender, peer, ref greeting, .. } = *request;
        let args = request.args.args();
        if self.failover.is_some() {
            return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
        }
        if self.upstream.as_ref().is_some_and(|upstream| !upstream.is_up()) {
            return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
        }
        let wish: Outcome<_> = (args.len() > 1).then(|| Ok((&args[1], integer(&args[2])?))).transpose();
        let wish = wish.inspect_err(|_| info!("Replica {peer} asks for synchronization but with a wrong offset"))?;
        let address = greeting.address.clone().unwrap_or_else(|| Endpoint { host: peer.host(), port: 0 });
        let follower = Follower::new(sender, address, greeting.clone(), wish.is_some(), context.now);
        let outlet = follower.outlet();
        context
            .shared
            .tell_clients(sender.core, move |clients, context| clients.become_replica(sender, outlet, context));
        self.primary.handle_sync(follower, wish, &self.coordinator, &context.config);
        Ok(())
    }

    pub(super) fn serve_replicas(&mut self, context: &mut Context) {
        if context.shared.are_replicas_held() {
            return;
        }
        let (is_urgent, now) = (self.mode.is_shutting_down, (context.now, context.unix_millis));
        let is_save_due = self.primary.is_snapshotting() && self.is_save_due(context);
        let is_free = self.saving.purpose().is_none() && !self.is_closing() && !self.pauses.for_reload;
        if let Some((style, uses_file)) =
            is_free.then(|| self.primary.poll_snapshot(&context.config, (is_urgent, is_save_due), now)).flatten()
        {
            self.mode.has_backlog = true;
            if uses_file {
                self.begin_save(Purpose::Replicas, Some(style), context, |_, _, _| {});
            } else {
                self.cut_snapshot(style, context, move |control, context, feed, contents, _| {
                    let cut = control.note_cut(style, contents, context);
                    control.primary.stream_cut(&cut, feed, &control.coordinator, context.now);
                });
            }
        }
        self.ask_for_acks_in_time(&context.config);
        self.primary.feed(&mut self.coordinator, &context.config, &context.shared.engine, context.now);
        for request in std::mem::take(&mut self.held_syncs) {
            self.administer(request, context);
            self.request_turn();
        }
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

    /// A stock replica acknowledges once a second. Under a storm, that would send the stream to the disk
    /// though the replica keeps up.
    fn ask_for_acks_in_time(&mut self, config: &Config) {
        if self.coordinator.unasked_bytes() >= config.backlog_memory_bytes() / ACKS_PER_BACKLOG
            && self.may_add_to_stream()
            && self.primary.disk_limit_bytes(config) > 0
        {
            self.coordinator.ask_for_acks();
        }
    }

    /// A snapshot for replicas is being cut at this point of the stream.
    pub(super) fn note_cut(&mut self, style: Style, contents: Contents, context: &Context) -> Cut {
        if self.owns_stream {
            self.coordinator.note_snapshot();
        }
        Cut { position: self.coordinator.position(), style, contents, forced: context.config.tuning.rdb_version }
    }

    pub(super) fn is_closing(&self) -> bool {
        self.shutdown.as_ref().is_some_and(|shutdown| shutdown.is_closing())
    }

    /// Whether the stream is this server's own, and somebody gets it.
    pub(super) fn can_address_replicas(&self) -> bool {
        self.owns_stream && !self.primary.followers().is_empty() && self.coordinator.backlog_start().is_some()
    }

    /// The same, and nobody counts on the offset standing still.
    pub(super) fn may_add_to_stream(&self) -> bool {
        self.can_address_replicas() && !self.pauses.is_active() && self.shutdown.is_none()
    }

    pub(super) fn tick_downstream(&mut self, context: &mut Context) {
        // Under a long CLIENT PAUSE the replicas would time out without them.
        let may_ping = self.can_address_replicas() && self.failover.is_none() && self.shutdown.is_none();
        if !may_ping {
            self.pinged_at = context.now;
        } else if context.now - self.pinged_at >= context.config.repl_ping_replica_period {
            self.pinged_at = context.now;
            self.coordinator.ping();
        }
        let ttl = context.config.repl_backlog_ttl;
        if !self.owns_stream || !self.primary.followers().is_empty() || self.primary.is_snapshotting() {
            self.accompanied_at = context.now;
        } else if !ttl.is_zero()
            && context.now - self.accompanied_at > ttl
            && self.coordinator.backlog_start().is_some()
        {
            info!("Replication backlog freed after {} seconds without connected replicas.", ttl.as_secs());
            self.coordinator.drop_backlog();
            self.primary.forget_all("the backlog was freed");
            self.mode.has_backlog = false;
            self.fence(context, |_, _| {});
        }
    }
}
