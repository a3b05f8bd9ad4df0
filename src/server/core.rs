//! One core's loop. Nothing in it waits, except for the ring when there is nothing to do.

use super::clients::Clients;
use super::context::{Context, Mail, Shared, Stats, Token};
use super::control::{Control, ControlParts};
use crate::acl::Users;
use crate::config::Config;
use crate::engine::{Shard, ShardParts};
use crate::runtime::{Completion, Ring, clock, memory, thread};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

const HOUSEKEEPING_PERIOD: Duration = Duration::from_secs(1);
/// More than this wait for the next turn, so a flood of messages cannot keep a core from its sockets.
const MESSAGES_PER_TURN_MAX: usize = 1024;

pub struct Core {
    context: Context,
    clients: Clients,
    control: Option<Box<Control>>,
    /// When housekeeping last ran, and the counters then.
    housekept: (Instant, Stats),
}

impl Core {
    /// The control core gets `control_parts`.
    pub fn new(
        shared: Arc<Shared>,
        (config, users): (Arc<Config>, Arc<Users>),
        shard: ShardParts,
        control_parts: Option<ControlParts>,
    ) -> io::Result<Self> {
        let mut shard = Shard::new(shard);
        shard.mode.tuning = config.tuning;
        let ring = Ring::new(shared.engine.doorbell(shard.id))?;
        let (now, unix_millis) = (clock::now(), clock::unix_millis());
        let (stats, command_stats) = Default::default();
        let context = Context { shared, config, users, ring, shard, stats, command_stats, now, unix_millis };
        let control = control_parts.map(|parts| Control::new(parts, &context).map(Box::new)).transpose()?;
        Ok(Self { context, clients: Clients::default(), control, housekept: (now, Stats::default()) })
    }

    pub fn run(mut self) {
        let engine = Arc::clone(&self.context.shared.engine);
        let doorbell = engine.doorbell(self.context.shard.id);
        let mut completions = Vec::new();
        loop {
            let mut patience = Duration::ZERO;
            if !self.has_work() {
                doorbell.announce_parking();
                // Whatever was published before the announcement rang no bell.
                if !self.has_work() {
                    patience = self.time_to_next_timer();
                }
            }
            self.context.ring.exchange(patience, &mut completions);
            doorbell.announce_running();
            if patience.is_zero() && self.has_only_spare_work(&completions) {
                // A thread that was woken on this CPU might otherwise wait for the scheduler's next tick.
                thread::give_way();
            }
            (self.context.now, self.context.unix_millis) = (clock::now(), clock::unix_millis());
            completions.drain(..).for_each(|(token, completion)| self.handle_completion(token, completion));
            self.turn();
        }
    }

    fn turn(&mut self) {
        self.read_messages();
        self.clients.submit_requests(&mut self.context);
        if let Some(control) = &mut self.control {
            control.read_upstream(&mut self.context);
            control.read_files(&mut self.context);
        }
        self.context.shard.run(self.context.unix_millis);
        if let Some(control) = &mut self.control {
            control.coordinate(&mut self.context);
            self.read_messages();
        }
        if self.context.now - self.housekept.0 >= HOUSEKEEPING_PERIOD {
            self.keep_house();
        }
        self.clients.send_replies(&mut self.context);
    }

    fn handle_completion(&mut self, token: Token, completion: Completion) {
        match (token, &mut self.control) {
            (Token::Client(id), _) => self.clients.handle_completion(id, completion, &mut self.context),
            (token, Some(control)) => control.handle_completion(token, completion, &mut self.context),
            (_, None) => unreachable!("only the control core listens or connects"),
        }
    }

    fn read_messages(&mut self) {
        for _ in 0..MESSAGES_PER_TURN_MAX {
            match self.context.shared.messages(self.context.shard.id).pop() {
                Some(Mail::ForClients(errand)) => errand(&mut self.clients, &mut self.context),
                Some(Mail::ForControl(errand)) => {
                    let control = self.control.as_mut().expect("posted to the control core");
                    errand(control, &mut self.context);
                    control.request_turn();
                }
                None => break,
            }
        }
    }

    fn has_work(&mut self) -> bool {
        self.context.shard.has_work()
            || self.clients.has_work(&self.context)
            || !self.context.shared.messages(self.context.shard.id).is_empty()
            || self.control.as_ref().is_some_and(|control| control.has_work())
    }

    fn has_only_spare_work(&mut self, completions: &[(Token, Completion)]) -> bool {
        self.context.shard.is_ahead_with_snapshot()
            && !completions.iter().any(|(_, completion)| matches!(completion, Completion::Received(..)))
            && !self.clients.has_work(&self.context)
            && self.context.shared.messages(self.context.shard.id).is_empty()
    }

    fn time_to_next_timer(&self) -> Duration {
        let housekeeping = self.housekept.0 + HOUSEKEEPING_PERIOD;
        let due = self.control.as_ref().map_or(housekeeping, |control| control.next_turn().min(housekeeping));
        let now = clock::now();
        let due = self.clients.rest_end(&self.context, now).map_or(due, |end| end.min(due));
        let by_calendar = self
            .context
            .shard
            .next_wake(self.context.unix_millis)
            .into_iter()
            .chain(self.clients.next_timeout())
            .chain(self.control.as_ref().and_then(|control| control.next_deadline()))
            .min();
        let by_calendar =
            by_calendar.map(|due| Duration::from_millis(due.saturating_sub(clock::unix_millis()).max(0) as u64));
        (due - now).min(by_calendar.unwrap_or(Duration::MAX))
    }

    fn keep_house(&mut self) {
        let Context { stats, now, .. } = &mut self.context;
        let (then, before) = std::mem::replace(&mut self.housekept, (*now, *stats));
        let rate = |count: u64, earlier| (count.saturating_sub(earlier) as f64 / (*now - then).as_secs_f64()) as u64;
        stats.commands_per_second = rate(stats.commands, before.commands);
        stats.input_bytes_per_second = rate(stats.input_bytes, before.input_bytes);
        stats.output_bytes_per_second = rate(stats.output_bytes, before.output_bytes);
        self.context.shard.note_memory();
        self.clients.enforce_limits(&mut self.context);
        memory::release_unused();
    }
}
