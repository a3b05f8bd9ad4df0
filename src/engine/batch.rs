//! One turn's requests, routed to their shards.

use super::loan::Loan;
use super::replies::ReplyLog;
use crate::commands::{Command, Gather, Handler, Spread, scan_shards};
use crate::keyspace::{Address, DbIndex, Router, ShardId};
use crate::resp::{Args, Protocol, Reply, Span};
use bytes::Bytes;
use std::sync::{Mutex, OnceLock};

/// Stands in a step for the core that parsed the request and has answered it already.
pub(super) const ANSWERED: ShardId = ShardId(u16::MAX);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Clients,
    /// The replication stream. Its commands pass every gate, and get no reply.
    Primary,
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
    pub handler: Handler,
    pub address: Address,
    /// Its index in `steps`.
    pub position: u32,
    pub input: u32,
    /// A range of `Batch::spans`.
    pub args: Span,
    pub db: DbIndex,
    pub protocol: Protocol,
}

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
}

#[derive(Default)]
pub(super) struct Part {
    pub ops: Vec<Op>,
    /// Never contended: the shard writes it, then the origin reads it.
    pub replies: Mutex<ReplyLog>,
}

pub struct Batch {
    pub source: Source,
    pub(super) value_bytes_max: usize,
    pub(super) inputs: Vec<Bytes>,
    pub(super) spans: Vec<Span>,
    pub(super) steps: Vec<Step>,
    pub(super) parts: Box<[Part]>,
    pub(super) answered: ReplyLog,
    pub(super) loan: Option<Loan>,
    /// Why a command from the primary could not be applied.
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
            answered: ReplyLog::default(),
            loan: None,
            failure: OnceLock::new(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.steps.len()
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
    pub fn answer<T>(&mut self, protocol: Protocol, write: impl FnOnce(&mut Reply) -> T) -> T {
        self.steps.push(Step { shard: ANSWERED, share: Share::Whole, input: 0, wire: Span::default() });
        self.answered.record(protocol, write)
    }

    #[inline]
    pub fn add(&mut self, router: &Router, request: &Request, handler: Handler, spread: Spread) {
        match (request.command.keys, spread) {
            ([keys], Spread::Together) if keys.last == keys.first as isize => {
                let address = router.address(&request.args[keys.first]);
                self.push(request, handler, address, Share::Whole, request.args.spans);
            }
            _ => self.add_spread(router, request, handler, spread),
        }
    }

    fn add_spread(&mut self, router: &Router, request: &Request, handler: Handler, spread: Spread) {
        let Request { command, args, .. } = *request;
        let step = command.keys.first().map_or(1, |keys| keys.step);
        let addresses = command.key_positions(args.len()).map(|index| router.address(&args[index]));
        let of_shard = |shard: usize| Address { shard: ShardId(shard as u16), place: 0 };
        let share = |index: usize, count: usize, gather| match count - index {
            _ if count == 1 => Share::Whole,
            1 => Share::LastPart(gather),
            _ => Share::Part,
        };
        match spread {
            Spread::Together => self.push_together(request, handler, addresses),
            // A key lacks its value: the command must see that, and refuse the whole request.
            Spread::EachKey(_) if (args.len() - 1) % step != 0 => self.push_together(request, handler, addresses),
            Spread::Cursor => {
                self.push_together(request, handler, scan_shards(&args[1], router.shard_count()).map(of_shard))
            }
            Spread::EachKey(gather) => {
                let groups = args.spans[1..].chunks(step);
                let count = groups.len();
                for (index, (group, address)) in groups.zip(addresses).enumerate() {
                    let spans = std::iter::once(&args.spans[0]).chain(group);
                    self.push(request, handler, address, share(index, count, gather), spans);
                }
            }
            Spread::EachShard(gather) => {
                for shard in 0..router.shard_count() {
                    self.push(
                        request,
                        handler,
                        of_shard(shard),
                        share(shard, router.shard_count(), gather),
                        args.spans,
                    );
                }
            }
        }
    }

    /// The op goes to the first address's shard, which borrows the others.
    fn push_together(&mut self, request: &Request, handler: Handler, mut addresses: impl Iterator<Item = Address>) {
        let first = addresses.next().expect("the command has a key");
        let position = self.steps.len() as u32;
        for other in addresses.filter(|other| other.shard != first.shard) {
            let loan = self.loan.get_or_insert_with(|| Loan::new(position, self.parts.len()));
            loan.extend(position, [first.shard, other.shard]);
        }
        self.push(request, handler, first, Share::Whole, request.args.spans);
    }

    #[inline(always)]
    fn push<'a>(
        &mut self,
        &Request { command, input, wire, db, protocol, .. }: &Request,
        handler: Handler,
        address: Address,
        share: Share,
        spans: impl IntoIterator<Item = &'a Span>,
    ) {
        let (first_span, position) = (self.spans.len(), self.steps.len() as u32);
        self.spans.extend(spans);
        let args = Span::new(first_span, self.spans.len());
        self.parts[address.shard.index()].ops.push(Op {
            command,
            handler,
            address,
            position,
            input,
            args,
            db,
            protocol,
        });
        self.steps.push(Step { shard: address.shard, share, input, wire });
    }

    pub(super) fn involves(&self, shard: usize) -> bool {
        !self.parts[shard].ops.is_empty() || self.loan.as_ref().is_some_and(|loan| loan.includes(shard))
    }
}
