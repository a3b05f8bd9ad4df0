//! Carries out what the primary sends: loads its snapshot and applies its stream, on all shards.

use super::Control;
use super::attempt::Stage;
use crate::config::DisklessLoad;
use crate::engine::{Availability, Job, LoadBatch, Shard, Stream, Work};
use crate::keyspace::DbIndex;
use crate::replication::replica::{Applicable, Event, LinkError};
use crate::replication::{Coordinator, Position, ReplicationId};
use crate::server::context::Context;
use tracing::{info, warn};

impl Control {
    pub fn read_upstream(&mut self, context: &mut Context) {
        while let Some(attempt) =
            self.upstream.as_mut().and_then(|upstream| upstream.attempt.as_mut()).filter(|attempt| attempt.can_read())
        {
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
                    self.load(number, batch, context);
                }
                Ok(Some(Event::LoadEnded { position, db })) => self.end_load(number, position, db, context),
                Ok(Some(Event::Apply(applicable))) => {
                    attempt.batches_in_flight += 1;
                    attempt.unapplied_bytes += applicable.bytes.len() as u64;
                    self.apply(number, *applicable, context);
                }
            }
        }
    }

    /// Returns false if the attempt has ended meanwhile.
    fn enter_stage(&mut self, number: u64, stage: Stage) -> bool {
        self.attempt(number).map(|attempt| attempt.stage = stage).is_some()
    }

    fn resume(&mut self, number: u64, id: Option<ReplicationId>, context: &mut Context) {
        info!("Successful partial resynchronization with master, from offset {}", self.coordinator.position().offset);
        if let Some(id) = id.filter(|id| *id != self.coordinator.position().id) {
            self.coordinator.follow_branch(id);
            self.primary.drop_all("it must learn the new replication id");
        }
        self.come_up(number, context);
    }

    fn come_up(&mut self, number: u64, context: &mut Context) {
        if self.enter_stage(number, Stage::Up) {
            let upstream = self.upstream.as_mut().expect("it has an attempt");
            upstream.last_error = None;
            upstream.attempt.as_mut().expect("just found").send_ack(self.coordinator.position().offset, context);
            self.update_availability(context);
        }
    }

    fn begin_load(&mut self, number: u64, position: Position, context: &mut Context) {
        info!("Full resync from master: {}:{}", position.id, position.offset);
        let policy = context.config.repl_diskless_load;
        let flushes_first = policy == DisklessLoad::FlushBeforeLoad;
        // Under swapdb, old data is served only if it is an earlier state of the same history.
        let is_unrelated = policy == DisklessLoad::Swapdb && position.id != self.coordinator.position().id;
        self.enter_stage(number, Stage::Loading { hides_old_data: flushes_first || is_unrelated });
        self.update_availability(context);
        let prepare = move |shard: &mut Shard| {
            shard.begin_load();
            if flushes_first {
                shard.store().keyspace.flush_all();
            }
        };
        self.barrier(context, prepare, move |control, _, _| {
            if flushes_first {
                control.forget_history("the data was flushed for a full sync");
            }
        });
    }

    fn load(&mut self, number: u64, batch: LoadBatch, context: &mut Context) {
        self.submit(Work::Load(batch), context, move |control, context, job| {
            let Some(attempt) = control.attempt(number) else { return };
            attempt.batches_in_flight -= 1;
            if let Some(failure) = job.failure() {
                control.lose_link(&LinkError::Snapshot(failure.into()), context);
            }
        });
    }

    /// Two barriers: only after the first is it known that every shard could decode its share.
    fn end_load(&mut self, number: u64, position: Position, db: DbIndex, context: &mut Context) {
        let hides_old_data = self.mode.availability == Availability::Loading;
        self.enter_stage(number, Stage::Draining { hides_old_data });
        self.fence(context, move |control, context| {
            if !control.enter_stage(number, Stage::Committing) {
                return;
            }
            (control.mode.is_recording, control.mode.availability) = (true, Availability::Ready);
            control.barrier(context, Shard::commit_load, move |control, context, _| {
                control.coordinator.restart_at(position, db);
                control.primary.drop_all("the data was replaced by a full sync");
                info!("MASTER <-> REPLICA sync: Finished with success");
                control.come_up(number, context);
            });
        });
    }

    fn apply(
        &mut self,
        number: u64,
        Applicable { batch, bytes, db, wants_ack, foreign }: Applicable,
        context: &mut Context,
    ) {
        context.stats.commands += batch.len() as u64;
        self.submit(Work::Commands(batch), context, move |control, context, job: &Job| {
            if let Some(failure) = job.failure() {
                // Other shards have run on past the failed command, so no offset describes the data.
                control.forget_history("this server's own copy is in doubt");
                let error = LinkError::Stream(failure.into());
                return if control.attempt(number).is_some() {
                    control.lose_link(&error, context)
                } else {
                    warn!("After the link ended, {error}")
                };
            }
            let len = bytes.len() as u64;
            if control.coordinator.backlog_start().is_some() {
                control.coordinator.relay(bytes, db);
            }
            let offset = control.coordinator.position().offset;
            control.coordinator.note_foreign(foreign);
            if let Some(attempt) = control.attempt(number) {
                attempt.batches_in_flight -= 1;
                attempt.unapplied_bytes -= len;
                if wants_ack {
                    attempt.send_ack(offset, context);
                }
            }
        });
    }

    /// After this, only a full sync can link this server to any other.
    fn forget_history(&mut self, reason: &str) {
        self.coordinator = Coordinator::default();
        self.primary.drop_all(reason);
    }
}
