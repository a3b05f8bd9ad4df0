//! Reads finished tickets back in order, and joins the shards' segments into one stream. Owned by
//! the control core.

use super::batch::Share;
use super::segment::Consumer;
use super::tickets::{Retirer, Ticket};
use super::{Batch, Job, Work};
use crate::commands::Effects;
use crate::keyspace::DbIndex;
use crate::resp::{Sink, Span};
use std::sync::Arc;

/// Where merged commands go.
pub trait Stream: Sink {
    /// The commands that follow are for this database.
    fn select(&mut self, db: DbIndex);
}

/// One element of a segment.
#[derive(Default)]
pub(super) struct TicketEffects {
    ticket: Ticket,
    pub effects: Effects,
}

impl TicketEffects {
    pub fn begin(&mut self, ticket: Ticket, is_recording: bool) {
        self.ticket = ticket;
        self.effects.reset(is_recording);
    }
}

pub struct Merger {
    retirer: Retirer<Job>,
    segments: Vec<Consumer<TicketEffects>>,
}

impl Merger {
    pub(super) fn new(retirer: Retirer<Job>, segments: Vec<Consumer<TicketEffects>>) -> Self {
        Self { retirer, segments }
    }

    pub fn is_ready(&self) -> bool {
        self.retirer.is_ready()
    }

    /// Writes the effects of the oldest ticket, if it is finished, and returns its job.
    pub fn merge_next(&mut self, stream: &mut impl Stream) -> Option<Arc<Job>> {
        let (ticket, job) = self.retirer.retire()?;
        if job.has_effects() {
            let mut heads: Vec<_> = self.segments.iter().map(|_| Head::default()).collect();
            for &shard in &job.shards {
                heads[shard].effects = effects_of(&self.segments[shard], ticket);
            }
            match &job.work {
                Work::Commands(batch) => interleave(batch, &mut heads, stream),
                _ => heads.iter().filter_map(|head| head.effects).for_each(|effects| copy_all(effects, stream)),
            }
            for &shard in &job.shards {
                if effects_of(&self.segments[shard], ticket).is_some() {
                    self.segments[shard].pop(|merged| merged.effects.reset(false));
                }
            }
        }
        Some(job)
    }
}

/// A shard that changed nothing published nothing.
fn effects_of(segment: &Consumer<TicketEffects>, ticket: Ticket) -> Option<&Effects> {
    segment.peek().filter(|oldest| oldest.ticket == ticket).map(|oldest| &oldest.effects)
}

#[derive(Default)]
struct Head<'a> {
    effects: Option<&'a Effects>,
    next: usize,
}

fn copy_all(effects: &Effects, stream: &mut impl Stream) {
    for (index, change) in effects.changes().iter().enumerate() {
        stream.select(change.db);
        effects.write_change(index, stream);
    }
}

/// Requests that lie end to end in one input, and go into the stream with one copy.
#[derive(Clone, Copy)]
struct Run {
    input: u32,
    db: DbIndex,
    wire: Span,
}

/// The batch knows which shard each step went to, so the merge compares nothing.
fn interleave(batch: &Batch, heads: &mut [Head], stream: &mut impl Stream) {
    let mut run: Option<Run> = None;
    // A request in parts goes out once, after the DELs of any keys that its parts found expired.
    let mut verbatim_in = None;
    for (position, step) in (0..).zip(&batch.steps) {
        if let Some(Head { effects: Some(effects), next }) = heads.get_mut(step.shard.index()) {
            while let Some(change) = effects.changes().get(*next).filter(|change| change.position == position) {
                if change.is_verbatim {
                    verbatim_in = Some(change.db);
                } else {
                    write_run(batch, run.take(), stream);
                    stream.select(change.db);
                    effects.write_change(*next, stream);
                }
                *next += 1;
            }
        }
        let Some(db) = verbatim_in.take_if(|_| step.share != Share::Part) else { continue };
        match &mut run {
            Some(run) if (run.input, run.db, run.wire.end) == (step.input, db, step.wire.start) => {
                run.wire.end = step.wire.end
            }
            _ => write_run(batch, run.replace(Run { input: step.input, db, wire: step.wire }), stream),
        }
    }
    write_run(batch, run, stream);
}

fn write_run(batch: &Batch, run: Option<Run>, stream: &mut impl Stream) {
    if let Some(Run { input, db, wire }) = run {
        let input = &batch.inputs[input as usize];
        stream.select(db);
        stream.put_part_of(input, &input[wire.range()]);
    }
}
