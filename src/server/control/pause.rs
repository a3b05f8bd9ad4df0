//! CLIENT PAUSE, and the pauses that the server makes for itself. While one lasts, nothing expires or is
//! evicted, and no write enters the replication stream.

use super::admin::Caller;
use super::{Control, ask_cores};
use crate::commands::{Error, Outcome, timeout};
use crate::keyspace::UnixMillis;
use crate::resp::{Args, parse_integer};
use crate::server::clients::Pause;
use crate::server::context::Context;

#[derive(Default)]
pub struct Pauses {
    /// And when it ends.
    by_client: Option<(Pause, UnixMillis)>,
    pub for_failover: bool,
    pub for_reload: bool,
}

impl Pauses {
    pub fn is_active(&self) -> bool {
        self.scope() != Pause::None
    }

    pub fn is_by_client(&self) -> bool {
        self.by_client.is_some()
    }

    pub fn deadline(&self) -> Option<UnixMillis> {
        self.by_client.map(|(_, end)| end)
    }

    fn scope(&self) -> Pause {
        let own = if self.for_failover || self.for_reload { Pause::Writes } else { Pause::None };
        self.by_client.map_or(own, |(scope, _)| scope.max(own))
    }
}

impl Control {
    pub(super) fn pause_clients(&mut self, args: Args, caller: Caller, context: &mut Context) -> Outcome {
        let scope = match args.len() {
            3 => Pause::All,
            4 => (args.choice(3, &[("WRITE", Pause::Writes), ("ALL", Pause::All)]))
                .ok_or(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL"))?,
            _ => return Err(Error::subcommand_syntax(args)),
        };
        let end = deadline_after(&args[2], context)?.unwrap_or(context.unix_millis);
        // A second pause can only widen and lengthen the first.
        let (old_scope, old_end) = self.pauses.by_client.unwrap_or((scope, end));
        self.pauses.by_client = Some((scope.max(old_scope), end.max(old_end)));
        self.apply_pauses(context, move |_, context| caller.ok(context));
        Ok(())
    }

    pub(super) fn unpause_clients(&mut self, caller: Caller, context: &mut Context) -> Outcome {
        self.pauses.by_client = None;
        self.apply_pauses(context, move |_, context| caller.ok(context));
        Ok(())
    }

    pub(super) fn end_pause_if_due(&mut self, context: &mut Context) {
        if self.pauses.by_client.take_if(|(_, end)| *end <= context.unix_millis).is_some() {
            self.apply_pauses(context, |_, _| {});
        }
    }

    /// `then` runs once every request that got in before has been merged.
    pub(super) fn apply_pauses(
        &mut self,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context) + Send + 'static,
    ) {
        // First the mode, so that the requests that a pause held back find it changed.
        self.fence(context, |control, context| {
            let scope = control.pauses.scope();
            ask_cores(
                context,
                move |clients, _| clients.set_pause(scope),
                |control, context, _| control.fence(context, then),
            );
        });
    }
}

/// For a timeout in milliseconds, of which zero means none.
pub(super) fn deadline_after(millis: &[u8], context: &Context) -> Outcome<Option<UnixMillis>> {
    timeout(
        parse_integer(millis).ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?,
        context.unix_millis,
    )
}
