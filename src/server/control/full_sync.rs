//! A replica's side of a full sync: loads the snapshot out of the clients' sight, from the link or by
//! way of a file, and puts it in place.

use super::Control;
use super::attempt::Stage;
use crate::config::DisklessLoad;
use crate::engine::{LoadBatch, Shard, Work};
use crate::keyspace::DbIndex;
use crate::persistence::{FileSink, Restore};
use crate::replication::Position;
use crate::replication::replica::LinkError;
use crate::runtime::files::Draft;
use crate::runtime::{Mapping, memory};
use crate::server::context::Context;
use std::sync::Arc;
use tracing::{info, warn};

const CONSENT: &str = "Repeat REPLICAOF to take it all the same";

impl Control {
    pub(super) fn begin_load(&mut self, number: u64, position: Position, context: &mut Context) {
        info!("Full resync from master: {}:{}", position.id, position.offset);
        self.complete_failover(context);
        let is_suspect = self.is_suspect(position, context);
        if is_suspect && self.upstream.as_ref().is_some_and(|upstream| upstream.refused_id == Some(position.id)) {
            return self.lose_link(
                &LinkError::Guarded(format!("that primary came back without the data. {CONSENT}")),
                context,
            );
        }
        let policy = context.config.repl_diskless_load;
        let flushes_first = policy == Some(DisklessLoad::FlushBeforeLoad) && !is_suspect;
        // Under swapdb, old data is served only if it is an earlier state of the same history.
        let is_unrelated = policy == Some(DisklessLoad::Swapdb) && position.id != self.coordinator.position().id;
        let hides_old_data = flushes_first || is_unrelated;
        // Nothing is read until it is known where it goes.
        self.enter_stage(number, Stage::Draining { hides_old_data });
        let prepare = move |shard: &mut Shard| {
            shard.begin_load();
            if flushes_first {
                shard.store().keyspace.flush_all();
            }
            shard.keyspace().key_count()
        };
        self.barrier(context, prepare, move |control, context, key_counts| {
            if flushes_first {
                control.forget_history("the data was flushed for a full sync");
                control.restart_aof(context);
            }
            let is_stored = match policy {
                None => context.config.persistence.is_on(),
                Some(policy) => {
                    policy == DisklessLoad::Disabled
                        || (policy == DisklessLoad::OnEmptyDb && key_counts.iter().any(|count| *count > 0))
                }
            };
            if control.enter_stage(number, Stage::Loading { hides_old_data })
                && !(is_stored && control.begin_storing(number, context))
            {
                info!("MASTER <-> REPLICA sync: Loading DB in memory");
            }
        });
    }

    /// Returns false if no file can be made.
    fn begin_storing(&mut self, number: u64, context: &Context) -> bool {
        let sink =
            Draft::beside(&context.config.rdb_path()).and_then(|draft| FileSink::start(draft, Arc::clone(&self.nudge)));
        let Ok(sink) =
            sink.inspect_err(|error| warn!("The snapshot cannot be stored, and is loaded as it comes: {error}"))
        else {
            return false;
        };
        info!("MASTER <-> REPLICA sync: receiving the snapshot to disk");
        let attempt = self.attempt(number).expect("it is loading");
        attempt.link.as_mut().expect("it is loading").store_snapshot();
        attempt.storing = Some((sink, None));
        true
    }

    pub(super) fn advance_stored_snapshot(&mut self, context: &mut Context) {
        let Some(attempt) = self.current_attempt() else { return };
        let Some((outcome, position)) =
            attempt.storing.as_ref().and_then(|(sink, position)| Some((sink.take_outcome()?, *position)))
        else {
            return;
        };
        let (number, mapped) = (attempt.number, outcome.and_then(|draft| Ok((Mapping::of(&draft)?, draft))));
        let mapping = match mapped {
            Ok((mapping, draft)) => {
                (attempt.storing, attempt.stored) = (None, Some(draft));
                mapping
            }
            Err(error) => {
                return self.lose_link(&LinkError::Snapshot(format!("it could not be stored: {error}")), context);
            }
        };
        info!("MASTER <-> REPLICA sync: Loading DB in memory");
        self.begin_restore(
            Restore::of_mapping(mapping, &context.config),
            true,
            context,
            move |control, context, outcome| match outcome {
                Err(cause) => control.lose_link(&LinkError::Snapshot(cause), context),
                Ok(source) => {
                    let link = control.attempt(number).and_then(|attempt| attempt.link.as_mut());
                    link.expect("closing it would have ended the load").begin_stream(source.found.stream_db);
                    control.end_load(number, position.expect("a whole file"), source.found.stream_db, context);
                }
            },
        );
    }

    pub(super) fn load(&mut self, number: u64, batch: LoadBatch, context: &mut Context) {
        self.submit(Work::Load(batch), context, move |control, context, job| {
            let Some(attempt) = control.attempt(number) else { return };
            attempt.batches_in_flight -= 1;
            if let Some(failure) = job.failure() {
                control.lose_link(&LinkError::Snapshot(failure.into()), context);
            }
        });
    }

    /// Only after a barrier is it known that every shard could decode its share.
    pub(super) fn end_load(&mut self, number: u64, position: Position, db: DbIndex, context: &mut Context) {
        let hides_old_data =
            self.attempt(number).is_some_and(|attempt| attempt.stage == Stage::Loading { hides_old_data: true });
        self.enter_stage(number, Stage::Draining { hides_old_data });
        let count = |shard: &mut Shard| [shard.staged_key_count(), shard.keyspace().key_count()];
        self.barrier(context, count, move |control, context, shards| {
            let [new, old] = [0, 1].map(|index| shards.iter().map(|counts| counts[index]).sum::<usize>());
            if control.attempt(number).is_some() && control.is_suspect(position, context) && 2 * new < old {
                control.upstream.as_mut().expect("it has an attempt").refused_id = Some(position.id);
                let why = format!(
                    "it has {new} keys and a new history, and this replica has {old} (replica-refuse-empty-primary)"
                );
                control.lose_link(&LinkError::Guarded(format!("{why}. {CONSENT}")), context);
            } else if control.attempt(number).is_some() {
                let is_wanted = move |control: &mut Self| control.attempt(number).is_some();
                control.build_load(is_wanted, context, move |control, context, outcome| match outcome {
                    Ok(()) => control.commit(number, position, db, context),
                    Err(error) => control.lose_link(&error.into(), context),
                });
            }
        });
    }

    /// The guard is on, and the primary that the data came from has lost its history.
    fn is_suspect(&self, position: Position, context: &Context) -> bool {
        context.config.replica_refuse_empty_primary
            && self.upstream.as_ref().is_some_and(|upstream| upstream.is_guarded)
            && position.id != self.coordinator.position().id
    }

    fn commit(&mut self, number: u64, position: Position, db: DbIndex, context: &mut Context) {
        self.enter_stage(number, Stage::Committing);
        self.mode.has_backlog = true;
        let commit = |shard: &mut Shard| {
            shard.commit_load();
            shard.count_changes(1 + shard.keyspace().key_count() as u64);
            shard.change_count()
        };
        self.barrier(context, commit, move |control, context, change_counts| {
            control.coordinator.restart_at(position, db);
            control.broker.announce_new_data(context);
            control.primary.forget_all("the data was replaced by a full sync");
            control.restart_aof(context);
            if let Some(draft) = control.attempt(number).and_then(|attempt| attempt.stored.take()) {
                control.keep_stored(draft, change_counts.iter().sum(), context);
            }
            info!("MASTER <-> REPLICA sync: Finished with success");
            control.come_up(number, context);
            control.start_due_save(context);
        });
    }

    /// Makes the primary's snapshot this server's RDB, unless a save of its own is about to replace that.
    fn keep_stored(&mut self, draft: Draft, change_count: u64, context: &Context) {
        if !context.config.persistence.keeps_sync_files() || self.saving.purpose().is_some() {
            return memory::discard(draft);
        }
        let path = context.config.rdb_path();
        self.on_disk(
            context,
            move || draft.publish(&path),
            move |control, context, outcome| match outcome {
                Ok(()) => control.saving.note_saved(change_count, context),
                Err(error) => warn!("The stored snapshot could not be given its name: {error}"),
            },
        );
    }
}
