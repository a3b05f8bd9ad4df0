//! What is the same for every op of a batch, and all that may have to be done around a command's call:
//! timing it, showing it to monitors, and noting the keys that it read or wrote.

use super::batch::{NONE, Op, Share};
use super::{Batch, Engine, Mode, Sender, Source};
use crate::acl::{Attempt, Place};
use crate::commands::scripts::Console;
use crate::commands::{
    Action, Call, Census, Command, Effects, Error, Expiry, Flag, News, Outcome, Scripts, Spread, Surroundings,
};
use crate::keyspace::{DbIndex, UnixMillis};
use crate::resp::Args;
use crate::runtime::clock;
use crate::runtime::fiber::Pauser;
use crate::telemetry::{Culprit, Sampler, monitor_line};
use std::cell::RefCell;

pub(super) struct Scene<'a> {
    pub batch: &'a Batch,
    pub engine: &'a Engine,
    pub mode: &'a Mode,
    pub now: UnixMillis,
    pub expiry: Expiry,
    pub limits_memory: bool,
    /// The mode refuses some commands.
    pub has_gates: bool,
    /// Every call must go through `invoke_with_care`.
    pub needs_care: bool,
    has_monitors: bool,
    /// For the commands that scripts call.
    sampler: RefCell<Option<Sampler>>,
    /// Set if the batch has scripts.
    pauser: Option<Pauser<'a>>,
}

impl<'a> Scene<'a> {
    pub fn new(
        batch: &'a Batch,
        engine: &'a Engine,
        mode: &'a Mode,
        now: UnixMillis,
        pauser: Option<Pauser<'a>>,
    ) -> Self {
        let (is_replayed, has_monitors) =
            (batch.source == Source::Replayed, engine.telemetry.has_monitors() && !mode.is_replaying);
        let expiry = if is_replayed { Expiry::Ignore } else { mode.expiry() };
        let limits_memory = !is_replayed && !mode.is_replica && mode.tuning.eviction.bytes_max > 0;
        let has_gates = limits_memory || !(is_replayed || mode.admits_all());
        let needs_care = has_monitors || batch.has_special_senders || (mode.is_replica && !is_replayed);
        Self {
            batch,
            engine,
            mode,
            now,
            expiry,
            limits_memory,
            has_gates,
            needs_care,
            has_monitors,
            sampler: None.into(),
            pauser,
        }
    }

    /// Its time stands for `weight` calls.
    #[inline(never)]
    pub fn invoke_with_care(&self, call: &mut Call, op: &Op, weight: u32) -> Outcome {
        let (share, is_request) = (self.batch.steps[op.position as usize].share, op.input != NONE);
        if self.has_monitors && is_request && share != Share::Part {
            let (request, sender) = (self.batch.request_at(op.position), self.batch.sender_at(op.position));
            let origin = sender.map_or("?:0".into(), |sender| sender.peer.to_string());
            tell_monitors(monitor_line(op.command, request.args(), op.db, origin), call.keys.effects);
        }
        let started_at = (weight > 0 && is_request && share != Share::Part).then(clock::now);
        let outcome = self.invoke_for_sender(call);
        if let Some(started_at) = started_at {
            let time = (clock::now() - started_at) * self.part_count(op, share);
            let timing = &self.mode.tuning.timing;
            call.keys.store(op.address.shard).command_stats.of(op.command).add_time(
                time,
                weight,
                timing.keeps_histograms,
            );
            if !self.mode.is_replaying {
                self.engine.telemetry.note(op.command, time, timing, || self.culprit(op.position));
            }
        }
        outcome
    }

    /// Only the last part of a request is timed. Parts for single keys add up, and those for shards overlap.
    fn part_count(&self, op: &Op, share: Share) -> u32 {
        let (Share::LastPart(_), Action::Data(_, Spread::EachKey(_))) = (share, op.command.action) else { return 1 };
        let earlier = self.batch.steps[..op.position as usize].iter().rev();
        1 + earlier.take_while(|step| step.share == Share::Part).count() as u32
    }

    fn culprit(&self, position: u32) -> Culprit {
        let (peer, name) = self
            .batch
            .sender_at(position)
            .map(|sender| (sender.peer.to_string(), sender.name.clone()))
            .unwrap_or_default();
        Culprit { request: self.batch.request_at(position), peer, name }
    }

    fn invoke_for_sender(&self, call: &mut Call) -> Outcome {
        if !self.needs_care || call.command.flags.contains(Flag::RUNS_LUA) || call.args.len() == 0 {
            return invoke(call);
        }
        let (command, args, sender) = (call.command, call.args, self.sender_of(call));
        let mut usages = Vec::new();
        if sender.is_some_and(|sender| sender.is_discreet) && command.name != "touch" {
            usages
                .extend(command.key_positions(args).filter_map(|at| Some((at, call.keys.peek(call.key(at))?.usage()))));
        }
        let outcome = invoke(call);
        for (at, usage) in usages {
            call.keys.peek(call.key(at)).inspect(|entry| entry.set_usage(usage));
        }
        if let Some(sender) = sender.filter(|sender| sender.tracks_reads && command.flags.contains(Flag::READONLY)) {
            command.key_positions(args).for_each(|at| call.keys.remember_reader(call.key(at), sender.client));
        }
        if self.mode.is_replica && call.keys.expiry == Expiry::Delete {
            command.key_positions(args).for_each(|at| call.keys.note_local_write(call.key(at)));
        }
        outcome
    }

    fn sender_of(&self, call: &Call) -> Option<&'a Sender> {
        self.batch.sender_at(call.keys.effects.position())
    }
}

impl Surroundings for Scene<'_> {
    fn scripts(&self) -> &Scripts {
        &self.engine.scripts
    }

    fn census(&self) -> &Census {
        &self.engine.census
    }

    fn is_replica(&self) -> bool {
        self.mode.is_replica
    }

    fn admit(&self, flags: Flag) -> Outcome {
        if self.has_gates { self.mode.admit(flags) } else { Ok(()) }
    }

    fn is_out_of_memory(&self, call: &Call) -> bool {
        self.limits_memory
            && self.engine.memory.is_full_with(call.address.shard, &call.keys.stores, &self.mode.tuning.eviction)
    }

    fn authorize(&self, call: &Call, command: &'static Command, args: Args, is_attempt: bool) -> Outcome {
        let Some(Sender { user: Some(user), client, peer, name, .. }) = self.sender_of(call) else { return Ok(()) };
        let Some(denial) = (!user.is_unrestricted()).then(|| user.check(command, args).err()).flatten() else {
            return Ok(());
        };
        if is_attempt {
            let (db, script, user_name) = (call.keys.db, call.command.name, user.name.escape_ascii());
            let client = format!("id={client} addr={peer} name={name} db={db} cmd={script} user={user_name}");
            let attempt = Attempt::denied(denial, &user.name, command, Place::Script);
            self.engine.denials.add(attempt, client, self.now, self.mode.tuning.acllog_max_len);
        }
        Err(Error::new([b"ERR ACL failure in script: ", &denial.explain(&user.name, command, false)[..]].concat()))
    }

    fn announce(&self, command: &Command, args: Args, db: DbIndex, effects: &mut Effects) {
        if self.has_monitors {
            tell_monitors(monitor_line(command, args, db, "lua"), effects);
        }
    }

    fn invoke(&self, call: &mut Call) -> Outcome {
        let timing = &self.mode.tuning.timing;
        let weight = self.sampler.borrow_mut().get_or_insert_with(|| Sampler::new(timing)).weigh(call.command);
        call.keys.expiry = expiry_for(call.command, self.expiry);
        let (started_at, outcome) = ((weight > 0).then(clock::now), self.invoke_for_sender(call));
        if let Some(started_at) = started_at {
            let counts = call.keys.stores.get_mut(call.address.shard).command_stats.of(call.command);
            counts.add_time(clock::now() - started_at, weight, timing.keeps_histograms);
        }
        outcome
    }

    fn console(&self, call: &Call) -> Option<&Console> {
        self.sender_of(call)?.console.as_deref()
    }

    fn pause(&self) {
        self.pauser.expect("a batch with scripts runs on a fiber").pause();
    }

    fn wake_cores(&self) {
        self.engine.wake_all();
    }
}

#[inline(always)]
pub(super) fn invoke(call: &mut Call) -> Outcome {
    let Action::Data(handler, _) = call.command.action else { unreachable!("only data commands are routed") };
    handler(call)
}

/// A write must not add a key beside one that is only hidden.
#[inline(always)]
pub(super) fn expiry_for(command: &Command, usual: Expiry) -> Expiry {
    if usual == Expiry::Hide && command.flags.contains(Flag::WRITE) { Expiry::Delete } else { usual }
}

fn tell_monitors(line: Option<bytes::Bytes>, effects: &mut Effects) {
    line.into_iter().for_each(|line| effects.tell(News::Observed(line)));
}
