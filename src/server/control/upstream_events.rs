//! Carries out what the primary sends, on all shards.

use super::Control;
use super::attempt::{Attempt, Stage};
use crate::engine::{Job, Stream, Work};
use crate::replication::replica::{Applicable, Event, LinkError};
use crate::replication::{Coordinator, ReplicationId};
use crate::server::context::Context;
use tracing::{info, warn};

/// A primary keeps what is not acknowledged, and under a storm a second's worth is too much for its memory.
const ACK_STEP_BYTES: u64 = 4 << 20;

impl Control {
    pub(super) fn can_read_upstream(&self) -> bool {
        self.unheld_attempt().is_some_and(Attempt::can_read)
    }

    fn unheld_attempt(&self) -> Option<&Attempt> {
        let attempt = self.upstream.as_ref()?.attempt.as_ref()?;
        let is_stream_held = self.pauses.is_by_client() || self.is_aof_behind();
        let is_held =
            self.shutdown.is_some() || self.pauses.for_reload || (attempt.stage == Stage::Up && is_stream_held);
        (!is_held).then_some(attempt)
    }

    pub fn read_upstream(&mut self, context: &mut Context) {
        while self.can_read_upstream() {
            let attempt = self.current_attempt().expect("it can be read");
            let (link, input) = attempt.link.as_mut().zip(attempt.input.as_mut()).expect("input comes with a link");
            let number = attempt.number;
            match link.poll(input, &context.shared.engine.entanglements) {
                Err(error) => self.lose_link(&error, context),
                Ok(None) => attempt.receive(context),
                Ok(Some(Event::Send(bytes))) => attempt.send(bytes, context),
                Ok(Some(Event::Continued(id))) => self.resume(number, id, context),
                Ok(Some(Event::LoadBegan(position))) => self.begin_load(number, position, context),
                Ok(Some(Event::Load(batch))) => {
                    attempt.batches_in_flight += 1;
                    attempt.throttle.count_keys(batch.len(), context);
                    self.load(number, batch, context);
                }
                Ok(Some(Event::LoadEnded { position, db })) => self.end_load(number, position, db, context),
                Ok(Some(Event::Store { bytes, ends_at })) => attempt.store(bytes, ends_at),
                Ok(Some(Event::Apply(applicable))) => {
                    attempt.batches_in_flight += 1;
                    attempt.unapplied_bytes += applicable.bytes.len() as u64;
                    self.apply(number, *applicable, context);
                }
            }
        }
        let is_backed_up = self.unheld_attempt().is_some_and(|attempt| attempt.is_backed_up(context.now));
        context.shared.engine.set_stream_backed_up(is_backed_up);
    }

    /// Returns false if the attempt has ended meanwhile.
    pub(super) fn enter_stage(&mut self, number: u64, stage: Stage) -> bool {
        self.attempt(number).map(|attempt| attempt.stage = stage).is_some()
    }

    fn resume(&mut self, number: u64, id: Option<ReplicationId>, context: &mut Context) {
        info!("Successful partial resynchronization with master, from offset {}", self.coordinator.position().offset);
        if let Some(id) = id.filter(|id| *id != self.coordinator.position().id) {
            self.coordinator.follow_branch(id);
            self.primary.drop_all("it must learn the new replication id", context.now);
        }
        self.complete_failover(context);
        self.come_up(number, context);
    }

    pub(super) fn come_up(&mut self, number: u64, context: &mut Context) {
        if self.enter_stage(number, Stage::Up) {
            let (offset, upstream) =
                (self.coordinator.position().offset, self.upstream.as_mut().expect("it has an attempt"));
            (upstream.last_error, upstream.is_guarded, upstream.refused_id) = (None, true, None);
            upstream.attempt.as_mut().expect("just found").asked_at = offset;
            self.acknowledge(context);
            self.update_mode(context);
        }
    }

    fn apply(&mut self, number: u64, applicable: Applicable, context: &mut Context) {
        let Applicable { mut batch, bytes, db, wants_ack, foreign, command_stats, .. } = applicable;
        self.attempt(number)
            .and_then(|attempt| attempt.sender.as_ref())
            .inspect(|sender| batch.set_only_sender(sender));
        context.stats.commands += batch.len() as u64;
        context.command_stats.add(&command_stats);
        self.submit(Work::Commands(batch), context, move |control, context, job: &Job| {
            match job.failure() {
                None => {}
                Some(failure) if control.mode.is_writable => {
                    warn!("The primary's {failure}. This replica takes writes of its own, and so goes on.");
                }
                Some(failure) => return control.handle_divergence(number, failure, context),
            }
            let len = bytes.len() as u64;
            if control.coordinator.backlog_start().is_some() {
                control.coordinator.relay(bytes, db);
            }
            control.coordinator.note_foreign(foreign);
            let offset = control.coordinator.position().offset;
            if let Some(attempt) = control.attempt(number) {
                attempt.batches_in_flight -= 1;
                attempt.unapplied_bytes -= len;
                attempt.asked_at = if wants_ack { offset } else { attempt.asked_at };
                if wants_ack || offset - attempt.acked.min(offset) >= ACK_STEP_BYTES {
                    control.acknowledge(context);
                }
            }
        });
    }

    fn handle_divergence(&mut self, number: u64, failure: &str, context: &mut Context) {
        // Other shards have run on past the failed command, so no offset describes the data.
        self.forget_history("this server's own copy is in doubt");
        let error = LinkError::Stream(failure.into());
        if self.attempt(number).is_some() {
            self.lose_link(&error, context)
        } else {
            warn!("After the link ended, {error}")
        }
    }

    /// After this, only a full sync can link this server to any other.
    pub(super) fn forget_history(&mut self, reason: &str) {
        self.coordinator = Coordinator::default();
        self.primary.forget_all(reason);
    }
}
