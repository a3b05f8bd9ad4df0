//! Times, counts and shows to monitors the commands that no shard runs.

use super::connection::Connection;
use crate::commands::{AdminCommand, Command};
use crate::engine::Batch;
use crate::resp::{Args, OwnedArgs, Rope};
use crate::runtime::clock;
use crate::server::clients::AdminRequest;
use crate::server::context::Context;
use crate::telemetry::{Culprit, monitor_line};
use std::time::{Duration, Instant};

/// An admin command that the control core is running.
pub struct RunningAdmin {
    command: &'static Command,
    args: OwnedArgs,
    /// `None` for one whose time is spent waiting for others.
    started_at: Option<Instant>,
}

impl RunningAdmin {
    pub fn begin(request: &AdminRequest) -> Self {
        let waits = matches!(
            request.command,
            AdminCommand::Wait | AdminCommand::WaitAof | AdminCommand::Psync | AdminCommand::Sync
        );
        Self { command: request.declared, args: request.args.args().to_owned(), started_at: (!waits).then(clock::now) }
    }
}

impl Connection {
    #[inline]
    pub(super) fn observe(&self, command: &Command, args: Args, batch: &mut Batch, context: &Context) {
        let engine = &context.shared.engine;
        // The line would hold the reply up until the script has ended.
        if engine.telemetry.has_monitors() && engine.scripts.running.stall().is_none() {
            monitor_line(command, args, self.session.db, self.peer).into_iter().for_each(|line| batch.observe(line));
        }
    }

    pub(super) fn end_errand(
        &self,
        RunningAdmin { command, args, started_at }: &RunningAdmin,
        reply: &Rope,
        context: &mut Context,
    ) {
        if let Some(text) = reply.copied().strip_prefix(b"-") {
            count_failure(command, text.trim_ascii_end(), context);
        }
        started_at.inspect(|then| self.note_time(command, args.args(), clock::now() - *then, 1, context));
    }

    pub(super) fn note_time(
        &self,
        command: &'static Command,
        args: Args,
        time: Duration,
        weight: u32,
        context: &mut Context,
    ) {
        let timing = &context.config.tuning.timing;
        context.command_stats.of(command).add_time(time, weight, timing.keeps_histograms);
        let culprit = || Culprit {
            request: args.to_owned(),
            peer: self.peer.to_string(),
            name: self.session.labels.name.clone(),
        };
        context.shared.engine.telemetry.note(command, time, timing, culprit);
    }
}

#[cold]
pub fn count_failure(command: &'static Command, error: &[u8], context: &mut Context) {
    context.command_stats.of(command).failed += 1;
    context.command_stats.count_error(error);
}
