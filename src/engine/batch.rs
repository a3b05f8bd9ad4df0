//! One turn's requests, as the shards, the merger and the reply path see them.

use super::entanglement::Entanglements;
use super::loan::Loan;
use super::replies::ReplyLog;
use super::sender::Sender;
use super::transaction::Transaction;
use crate::commands::{Attachment, Channels, Command, Gather, Notice};
use crate::keyspace::{Address, DbIndex, Router, ShardId};
use crate::resp::{Args, Protocol, Reply, Span};
use bytes::Bytes;
use std::sync::{Arc, Mutex, OnceLock};

/// Stands in a step for the core that parsed the request and has answered it already.
pub(super) const ANSWERED: ShardId = ShardId(u16::MAX);
/// Stands in a step for the merger, which delivers messages.
pub(super) const MERGER: ShardId = ShardId(u16::MAX - 1);
/// An index into a list that no list has.
pub(super) const NONE: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// Also the server's own work, such as expiry.
    Clients,
    /// A primary's stream, or an AOF. Its commands pass every gate, and get no reply.
    Replayed,
}

/// A parsed request for a data command.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub command: &'static Command,
    pub args: Args<'a>,
    /// From `Batch::add_input`.
    pub input: u32,
    /// The whole request, in canonical form.
    pub wire: Span,
    pub db: DbIndex,
    pub protocol: Protocol,
}

/// One call of a command's function.
pub(super) struct Op {
    pub command: &'static Command,
    pub address: Address,
    /// Its index in `steps`.
    pub position: u32,
    /// An index into the batch's inputs, or `NONE`.
    pub input: u32,
    /// An index into its transactions or its attachments, as `is_in_transaction` says, or `NONE`.
    pub link: u32,
    pub is_in_transaction: bool,
    /// A range of `Batch::spans`.
    pub args: Span,
    pub db: DbIndex,
    pub protocol: Protocol,
}

const _: () = assert!(size_of::<Op>() == 40);

/// An op's place in the batch's order: all that the merger and the reply path need to know of it.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub shard: ShardId,
    pub share: Share,
    pub input: u32,
    pub wire: Span,
}

/// How much of its request a step is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Share {
    Whole,
    Part,
    LastPart(Gather),
    /// The server's own work, which no request waits for.
    Silent,
    /// The start of the next of the batch's transactions.
    Opening,
}

#[derive(Default)]
pub(super) struct Part {
    pub ops: Vec<Op>,
    /// Never contended: the shard writes it, then the origin reads it.
    pub replies: Mutex<ReplyLog>,
}

/// A PUBLISH or an SPUBLISH.
pub(super) struct Publication {
    pub position: u32,
    pub channels: Channels,
    pub db: DbIndex,
    pub channel: Span,
    pub message: Span,
}

pub struct Batch {
    pub source: Source,
    pub(super) value_bytes_max: usize,
    pub(super) inputs: Vec<Bytes>,
    pub(super) spans: Vec<Span>,
    pub(super) steps: Vec<Step>,
    pub(super) parts: Box<[Part]>,
    pub(super) attachments: Vec<Attachment>,
    pub(super) transactions: Vec<Transaction>,
    /// The one that requests are being added to, or `NONE`.
    pub(super) open_transaction: u32,
    pub(super) publications: Vec<Publication>,
    /// Each from a position on.
    pub(super) senders: Vec<(u32, Arc<Sender>)>,
    /// One of them needs more done for it than its commands.
    pub(super) has_special_senders: bool,
    pub(super) has_scripts: bool,
    /// Of requests that no shard sees.
    pub(super) notices: Vec<Notice>,
    pub(super) answered: ReplyLog,
    /// The merger's replies to `publications`.
    pub(super) published: Mutex<ReplyLog>,
    pub(super) loan: Option<Loan>,
    /// Set while there are any.
    pub(super) entanglements: Option<Arc<Entanglements>>,
    /// Why a replayed command could not be applied.
    pub(super) failure: OnceLock<String>,
}

impl Batch {
    /// `expected_len` saves growing; the previous batch's `len` is a good guess.
    pub fn new(source: Source, router: &Router, value_bytes_max: usize, expected_len: usize) -> Self {
        let room = expected_len + expected_len / 8;
        let share = room / router.shard_count();
        let part = |_| Part { ops: Vec::with_capacity(share + share / 8), ..Part::default() };
        Self {
            source,
            value_bytes_max,
            inputs: Vec::new(),
            spans: Vec::with_capacity(3 * room),
            steps: Vec::with_capacity(room),
            parts: router.shards().map(part).collect(),
            attachments: Vec::new(),
            transactions: Vec::new(),
            open_transaction: NONE,
            publications: Vec::new(),
            senders: Vec::new(),
            has_special_senders: false,
            has_scripts: false,
            notices: Vec::new(),
            answered: ReplyLog::default(),
            published: Mutex::default(),
            loan: None,
            entanglements: None,
            failure: OnceLock::new(),
        }
    }

    /// An empty one that gets a ticket all the same, and so marks a point in the order.
    pub fn marker(router: &Router) -> Self {
        Self::new(Source::Replayed, router, 0, 0)
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty() && self.notices.is_empty()
    }

    /// Adds a buffer for requests to point into. If it is still being parsed, add an empty one and
    /// `replace_input` later.
    pub fn add_input(&mut self, bytes: Bytes) -> u32 {
        self.inputs.push(bytes);
        self.inputs.len() as u32 - 1
    }

    pub fn replace_input(&mut self, input: u32, bytes: Bytes) {
        self.inputs[input as usize] = bytes;
    }

    /// Adds a request that needs no shard, so that its reply keeps its place among the others.
    #[inline]
    pub fn answer<T>(&mut self, protocol: Protocol, write: impl FnOnce(&mut Reply) -> T) -> T {
        self.steps.push(Step { shard: ANSWERED, share: Share::Whole, input: 0, wire: Span::default() });
        self.answered.record(protocol, write)
    }

    pub fn publish(&mut self, &Request { args, input, wire, db, .. }: &Request, channels: Channels) {
        let (position, channel, message) = (self.steps.len() as u32, args.spans[1], args.spans[2]);
        self.publications.push(Publication { position, channels, db, channel, message });
        self.steps.push(Step { shard: MERGER, share: Share::Whole, input, wire });
    }

    pub(super) fn ends_request(&self, op: &Op) -> bool {
        self.steps[op.position as usize].share != Share::Part
    }

    /// Whether both ops are of one request or one transaction.
    pub(super) fn are_one_unit(&self, op: &Op, next: &Op) -> bool {
        let [step, next_step] = [op, next].map(|op| self.steps[op.position as usize]);
        (op.is_in_transaction && next.is_in_transaction && op.link == next.link)
            || (step.share == Share::Part && (step.input, step.wire.start) == (next_step.input, next_step.wire.start))
    }

    pub(super) fn involves(&self, shard: usize) -> bool {
        !self.parts[shard].ops.is_empty() || self.loan.as_ref().is_some_and(|loan| loan.includes(shard))
    }
}
