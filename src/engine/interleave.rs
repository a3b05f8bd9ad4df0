//! Writes one batch's effects in the order of its requests. The batch knows which shard each step went
//! to, so nothing is compared.

use super::batch::{MERGER, Share, Step};
use super::{Batch, Source, Stream};
use crate::commands::{Effects, Mark};
use crate::keyspace::DbIndex;
use crate::resp::Span;

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";

/// How far a shard's effects have been read.
#[derive(Clone, Default)]
pub(super) struct Head<'a> {
    pub effects: Option<&'a Effects>,
    next: usize,
}

/// Requests that lie end to end in one input, and go into the stream with one copy.
#[derive(Clone, Copy)]
struct Run {
    input: u32,
    db: DbIndex,
    wire: Span,
}

/// One command for the stream.
#[derive(Clone, Copy)]
enum Piece<'a> {
    Request(Run),
    Change(&'a Effects, usize),
}

pub(super) struct Interleaver<'a, S> {
    batch: &'a Batch,
    stream: &'a mut S,
    carries_messages: bool,
    /// Of the changes that are not for this stream.
    foreign_mark: Mark,
    run: Option<Run>,
    /// The position after the transaction that is being gathered in `held`.
    held_until: u32,
    held: Vec<Piece<'a>>,
    sequels: Vec<Piece<'a>>,
}

impl<'a, S: Stream> Interleaver<'a, S> {
    pub fn new(batch: &'a Batch, stream: &'a mut S, is_for_replicas: bool) -> Self {
        let carries_messages = is_for_replicas && batch.source == Source::Clients;
        let foreign_mark = if is_for_replicas { Mark::NOT_FOR_REPLICAS } else { Mark::NOT_FOR_AOF };
        Self {
            batch,
            stream,
            carries_messages,
            foreign_mark,
            run: None,
            held_until: 0,
            held: Vec::new(),
            sequels: Vec::new(),
        }
    }

    pub fn write_all(mut self, heads: &mut [Head<'a>]) {
        let (mut transactions, mut publications) = (self.batch.transactions.iter(), self.batch.publications.iter());
        // A request in parts goes out once, after the DELs of any keys that its parts found expired.
        let (mut verbatim_in, mut aborted_until) = (None, 0);
        for (position, &Step { shard, share, input, wire }) in (0..).zip(&self.batch.steps) {
            if let Some(head) = heads.get_mut(shard.index()) {
                self.read_changes(head, position, &mut verbatim_in);
            } else if shard == MERGER {
                let db = publications.next().expect("one for each such step").db;
                verbatim_in = (self.carries_messages && position >= aborted_until).then_some(db);
            } else if share == Share::Opening {
                let transaction = transactions.next().expect("one for each such step");
                self.held_until = transaction.positions.end;
                aborted_until = if transaction.is_aborted() { self.held_until } else { 0 };
            }
            if share == Share::Part {
                continue;
            }
            if let Some(db) = verbatim_in.take() {
                self.add(position, Piece::Request(Run { input, db, wire }));
            }
            if !(self.held.is_empty() && self.sequels.is_empty()) && position + 1 >= self.held_until {
                self.release();
            }
        }
        self.end_run();
    }

    #[inline(always)]
    fn read_changes(&mut self, head: &mut Head<'a>, position: u32, verbatim_in: &mut Option<DbIndex>) {
        let Some(effects) = head.effects else { return };
        while let Some(change) = effects.changes().get(head.next).filter(|change| change.position == position) {
            match change.marks {
                Mark::VERBATIM => *verbatim_in = Some(change.db),
                marks if marks.contains(Mark::SEQUEL) => self.sequels.push(Piece::Change(effects, head.next)),
                _ => self.add(position, Piece::Change(effects, head.next)),
            }
            head.next += 1;
        }
    }

    #[inline(always)]
    fn add(&mut self, position: u32, piece: Piece<'a>) {
        if position < self.held_until { self.held.push(piece) } else { self.write(piece, true) }
    }

    /// Writes a transaction's commands, as one if there are several, and then those of the clients it woke.
    fn release(&mut self) {
        let (mut held, mut sequels) = (std::mem::take(&mut self.held), std::mem::take(&mut self.sequels));
        let is_block = held.len() > 1;
        self.put_if(is_block, MULTI);
        held.drain(..).for_each(|piece| self.write(piece, false));
        self.put_if(is_block, EXEC);
        sequels.drain(..).for_each(|piece| self.write(piece, true));
        (self.held, self.sequels) = (held, sequels);
    }

    /// Blocks do not nest, so within a transaction a change must not make one of its own.
    #[inline(always)]
    fn write(&mut self, piece: Piece, makes_own_block: bool) {
        match (piece, &mut self.run) {
            (Piece::Request(next), Some(run))
                if (run.input, run.db, run.wire.end) == (next.input, next.db, next.wire.start) =>
            {
                run.wire.end = next.wire.end;
            }
            (Piece::Request(next), _) => {
                self.end_run();
                self.run = Some(next);
            }
            (Piece::Change(effects, index), _) => {
                let change = effects.changes()[index];
                self.end_run();
                self.put_if(makes_own_block && change.marks.contains(Mark::OPENS_BLOCK), MULTI);
                if !change.marks.contains(self.foreign_mark) {
                    self.stream.select(change.db);
                    effects.write_change(index, self.stream);
                }
                self.put_if(makes_own_block && change.marks.contains(Mark::CLOSES_BLOCK), EXEC);
            }
        }
    }

    #[inline]
    fn put_if(&mut self, is_wanted: bool, command: &[u8]) {
        if is_wanted {
            self.end_run();
            self.stream.put(command);
        }
    }

    fn end_run(&mut self) {
        if let Some(Run { input, db, wire }) = self.run.take() {
            let input = &self.batch.inputs[input as usize];
            self.stream.select(db);
            self.stream.keep_part_of(input, &input[wire.range()]);
        }
    }
}
