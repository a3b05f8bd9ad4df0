//! Feeds the shards from files: at start-up, for DEBUG RELOAD, and for a snapshot that a primary sent.

use super::Control;
use super::throttle::Throttle;
use crate::engine::{Shard, Work};
use crate::persistence::{Restore, Step};
use crate::rdb::RdbError;
use crate::server::context::Context;
use std::path::PathBuf;
use std::time::Instant;
use tracing::warn;

const BATCHES_IN_FLIGHT_MAX: usize = 32;
const STEPS_PER_TURN_MAX: usize = 4;

type Then = Box<dyn FnOnce(&mut Control, &mut Context, Result<Restore, String>)>;

pub struct Restoring {
    /// Continuations of an earlier one do not match it.
    number: u64,
    pub source: Restore,
    /// The records stay out of sight, for the link to put in place.
    pub is_for_link: bool,
    pub throttle: Throttle,
    pub started_at: Instant,
    batches_in_flight: usize,
    is_draining: bool,
    then: Then,
}

impl Restoring {
    pub fn can_step(&self) -> bool {
        self.batches_in_flight < BATCHES_IN_FLIGHT_MAX && !self.is_draining && !self.throttle.is_resting
    }
}

impl Control {
    pub(super) fn begin_restore(
        &mut self,
        source: Restore,
        is_for_link: bool,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context, Result<Restore, String>) + 'static,
    ) {
        let (number, started_at, throttle, then) =
            (context.shared.next_client_id(), context.now, Throttle::default(), Box::new(then));
        self.restoring = Some(Restoring {
            number,
            source,
            is_for_link,
            throttle,
            started_at,
            batches_in_flight: 0,
            is_draining: false,
            then,
        });
        self.barrier(context, Shard::begin_load, |_, _, _| {});
    }

    pub fn read_files(&mut self, context: &mut Context) {
        for _ in 0..STEPS_PER_TURN_MAX {
            let Some(restoring) = self.restoring.as_mut().filter(|restoring| restoring.can_step()) else { return };
            let number = restoring.number;
            match restoring.source.step(&context.shared.engine) {
                Err(cause) => self.end_restore(Err(cause), context),
                Ok(Step::Nothing) => {}
                Ok(Step::Records(batch, place)) => {
                    self.restore_batch(batch.len(), Work::Load(batch), Some(place), context)
                }
                Ok(Step::Commands(batch)) => self.restore_batch(batch.len(), Work::Commands(batch), None, context),
                Ok(step @ (Step::RecordsEnded(_) | Step::End)) => {
                    restoring.is_draining = true;
                    self.in_turn(context, move |control, context| match (control.restoring(number), step) {
                        (None, _) => {}
                        (Some(Restoring { is_for_link: false, .. }), Step::RecordsEnded(path)) => {
                            control.commit_records(number, path, context)
                        }
                        _ => control.end_restore(Ok(()), context),
                    });
                }
            }
        }
    }

    fn restoring(&mut self, number: u64) -> Option<&mut Restoring> {
        self.restoring.as_mut().filter(|restoring| restoring.number == number)
    }

    /// Records come with their place in the file.
    fn restore_batch(&mut self, len: usize, work: Work, place: Option<String>, context: &mut Context) {
        let restoring = self.restoring.as_mut().expect("it made the batch");
        restoring.batches_in_flight += 1;
        restoring.throttle.count_keys(len, context);
        let number = restoring.number;
        self.submit(work, context, move |control, context, job| {
            let Some(restoring) = control.restoring(number) else { return };
            restoring.batches_in_flight -= 1;
            match (job.failure(), place) {
                (Some(failure), Some(place)) => control.end_restore(Err(format!("{place}: {failure}")), context),
                // Redis goes on too. A writable replica's AOF can hold such a command.
                (Some(failure), None) => warn!("While the AOF was loaded, {failure}"),
                (None, _) => {}
            }
        });
    }

    fn commit_records(&mut self, number: u64, path: PathBuf, context: &mut Context) {
        let is_wanted = move |control: &mut Self| control.restoring(number).is_some();
        self.build_load(is_wanted, context, move |control, context, outcome| {
            if let Err(error) = outcome {
                return control.end_restore(Err(format!("{path:?}: {error}")), context);
            }
            control.restoring.as_mut().expect("it is wanted").is_draining = false;
            control
                .barrier(context, Shard::commit_load, |control, context, _| control.broker.announce_new_data(context))
        });
    }

    /// Has the shards make tables of what they have staged, in slices between which they serve clients.
    /// `then` is not called if the load has been given up meanwhile.
    pub(super) fn build_load(
        &mut self,
        is_wanted: impl Fn(&mut Self) -> bool + 'static,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context, Result<(), RdbError>) + 'static,
    ) {
        self.barrier(context, Shard::build_load, move |control, context, shards| {
            match shards.into_iter().try_fold(true, |are_whole, is_whole| Ok(are_whole & is_whole?)) {
                _ if !is_wanted(control) => {}
                Ok(false) => control.build_load(is_wanted, context, then),
                outcome => then(control, context, outcome.map(drop)),
            }
        });
    }

    fn end_restore(&mut self, outcome: Result<(), String>, context: &mut Context) {
        let Restoring { source, then, .. } = self.restoring.take().expect("one is running");
        if outcome.is_err() {
            self.barrier(context, Shard::discard_load, |_, _, _| {});
        }
        then(self, context, outcome.map(|()| source));
    }
}
