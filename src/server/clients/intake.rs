//! The batch that a turn's requests go into, and what decides whether each gets in.

use super::pausing::Pause;
use crate::commands::scripts::Stall;
use crate::commands::{Command, Error, Flag, Outcome, Watch, internal};
use crate::engine::{Batch, Pressure, Source};
use crate::resp::Args;
use crate::server::context::Context;
use crate::telemetry::Sampler;
use std::rc::Rc;
use std::sync::Arc;

pub struct Intake {
    pub batch: Batch,
    pub pause: Pause,
    pub stall: Option<Rc<Stall>>,
    /// By either of those.
    pub is_hindered: bool,
    /// Their shards are told once the long script has ended.
    pub ended_watches: Vec<Arc<Watch>>,
    /// For the commands that the connections run themselves.
    pub sampler: Sampler,
    /// For transactions and requests in parts, on which the shards might not agree. They check the rest.
    is_memory_full: bool,
}

impl Intake {
    pub fn new(expected_len: usize, pause: Pause, stall: Option<Rc<Stall>>, context: &Context) -> Self {
        let (engine, mode) = (&context.shared.engine, &context.shard.mode);
        let mut batch = Batch::new(Source::Clients, &engine.router, context.config.proto_max_bulk_len, expected_len);
        engine.entanglements.apply_to(&mut batch);
        Self {
            batch,
            pause,
            is_hindered: pause != Pause::None || stall.is_some(),
            stall,
            ended_watches: Vec::new(),
            sampler: Sampler::new(&context.config.tuning.timing),
            is_memory_full: !mode.is_replica && engine.memory.pressure(&mode.tuning.eviction) == Pressure::Full,
        }
    }

    pub fn end_watches(&mut self, watches: Vec<Arc<Watch>>) {
        match self.stall {
            Some(_) => self.ended_watches.extend(watches),
            None => watches.iter().for_each(|watch| self.batch.add_for_watch(&internal::END_WATCH, watch)),
        }
    }

    #[inline]
    pub fn admit(&self, command: &Command, context: &Context) -> Outcome {
        self.admit_flags(command.flags, context)
    }

    /// A transaction is refused whole for a script in it that declares what it will do.
    pub fn admit_queued(&self, command: &Command, args: Args, context: &Context) -> Outcome {
        let demands =
            command.flags.contains(Flag::RUNS_LUA).then(|| context.shared.engine.scripts.demands(command, args));
        self.admit_flags(
            command.flags | demands.flatten().map_or(Flag::empty(), |demands| demands.command_flags()),
            context,
        )
    }

    #[inline]
    pub fn check_memory(&self, flags: Flag) -> Outcome {
        if self.is_memory_full && flags.contains(Flag::DENYOOM) { Err(Error::OUT_OF_MEMORY) } else { Ok(()) }
    }

    #[inline]
    fn admit_flags(&self, flags: Flag, context: &Context) -> Outcome {
        self.check_memory(flags).and_then(|()| context.shard.mode.admit(flags))
    }
}
