//! What becomes of requests while a script runs long.
//!
//! One that would wait for the script is left unread, so that it can still get `-BUSY`. The others go
//! into a batch for each connection, whose replies may overtake those that the script holds up.

use super::connection::Connection;
use super::{Clients, InFlight};
use crate::commands::scripts::Stall;
use crate::commands::{Action, AdminCommand, Command, Flag, Outcome, SessionCommand, Spread, TransactionCommand};
use crate::resp::Args;
use crate::server::context::Context;

impl Clients {
    #[inline]
    pub(super) fn has_stall_changed(&self, context: &Context) -> bool {
        self.stall_version != context.shared.engine.scripts.running.version()
    }

    #[cold]
    pub(super) fn update_stall(&mut self, context: &Context) {
        let running = &context.shared.engine.scripts.running;
        (self.stall_version, self.stall) = (running.version(), running.stall().map(Into::into));
        self.retry_stalled();
    }

    pub(super) fn retry_stalled(&mut self) {
        let held = std::mem::take(&mut self.stalled);
        self.resume(held);
    }

    /// Of a batch that is done, and that no earlier one shares a connection with.
    #[inline]
    pub(super) fn index_of_next_done(&self) -> Option<usize> {
        let is_free = |index: usize| {
            let shares = |earlier: &InFlight| {
                earlier.senders.iter().any(|(id, _)| self.in_flight[index].senders.iter().any(|(own, _)| own == id))
            };
            !self.in_flight.range(..index).any(shares)
        };
        let candidates = if self.stall.is_some() { self.in_flight.len() } else { self.in_flight.len().min(1) };
        (0..candidates).find(|index| self.in_flight[*index].job.is_done() && is_free(*index))
    }
}

impl Connection {
    #[cold]
    pub(super) fn must_wait_for(&self, stall: &Stall, command: &Command, args: Args, context: &Context) -> bool {
        let engine = &context.shared.engine;
        let are_keys_free = || {
            let mut shards = command.key_positions(args).map(|at| engine.router.address(&args[at]).shard).peekable();
            shards.peek().is_some() && shards.all(|shard| !stall.shards.contains(&shard))
        };
        let can_run = match command.action {
            _ if self.unanswered > 0 => false,
            _ if stall.refusal.is_some() => true,
            Action::Transaction(which) => which == TransactionCommand::Multi,
            _ if self.queue.is_open => true,
            Action::Session(which) => !matches!(which, SessionCommand::Kill(_)),
            Action::Data(_, Spread::Together | Spread::EachKey(_)) => are_keys_free(),
            Action::Data(_, Spread::Script) => are_keys_free() && engine.scripts.is_confined(command, args),
            _ => false,
        };
        !can_run && self.outlet.is_none()
    }
}

/// Refuses what a busy script keeps from running.
pub fn check_not_busy(stall: &Stall, command: &Command, args: Args) -> Outcome {
    let would_save = matches!(command.action, Action::Admin(AdminCommand::Shutdown))
        && !(1..args.len()).any(|at| args.is(at, "NOSAVE"));
    let needs_shard = matches!(command.action, Action::Transaction(TransactionCommand::Watch));
    stall
        .refusal
        .clone()
        .filter(|_| would_save || needs_shard || !command.flags.contains(Flag::ALLOW_BUSY))
        .map_or(Ok(()), Err)
}
