//! Turns a request into ops on the shards that hold its keys.

use super::batch::{NONE, Op, Share, Step};
use super::loan::Loan;
use super::{Batch, Request};
use crate::commands::{Action, Attachment, Command, Flag, Spread, Waiter, Watch, internal, resolve, scan_shards};
use crate::keyspace::{Address, DbIndex, Router, ShardId};
use crate::resp::{Args, Protocol, Span, append_whole_request};
use std::sync::Arc;

impl Batch {
    #[inline]
    pub fn add(&mut self, router: &Router, request: &Request, spread: Spread) {
        match (request.command.only_key(), spread) {
            (Some(index), Spread::Together) if self.entanglements.is_none() => {
                self.push(request, router.address(&request.args[index]), Share::Whole, request.args.spans);
            }
            _ => self.add_spread(router, request, spread),
        }
    }

    /// Parses and adds the run of whole writes to one key each that begins at `at`, and returns its end.
    /// A replica does this for all of a stream on one core, so the arguments go straight to their places.
    #[inline(never)]
    pub fn add_plain_writes(
        &mut self,
        router: &Router,
        (bytes, input): (&[u8], u32),
        mut at: usize,
        db: DbIndex,
        mut note: impl FnMut(&'static Command, Args),
    ) -> usize {
        let mut first_span = self.spans.len();
        while self.entanglements.is_none()
            && let Some(end) = append_whole_request(bytes, at, usize::MAX, &mut self.spans)
            && let args = (Args { input: bytes, spans: &self.spans[first_span..] })
            && let Ok(command @ &Command { action: Action::Data(_, Spread::Together), .. }) = resolve(args)
            && let Some(key) = command.only_key().filter(|_| command.flags.contains(Flag::WRITE))
        {
            note(command, args);
            let (address, wire) = (router.address(&args[key]), Span::new(at, end));
            let request = Request { input, wire, ..own_request(command, db) };
            self.push_op(&request, address, Share::Whole, first_span);
            (at, first_span) = (end, self.spans.len());
        }
        self.spans.truncate(first_span);
        at
    }

    /// Adds a script that needs only the shards of the keys that it declares.
    pub fn add_confined(&mut self, router: &Router, request: &Request) {
        self.add_spread(router, request, Spread::Together);
    }

    /// Adds a request that may block.
    pub fn add_waiter(&mut self, request: &Request, waiter: &Arc<Waiter>) {
        let shard = self.push_together(request, Share::Whole, waiter.keys.iter().map(|key| key.address));
        self.attach(shard, Attachment::Waiter(Arc::clone(waiter)));
    }

    pub fn cancel_wait(&mut self, waiter: &Arc<Waiter>) {
        let addresses = waiter.keys.iter().map(|key| key.address);
        let shard = self.push_together(&own_request(&internal::CANCEL_WAIT, 0), Share::Silent, addresses);
        self.attach(shard, Attachment::Waiter(Arc::clone(waiter)));
    }

    /// It borrows every shard, so that no waiter whose turn then comes can be put off again.
    pub(super) fn retry_wait(&mut self, waiter: &Arc<Waiter>) {
        let (request, everywhere) = (own_request(&internal::RETRY_WAIT, waiter.keys[0].db), self.shards());
        let shard = self.push_together(&request, Share::Silent, everywhere.map(whole_shard));
        self.attach(shard, Attachment::Waiter(Arc::clone(waiter)));
    }

    pub fn add_for_watch(&mut self, command: &'static Command, watch: &Arc<Watch>) {
        self.push(&own_request(command, watch.key.db), watch.key.address, Share::Silent, []);
        self.attach(watch.key.address.shard, Attachment::Watch(Arc::clone(watch)));
    }

    pub fn add_for_shards(&mut self, command: &'static Command, shards: impl Iterator<Item = ShardId>) {
        self.push_together(&own_request(command, 0), Share::Silent, shards.map(whole_shard));
    }

    /// Makes the loan cover `position`, and these shards.
    pub(super) fn borrow(&mut self, position: u32, shards: [ShardId; 2]) {
        self.loan.get_or_insert_with(|| Loan::new(position, self.parts.len())).extend(position, shards);
    }

    fn add_spread(&mut self, router: &Router, request: &Request, spread: Spread) {
        let Request { command, args, .. } = *request;
        let addresses = command.key_positions(args).map(|index| router.address(&args[index]));
        let share = |index: usize, count: usize, gather| match count - index {
            _ if count == 1 => Share::Whole,
            1 => Share::LastPart(gather),
            _ => Share::Part,
        };
        let (step, first_position) = (command.fixed_keys().2, self.steps.len() as u32);
        self.has_scripts |= command.flags.contains(Flag::RUNS_LUA);
        match spread {
            Spread::Script => _ = self.push_together(request, Share::Whole, router.shards().map(whole_shard)),
            Spread::EverywhereIf(test) if test(args) => {
                self.push_together(request, Share::Whole, addresses.take(1).chain(router.shards().map(whole_shard)));
            }
            Spread::Cursor => {
                let shards = scan_shards(&args[1], router.shard_count()).map(|shard| ShardId(shard as u16));
                self.push_together(request, Share::Whole, shards.map(whole_shard));
            }
            // If a key lacks its value, the command must see that, and refuse the whole request.
            Spread::EachKey(gather) if (args.len() - 1) % step == 0 => {
                let groups = args.spans[1..].chunks(step);
                let count = groups.len();
                for (index, group) in groups.enumerate() {
                    let (address, spans) =
                        (router.address(&args.input[group[0].range()]), [&args.spans[0]].into_iter().chain(group));
                    if self.may_serve_entangled(command) {
                        self.borrow_entangled(address.shard, address);
                    }
                    self.push(request, address, share(index, count, gather), spans);
                }
            }
            Spread::EachShard(gather) => {
                for shard in router.shards() {
                    if self.may_serve_entangled(command) {
                        self.borrow(self.steps.len() as u32, [ShardId(0), shard]);
                    }
                    self.push(
                        request,
                        whole_shard(shard),
                        share(shard.index(), router.shard_count(), gather),
                        args.spans,
                    );
                }
            }
            _ => _ = self.push_together(request, Share::Whole, addresses),
        }
        self.keep_whole(first_position);
    }

    /// The op goes to the first address's shard, which is returned, and which borrows the others.
    fn push_together(
        &mut self,
        request: &Request,
        share: Share,
        mut addresses: impl Iterator<Item = Address>,
    ) -> ShardId {
        let (first, position) = (addresses.next().unwrap_or_default(), self.steps.len() as u32);
        for address in [first].into_iter().chain(addresses) {
            if address.shard != first.shard {
                self.borrow(position, [first.shard, address.shard]);
            }
            if self.may_serve_entangled(request.command) {
                self.borrow_entangled(first.shard, address);
            }
        }
        self.push(request, first, share, request.args.spans);
        first.shard
    }

    /// Nobody waits for a string, so the commonest writes never pay for a loan.
    #[inline]
    fn may_serve_entangled(&self, command: &Command) -> bool {
        self.entanglements.is_some()
            && command.flags.intersects(Flag::WRITE | Flag::RUNS_LUA)
            && !command.flags.contains(Flag::ON_STRINGS)
    }

    /// Lets the next op, which runs on `home`, serve those who wait at `address` and on other shards.
    fn borrow_entangled(&mut self, home: ShardId, address: Address) {
        let entangled = self.entanglements.as_ref().map(|all| all.shards_at(address, self.parts.len()));
        for other in entangled.into_iter().flatten().filter(|other| *other != home) {
            self.borrow(self.steps.len() as u32, [home, other]);
        }
    }

    /// Blocked clients are served as a shard ends a run of ops, so no loan may begin or end within the
    /// steps from `first` on.
    pub(super) fn keep_whole(&mut self, first: u32) {
        if let Some(loan) = &mut self.loan {
            loan.cover_whole(first..self.steps.len() as u32);
        }
    }

    fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.parts.len() as u16).map(ShardId)
    }

    /// To the shard's latest op, which is in no transaction.
    fn attach(&mut self, shard: ShardId, attachment: Attachment) {
        self.parts[shard.index()].ops.last_mut().expect("just added").link = self.attachments.len() as u32;
        self.attachments.push(attachment);
    }

    #[inline(always)]
    fn push<'a>(
        &mut self,
        request: &Request,
        address: Address,
        share: Share,
        spans: impl IntoIterator<Item = &'a Span>,
    ) {
        let first_span = self.spans.len();
        self.spans.extend(spans);
        self.push_op(request, address, share, first_span);
    }

    /// Its arguments are the batch's spans from `first_span` on.
    #[inline(always)]
    fn push_op(
        &mut self,
        &Request { command, input, wire, db, protocol, .. }: &Request,
        address: Address,
        share: Share,
        first_span: usize,
    ) {
        let (position, link) = (self.steps.len() as u32, self.open_transaction);
        let args = Span::new(first_span, self.spans.len());
        let op = Op { command, address, position, input, link, is_in_transaction: link != NONE, args, db, protocol };
        self.parts[address.shard.index()].ops.push(op);
        self.steps.push(Step { shard: address.shard, share, input, wire });
    }
}

fn whole_shard(shard: ShardId) -> Address {
    Address { shard, place: 0 }
}

fn own_request(command: &'static Command, db: DbIndex) -> Request<'static> {
    let args = Args { input: &[], spans: &[] };
    Request { command, args, input: NONE, wire: Span::default(), db, protocol: Protocol::Resp2 }
}
