//! Runs one script: lets it in, and then each command that it calls.

use super::running::{Fate, Run, Timer};
use super::{Demands, console, legacy, local};
use crate::commands::{
    Action, Attachment, Call, Command, Error, Finder, Flag, Gather, Mark, Outcome, Spread, View, find_command,
    is_absent_command, read_options, resolve, scan_shards,
};
use crate::keyspace::{Address, ShardId};
use crate::lua::{Dialect, Handle, Host, Interpreter, Invocation, ScriptFlags};
use crate::resp::{Args, OwnedArgs, Protocol, Reply, Rope, printable};
use crate::runtime::clock;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};
use tracing::warn;

const KEPT_REPLY_BYTES_MAX: usize = 64 * 1024;
const UNTIMED_CALLS_MAX: u64 = 8;
const KILLED: &str = "ERR Script killed by user with SCRIPT KILL...";

pub struct Launch<'a> {
    pub dialect: Dialect,
    pub handle: Handle,
    pub name: &'a [u8],
    pub demands: Demands,
    pub key_count: usize,
}

struct ScriptHost<'h, 'c> {
    script: &'h mut Call<'c>,
    launch: &'h Launch<'h>,
    is_read_only: bool,
    /// Until its first write, after which it must not be stopped half-way.
    is_short_of_memory: bool,
    has_written: bool,
    is_unrepeatable: bool,
    /// A primary's script called what this server lacks.
    lacked: Option<Error>,
    reply: Rope,
    timer: Timer,
    call_count: u64,
}

pub fn launch(call: &mut Call, interpreter: &mut Interpreter, launch: &Launch) -> Outcome {
    let (needs, is_read_only) = (launch.demands.command_flags(), call.command.flags.contains(Flag::READONLY));
    let is_short_of_memory = !launch.demands.has(ScriptFlags::ALLOW_OOM) && call.around.is_out_of_memory(call);
    call.around.admit(needs)?;
    if is_read_only && needs.contains(Flag::WRITE) {
        return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
    }
    if is_short_of_memory && needs.contains(Flag::DENYOOM) {
        return Err(Error::OUT_OF_MEMORY);
    }
    let (first_arg, protocol, mut result) = (3 + launch.key_count, call.reply.protocol(), Rope::default());
    let (keys, args) = (call.args.slice(3..first_arg), call.args.slice(first_arg..call.args.len()));
    let (debugged, mut debug_log) = (call.around.console(call).map(|_| call.args.at(1)), Vec::new());
    let mut host = ScriptHost {
        script: call,
        launch,
        is_read_only: is_read_only || launch.demands.is_read_only(),
        is_short_of_memory,
        has_written: false,
        is_unrepeatable: false,
        lacked: None,
        reply: Rope::default(),
        timer: Timer::default(),
        call_count: 0,
    };
    let invocation = Invocation { handle: launch.handle, name: launch.name, keys, args, debugged };
    let outcome = interpreter.run(&invocation, &mut host, &mut Reply::new(&mut result, protocol), &mut debug_log);
    let ScriptHost { timer, lacked, .. } = host;
    call.keys.effects.withhold_from(Mark::empty());
    if let Some(run) = timer.run {
        call.around.scripts().running.remove(&run);
        call.around.wake_cores();
    }
    if debugged.is_some() {
        debug_log.push("<endsession>".into());
        console::write_lines(&debug_log, &mut call.reply);
    }
    match outcome {
        _ if let Some(error) = lacked => return Err(error),
        Ok(()) => call.reply.append(&result),
        Err(failure) if call.keys.is_replayed() && legacy::is_stricter_here(&failure.text) => {
            return Err(Error::new(failure.text));
        }
        // A primary's script may well have ended with this error there too.
        Err(failure) => {
            call.reply.error(&failure.text);
            let stats = &mut call.keys.store(call.address.shard).command_stats;
            stats.of(call.command).failed += 1;
            if !failure.is_counted {
                stats.count_error(&failure.text);
            }
        }
    }
    Ok(())
}

impl Host for ScriptHost<'_, '_> {
    fn call(&mut self, args: Args, protocol: Protocol) -> &[u8] {
        self.reply.reset(KEPT_REPLY_BYTES_MAX);
        // A slow command is only a few instructions. Most scripts make too few calls to need the clock.
        self.call_count += 1;
        let is_alive = if self.call_count > UNTIMED_CALLS_MAX { self.check_in().map_err(Error::fixed) } else { Ok(()) };
        let outcome = is_alive.and_then(|()| self.find(args)).and_then(|command| {
            let admitted = self.admit(command, args);
            let (was_admitted, outcome) = (admitted.is_ok(), admitted.and_then(|()| self.run(command, args, protocol)));
            let store = self.script.keys.store(self.script.address.shard);
            let counts = store.command_stats.of(command);
            *if was_admitted { &mut counts.accepted } else { &mut counts.rejected } += 1;
            counts.failed += u64::from(was_admitted && outcome.is_err());
            store.counters.scripted += 1;
            outcome
        });
        if let Err(error) = outcome {
            self.script.keys.store(self.script.address.shard).command_stats.count_error(error.text());
            self.reply.reset(KEPT_REPLY_BYTES_MAX);
            Reply::new(&mut self.reply, protocol).error(error.text());
        }
        self.reply.flatten()
    }

    fn may_call(&self, args: Args) -> Option<bool> {
        Some(self.script.around.authorize(self.script, resolve(args).ok()?, args, false).is_ok())
    }

    fn set_targets(&mut self, has_aof: bool, has_replicas: bool) {
        let mut marks = Mark::empty();
        marks.set(Mark::NOT_FOR_AOF, !has_aof);
        marks.set(Mark::NOT_FOR_REPLICAS, !has_replicas);
        self.script.keys.effects.withhold_from(marks);
    }

    fn check_in(&mut self) -> Result<(), &'static str> {
        if let Some(started_at) = self.timer.end_of_slice() {
            self.make_way(started_at);
        }
        self.settle(Fate::Killable)
    }

    fn is_replayed(&self) -> bool {
        self.script.keys.is_replayed()
    }

    fn converse(&mut self, lines: Vec<String>) -> Result<Option<OwnedArgs>, &'static str> {
        const POLL_PERIOD: Duration = Duration::from_millis(1);
        let (Some(console), stopped_at) = (self.script.around.console(self.script), clock::now()) else {
            return Ok(None);
        };
        console.show(&lines);
        loop {
            self.make_way(stopped_at);
            self.settle(Fate::Killable)?;
            match console.commands.pop() {
                None if !console.is_deserted.load(Relaxed) => clock::sleep(POLL_PERIOD),
                command => return Ok(command),
            }
        }
    }
}

impl ScriptHost<'_, '_> {
    fn find(&mut self, args: Args) -> Outcome<&'static Command> {
        resolve(args).map_err(|_| match find_command(&args[0]) {
            Some(named)
                if args
                    .get(1)
                    .is_none_or(|name| named.subcommands.is_empty() || named.find_subcommand(name).is_some()) =>
            {
                Error::fixed("ERR Wrong number of args calling Redis command from script")
            }
            _ if is_absent_command(&args[0]) => self.lack(args),
            _ => Error::fixed("ERR Unknown Redis command called from script"),
        })
    }

    fn lack(&mut self, args: Args) -> Error {
        if self.is_replayed() {
            self.lacked = Some(Error::quoting("ERR the script calls '", &args[0], "', which it cannot here"));
        }
        local::NOT_ALLOWED
    }

    fn admit(&mut self, command: &'static Command, args: Args) -> Outcome {
        let (around, flags) = (self.script.around, command.flags);
        if flags.contains(Flag::NOSCRIPT) && !(command.name == "debug" && around.scripts().allows_debug.load(Relaxed)) {
            return Err(local::NOT_ALLOWED);
        }
        if around.admit(flags - Flag::WRITE).is_err() {
            return Err(Error::fixed("ERR Can not execute the command on a stale replica"));
        }
        around.authorize(self.script, command, args, true)?;
        let is_write = flags.contains(Flag::WRITE);
        if self.is_read_only
            && (is_write || flags.contains(Flag::MAY_REPLICATE) || matches!(command.action, Action::Publish(_)))
        {
            return Err(Error::fixed("ERR Write commands are not allowed from read-only scripts."));
        }
        if is_write && self.is_unrepeatable {
            return Err(Error::fixed("ERR Write commands not allowed after non deterministic commands."));
        }
        if is_write && !self.has_written {
            around.admit(flags)?;
            if self.is_short_of_memory && flags.contains(Flag::DENYOOM) {
                return Err(Error::OUT_OF_MEMORY);
            }
            self.settle(Fate::Written).map_err(Error::fixed)?;
            self.has_written = true;
        }
        Ok(())
    }

    fn run(&mut self, command: &'static Command, args: Args, protocol: Protocol) -> Outcome {
        self.script.around.announce(command, args, self.script.keys.db, self.script.keys.effects);
        self.is_unrepeatable |= self.is_replayed() && legacy::is_unrepeatable(command);
        let Action::Data(_, spread) = command.action else {
            let outcome = local::run(self.script, command, args, &mut Reply::new(&mut self.reply, protocol));
            return outcome.map_err(|error| if error == local::NOT_ALLOWED { self.lack(args) } else { error });
        };
        if matches!(command.keys.first(), Some(keys) if matches!(keys.finder, Finder::Streams { .. }))
            && read_options(args).any(|at| args.is(at, "BLOCK"))
        {
            return Err(Error::new(format!(
                "ERR {} command is not allowed with BLOCK option from scripts",
                command.name
            )));
        }
        let first_change = self.script.keys.effects.changes().len();
        let outcome = self.spread(command, spread, args, protocol);
        self.script.keys.effects.spell_out(first_change, args);
        if self.is_replayed() {
            legacy::sort_if_unordered(command, &mut self.reply);
        }
        outcome
    }

    /// Makes the calls that routing would have.
    fn spread(&mut self, command: &'static Command, spread: Spread, args: Args, protocol: Protocol) -> Outcome {
        let (router, script, step) = (self.script.keys.router, &mut *self.script, command.fixed_keys().2);
        let whole = |shard| Address { shard, place: 0 };
        let (mut parts, mut ranges) = (Rope::default(), Vec::new());
        let mut run_part = |args: Args, address| {
            let start = parts.position();
            invoke(script, command, args, address, Reply::new(&mut parts, protocol))
                .map(|()| ranges.push(start..parts.position()))
        };
        let gather: Gather = match spread {
            Spread::EachKey(gather) if args.len() - 1 > step && (args.len() - 1).is_multiple_of(step) => {
                let mut spans = Vec::new();
                for group in args.spans[1..].chunks(step) {
                    spans.splice(.., args.spans[..1].iter().chain(group).copied());
                    let part = Args { spans: &spans, ..args };
                    run_part(part, router.address(&part[1]))?;
                }
                gather
            }
            Spread::EachShard(gather) => {
                router.shards().try_for_each(|shard| run_part(args, whole(shard))).map(|()| gather)?
            }
            _ => {
                let address = match spread {
                    Spread::Cursor => {
                        whole(ShardId(scan_shards(&args[1], router.shard_count()).next().unwrap_or(0) as u16))
                    }
                    _ => command.key_positions(args).next().map_or(whole(super::HOME), |at| router.address(&args[at])),
                };
                return invoke(script, command, args, address, Reply::new(&mut self.reply, protocol));
            }
        };
        gather.write(ranges.iter().map(|range| (&parts, range.clone())), &mut self.reply);
        Ok(())
    }

    fn settle(&self, fate: Fate) -> Result<(), &'static str> {
        if self.timer.run.as_ref().is_some_and(|run| run.settle(fate) == Fate::Killed) { Err(KILLED) } else { Ok(()) }
    }

    /// Tells the cores of the script, and gives this one a turn.
    #[cold]
    fn make_way(&mut self, started_at: Instant) {
        let (around, keys, launch) = (self.script.around, &self.script.keys, self.launch);
        let fate = match self.has_written {
            _ if self.is_replayed() => Fate::Replayed,
            true => Fate::Written,
            false => Fate::Killable,
        };
        let run = self.timer.run.get_or_insert_with(|| {
            let run = Arc::new(Run {
                dialect: launch.dialect,
                name: launch.name.into(),
                request: self.script.args.to_owned(),
                started_at,
                shards: keys.router.shards().filter(|shard| keys.stores.holds(*shard)).collect(),
                fate: fate.into(),
                is_busy: false.into(),
            });
            around.scripts().running.add(&run);
            around.wake_cores();
            run
        });
        let (millis, limit) = ((clock::now() - started_at).as_millis() as u64, keys.tuning.busy_after_millis);
        if limit > 0 && millis >= limit && around.scripts().running.mark_busy(run) {
            let name = printable(launch.name);
            warn!("Slow script detected: still in execution after {millis} milliseconds. Script name is: {name}.");
            around.wake_cores();
        }
        around.pause();
    }
}

fn invoke(script: &mut Call, command: &'static Command, args: Args, address: Address, reply: Reply) -> Outcome {
    let Call { input, around, value_bytes_max, .. } = *script;
    let View { stores, router, tuning, effects, ready, db, now, expiry } = &mut script.keys;
    // Routing has seen to this. It would be a fault of ours, but a script must not be able to end the process.
    let mut later_keys = command.key_positions(args).skip(1);
    if !(stores.holds(address.shard) && later_keys.all(|at| stores.holds(router.address(&args[at]).shard))) {
        return Err(Error::fixed("ERR the script reached a key on a shard that it does not hold"));
    }
    let keys = View { stores: stores.reborrow(), router, tuning, effects, ready, db: *db, now: *now, expiry: *expiry };
    let attachment = Some(&Attachment::Script);
    around.invoke(&mut Call { command, args, input, address, attachment, keys, reply, around, value_bytes_max })
}
