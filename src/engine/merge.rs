//! Reads finished tickets back in order, and joins the shards' segments into one stream. Owned by
//! the control core.

use super::batch::Share;
use super::interleave::{Head, Interleaver};
use super::segment::Consumer;
use super::tickets::{Retirer, Ticket};
use super::{Batch, Job, Work};
use crate::commands::{Channels, Effects, Foreign, News, Notice};
use crate::config::Events;
use crate::keyspace::DbIndex;
use crate::resp::{Protocol, Sink, Span};
use std::sync::Arc;

/// Where merged commands go.
pub trait Stream: Sink {
    /// The commands that follow are for this database.
    fn select(&mut self, db: DbIndex);

    /// Of the commands that it was last given.
    fn note_foreign(&mut self, _: Foreign) {}
}

/// Where merged messages go.
pub trait Audience {
    /// Returns how many will get it.
    fn publish(&mut self, channels: Channels, channel: &[u8], message: &[u8]) -> usize;

    /// `client` is the one whose request led to it.
    fn notify(&mut self, news: &News, client: Option<u64>);
}

/// One element of a segment.
#[derive(Default)]
pub(super) struct TicketEffects {
    ticket: Ticket,
    pub effects: Effects,
}

impl TicketEffects {
    pub fn begin(&mut self, ticket: Ticket, is_recording: bool, events: Events) {
        self.ticket = ticket;
        self.effects.reset(is_recording, events);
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

    /// Writes the effects of the oldest ticket, if it is finished, and returns it. What clients publish
    /// enters only the `stream`.
    pub fn merge_next(
        &mut self,
        mut stream: Option<&mut impl Stream>,
        aof: Option<&mut impl Stream>,
        audience: &mut impl Audience,
    ) -> Option<(Ticket, Arc<Job>)> {
        let (ticket, job) = self.retirer.retire()?;
        if let Work::Commands(batch) = &job.work
            && job.has_effects()
        {
            let mut heads: Vec<_> = self.segments.iter().map(|_| Head::default()).collect();
            for &shard in &job.shards {
                heads[shard].effects = effects_of(&self.segments[shard], ticket);
            }
            if job.awaits_delivery() {
                deliver(batch, &heads, audience);
            }
            if let Some(aof) = aof {
                Interleaver::new(batch, aof, false).write_all(&mut heads.clone());
            }
            if let Some(stream) = &mut stream {
                Interleaver::new(batch, *stream, true).write_all(&mut heads.clone());
                heads.iter().filter_map(|head| head.effects).for_each(|effects| stream.note_foreign(effects.foreign));
            }
            for &shard in &job.shards {
                if effects_of(&self.segments[shard], ticket).is_some() {
                    self.segments[shard].pop(|merged| merged.effects.reset(false, Events::empty()));
                }
            }
        }
        Some((ticket, job))
    }
}

/// A shard that changed nothing published nothing.
fn effects_of(segment: &Consumer<TicketEffects>, ticket: Ticket) -> Option<&Effects> {
    segment.peek().filter(|oldest| oldest.ticket == ticket).map(|oldest| &oldest.effects)
}

/// Hands over the batch's notices and publications in the order of its requests, and answers the latter.
fn deliver(batch: &Batch, heads: &[Head], audience: &mut impl Audience) {
    let order = |notice: &Notice| match batch.transaction_at(notice.position).filter(|_| notice.is_sequel) {
        Some(transaction) => (transaction.positions.end - 1, true),
        None => (notice.position, notice.is_sequel),
    };
    let is_aborted = |position| batch.transaction_at(position).is_some_and(|transaction| transaction.is_aborted());
    let client_of = |notice: &Notice| {
        let is_request = batch.steps.get(notice.position as usize).is_some_and(|step| step.share != Share::Silent);
        batch.sender_at(notice.position).filter(|_| is_request && !notice.is_sequel).map(|sender| sender.client)
    };
    let own = batch.notices.iter().filter(|notice| !is_aborted(notice.position));
    let mut notices: Vec<_> =
        own.chain(heads.iter().filter_map(|head| head.effects).flat_map(Effects::notices)).collect();
    notices.sort_by_key(|notice| order(notice));
    let (mut notices, mut replies) = (notices.into_iter().peekable(), batch.published.lock().expect("no panic"));
    for publication in &batch.publications {
        while let Some(earlier) = notices.next_if(|notice| order(notice).0 < publication.position) {
            audience.notify(&earlier.news, client_of(earlier));
        }
        let text = |span: Span| &batch.inputs[batch.steps[publication.position as usize].input as usize][span.range()];
        let count = if is_aborted(publication.position) {
            0
        } else {
            audience.publish(publication.channels, text(publication.channel), text(publication.message))
        };
        replies.record(Protocol::Resp2, |reply| reply.integer(count));
    }
    notices.for_each(|notice| audience.notify(&notice.news, client_of(notice)));
}
