//! Keeps a link to the primary: its state, timeouts, ACKs, and trying again.

use super::Control;
use super::attempt::{Attempt, Stage};
use super::startup;
use crate::config::{Config, Endpoint};
use crate::engine::{Availability, Shard};
use crate::keyspace::DbIndex;
use crate::replication::replica::{Link, LinkError, RetryPolicy};
use crate::replication::{Offset, ReplicationId};
use crate::resp::InputBuffer;
use crate::runtime::{Completion, memory};
use crate::server::clients::ClientReport;
use crate::server::context::{Context, Token};
use std::time::{Duration, Instant};
use tracing::{info, warn};

const REPORT_PERIOD: Duration = Duration::from_secs(1);

pub struct Upstream {
    pub primary: Endpoint,
    pub attempt: Option<Attempt>,
    retry_at: Instant,
    retries: RetryPolicy,
    /// Cleared when the link comes up.
    pub last_error: Option<String>,
    /// When the link went down, if it was ever up.
    pub down_since: Option<Instant>,
    /// The data came from this primary, as far as is known. Otherwise any snapshot may replace it.
    pub is_guarded: bool,
    /// The history that `replica-refuse-empty-primary` has turned down.
    pub refused_id: Option<ReplicationId>,
}

impl Upstream {
    pub fn new(primary: Endpoint, now: Instant) -> Self {
        Self {
            primary,
            attempt: None,
            retry_at: now,
            retries: RetryPolicy::default(),
            last_error: None,
            down_since: None,
            is_guarded: false,
            refused_id: None,
        }
    }

    /// The operator has named this primary again.
    pub fn accept_any_data(&mut self, now: Instant) {
        if self.refused_id.take().is_some() {
            (self.is_guarded, self.retry_at) = (false, now);
        }
    }

    pub fn stage(&self) -> Stage {
        self.attempt.as_ref().map_or(Stage::Negotiating, |attempt| attempt.stage)
    }

    pub fn is_up(&self) -> bool {
        self.stage() == Stage::Up
    }

    pub fn is_syncing(&self) -> bool {
        match self.stage() {
            Stage::Negotiating => self.link().is_some_and(Link::is_syncing),
            stage => stage != Stage::Up,
        }
    }

    pub fn link(&self) -> Option<&Link> {
        self.attempt.as_ref()?.link.as_ref()
    }

    /// As ROLE names it.
    pub fn state_name(&self) -> &'static str {
        match &self.attempt {
            None => "connect",
            Some(_) if self.is_up() => "connected",
            Some(_) if self.is_syncing() => "sync",
            Some(attempt) if attempt.link.is_some() => "handshake",
            Some(_) => "connecting",
        }
    }

    pub fn availability(&self, config: &Config) -> Availability {
        match self.stage() {
            Stage::Up | Stage::Committing => Availability::Ready,
            Stage::Loading { hides_old_data: true } | Stage::Draining { hides_old_data: true } => Availability::Loading,
            _ if config.replica_serve_stale_data => Availability::Ready,
            _ => Availability::Stale,
        }
    }

    /// The link as CLIENT LIST shows it, while it is up.
    pub fn report(&self, db: DbIndex, now: Instant) -> Option<ClientReport> {
        self.attempt.as_ref().filter(|_| self.is_up())?.report(db, now)
    }
}

impl Control {
    pub(super) fn attempt(&mut self, number: u64) -> Option<&mut Attempt> {
        self.current_attempt().filter(|attempt| attempt.number == number)
    }

    pub(super) fn current_attempt(&mut self) -> Option<&mut Attempt> {
        self.upstream.as_mut()?.attempt.as_mut()
    }

    pub(super) fn handle_upstream_completion(&mut self, number: u64, completion: Completion, context: &mut Context) {
        let Some(attempt) = self.attempt(number) else { return };
        let has_connected = matches!(completion, Completion::Connected(Ok(())));
        match attempt.handle_completion(completion, context) {
            Err(error) => self.lose_connection(error.to_string(), context),
            // The position to resume from is known only once all earlier work is merged.
            Ok(()) if has_connected => {
                self.fence(context, move |control, context| control.begin_handshake(number, context))
            }
            Ok(()) => {}
        }
    }

    fn begin_handshake(&mut self, number: u64, context: &mut Context) {
        let is_failover = self.is_handing_over();
        let Some(Upstream { attempt: Some(attempt), retries, .. }) = &mut self.upstream else { return };
        if attempt.number == number {
            info!("MASTER <-> REPLICA sync started");
            let resume = retries.resume_point(self.coordinator.backlog_start().map(|_| self.coordinator.position()));
            let (link, first) = Link::open(
                &context.config,
                context.shared.engine.router.clone(),
                resume,
                self.coordinator.stream_db(),
                is_failover,
            );
            (attempt.link, attempt.input) = (Some(link), Some(InputBuffer::default()));
            attempt.send(first, context);
        }
    }

    pub(super) fn tick_upstream(&mut self, context: &mut Context) {
        let may_connect = self.startup.stage == startup::Stage::Done && !self.is_closing();
        let (Some(upstream), now) = (&mut self.upstream, context.now) else { return };
        let Some(attempt) = &mut upstream.attempt else {
            if may_connect && now >= upstream.retry_at {
                let attempt = upstream.attempt.insert(Attempt::new(context.shared.next_client_id(), now));
                context.ring.resolve(Token::Upstream(attempt.number), &upstream.primary.host, upstream.primary.port);
            }
            return;
        };
        attempt.throttle.tick(now);
        // After a failover, one of this server's lost replicas is its primary.
        if attempt.stage == Stage::Up && !self.primary.absentees().is_empty() {
            attempt.peer().iter().chain([&upstream.primary]).for_each(|address| self.primary.forget_absentee(address));
        }
        // Silence counts only while this side is listening.
        if attempt.input.is_some() {
            attempt.heard_at = now;
        }
        if now - attempt.heard_at > context.config.repl_timeout {
            let seconds = context.config.repl_timeout.as_secs();
            if !upstream.is_up() && !upstream.is_syncing() {
                warn!("Timeout connecting to the MASTER...");
            }
            return self.lose_connection(format!("nothing came for {seconds} seconds (repl-timeout)"), context);
        }
        match attempt.stage {
            Stage::Up if attempt.acked != self.coordinator.position().offset => self.acknowledge(context),
            _ if now - attempt.reported_at < REPORT_PERIOD => {}
            Stage::Negotiating => attempt.reported_at = now,
            Stage::Up => self.acknowledge(context),
            // A sign of life for a primary that has sent it all and waits for the first ACK.
            _ => {
                attempt.reported_at = now;
                attempt.send(b"\n".into(), context);
            }
        }
    }

    /// Tells the primary how far this server has come, if the link is up and the primary listens for that.
    pub(super) fn acknowledge(&mut self, context: &mut Context) {
        let (offset, synced) = (self.coordinator.position().offset, self.appending.synced_offset);
        let is_heard =
            |attempt: &&mut Attempt| attempt.stage == Stage::Up && attempt.link.as_ref().is_some_and(Link::owes_acks);
        if let Some(attempt) = self.current_attempt().filter(is_heard) {
            attempt.send_ack(offset, synced, context);
        }
    }

    /// More of the stream is on disk than `before`. The primary hears at once if a WAITAOF may be waiting.
    pub(super) fn report_sync(&mut self, before: Option<Offset>, context: &mut Context) {
        if before < self.current_attempt().map(|attempt| attempt.asked_at) {
            self.acknowledge(context);
        }
    }

    fn lose_connection(&mut self, cause: String, context: &mut Context) {
        let error = match self.upstream.as_ref().and_then(Upstream::link) {
            Some(link) => link.explain_loss(cause),
            None => LinkError::Network(cause),
        };
        self.lose_link(&error, context);
    }

    /// Ends the attempt, and plans the next.
    pub(super) fn lose_link(&mut self, error: &LinkError, context: &mut Context) {
        if matches!(error, LinkError::Refused { .. }) && self.is_handing_over() {
            return self.abort_failover(
                &format!("Failover target rejected psync request: {error}"),
                context,
                |_, _| {},
            );
        }
        if let LinkError::Refused { request: "AUTH", reply } = error {
            warn!("Unable to AUTH to MASTER: {reply}");
        }
        if matches!(error, LinkError::Snapshot(_) | LinkError::Truncated(_)) {
            warn!("Internal error in RDB reading: the snapshot is discarded");
        }
        let Some(upstream) = &mut self.upstream else { return };
        let uptime =
            upstream.attempt.as_ref().filter(|_| upstream.is_up()).map(|attempt| context.now - attempt.started_at);
        if uptime.is_some() {
            upstream.down_since = Some(context.now);
        }
        let delay = upstream.retries.handle_failure(error, uptime);
        warn!("Connection with master {} lost: {error}. Trying again in {delay:?}.", upstream.primary);
        (upstream.retry_at, upstream.last_error) = (context.now + delay, Some(error.to_string()));
        self.close_link(context);
        self.update_mode(context);
        self.tick_upstream(context);
    }

    /// Batches that have their tickets are still applied; nothing more is read.
    pub(super) fn close_link(&mut self, context: &mut Context) {
        let Some(attempt) = self.upstream.as_mut().and_then(|upstream| upstream.attempt.take()) else { return };
        attempt.close();
        self.restoring.take_if(|restoring| restoring.is_for_link);
        if matches!(attempt.stage, Stage::Loading { .. } | Stage::Draining { .. }) {
            self.barrier(context, Shard::discard_load, |_, _, _| {});
        }
        memory::discard((attempt.storing, attempt.stored));
    }
}
