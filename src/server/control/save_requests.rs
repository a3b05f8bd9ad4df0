//! Decides when the RDB is saved: for SAVE and BGSAVE, and by the `save` rules.

use super::Control;
use super::admin::Caller;
use super::saving::{Purpose, Saving};
use super::startup::Stage;
use crate::commands::{Error, Outcome};
use crate::engine::Availability;
use crate::resp::Args;
use crate::server::context::Context;
use std::time::Duration;
use tracing::info;

const RETRY_DELAY: Duration = Duration::from_secs(5);
const IN_PROGRESS: Error = Error::fixed("ERR Background save already in progress");

impl Saving {
    fn is_due(&self, context: &Context) -> bool {
        let changes = context.shared.engine.change_count() - self.saved_change_count;
        let seconds = (context.unix_millis - self.saved_at).max(0) as u64 / 1000;
        let rules = &context.config.persistence.save;
        // Writes may be waiting for a save to succeed, so a failed one is tried again whatever the rules say.
        self.failed_at.map_or_else(
            || rules.iter().any(|rule| changes >= rule.changes && seconds >= rule.seconds.max(1)),
            |then| !rules.is_empty() && context.now - then >= RETRY_DELAY,
        )
    }
}

impl Control {
    pub(super) fn save_command(&mut self, caller: Caller, context: &mut Context) -> Outcome {
        if self.is_snapshotting() && self.saving.purpose() != Some(Purpose::AofBase) {
            return Err(IN_PROGRESS);
        }
        self.save_now(context, move |_, context, outcome| match outcome {
            Ok(()) => caller.ok(context),
            Err(error) => caller.fail(context, &Error::new(format!("ERR the RDB could not be saved: {error}"))),
        });
        Ok(())
    }

    pub(super) fn background_save_command(&mut self, args: Args, caller: Caller, context: &mut Context) -> Outcome {
        let status = match (args.len(), self.saving.purpose()) {
            (2.., _) if args.len() > 2 || !args.is(1, "SCHEDULE") => return Err(Error::SYNTAX),
            (1, Some(Purpose::AofBase)) => {
                return Err(Error::fixed(
                    "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
                     schedule a BGSAVE whenever possible.",
                ));
            }
            (_, Some(Purpose::AofBase)) => {
                self.saving.is_scheduled = true;
                "Background saving scheduled"
            }
            _ if self.is_snapshotting() => return Err(IN_PROGRESS),
            _ => {
                self.save_in_background(context);
                "Background saving started"
            }
        };
        caller.reply(context, |reply| reply.status(status));
        Ok(())
    }

    fn save_in_background(&mut self, context: &mut Context) {
        info!("Background saving started");
        self.saving.is_scheduled = false;
        self.begin_save(Purpose::Rdb, None, context, |_, _, outcome| {
            if outcome.is_ok() {
                info!("Background saving terminated with success");
            }
        });
    }

    pub(super) fn is_save_due(&self, context: &Context) -> bool {
        self.is_rewrite_due(context) || self.saving.is_scheduled || self.saving.is_due(context)
    }

    pub(super) fn start_due_save(&mut self, context: &mut Context) {
        let is_free = !self.is_snapshotting() && self.startup.stage == Stage::Done && self.shutdown.is_none();
        if !is_free || self.pauses.for_reload || self.mode.availability == Availability::Loading {
            return;
        }
        if self.is_rewrite_due(context) {
            self.begin_rewrite(context, |_, _, _| {});
        } else if self.is_save_due(context) {
            self.save_in_background(context);
        }
    }
}
