//! Decides when the AOF gets a new base, and starts that.

use super::Control;
use super::admin::Caller;
use super::saving::Purpose;
use crate::commands::{Error, Outcome};
use crate::persistence::AofState;
use crate::server::context::Context;
use std::io::ErrorKind;
use std::time::{Duration, Instant};
use tracing::{info, warn};

const REWRITE_RETRY_DELAY: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Rewrites {
    pub is_scheduled: bool,
    pub failed_at: Option<Instant>,
    pub count: u64,
    pub last_time: Option<Duration>,
}

impl Control {
    /// What is on disk is no longer this server's data, or `appendonly` has changed.
    pub(super) fn restart_aof(&mut self, context: &mut Context) {
        let state = if context.config.persistence.appendonly { AofState::Pending } else { AofState::Off };
        if (self.aof.state, state) != (AofState::Off, AofState::Off) {
            let was_on = self.aof.state == AofState::On || self.appending.owed_base.is_some();
            self.cancel_save_if(|purpose| purpose == Purpose::AofBase, context);
            self.appending.owed_base = (was_on && state == AofState::Pending).then_some(None);
            self.aof.close(state);
            self.forget_synced_offset();
            (self.rewrites.failed_at, self.rewrites.is_scheduled) = (None, false);
        }
    }

    pub(super) fn rewrite_command(&mut self, caller: Caller, context: &mut Context) -> Outcome {
        let status = match self.saving.purpose() {
            Some(Purpose::AofBase) => {
                return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
            }
            _ if self.is_snapshotting() => {
                self.rewrites.is_scheduled = true;
                "Background append only file rewriting scheduled"
            }
            _ => {
                self.begin_rewrite(context, |_, _, _| {});
                "Background append only file rewriting started"
            }
        };
        caller.reply(context, |reply| reply.status(status));
        Ok(())
    }

    pub(super) fn is_rewrite_due(&self, context: &Context) -> bool {
        let (settings, size) = (&context.config.persistence, self.aof.size_bytes());
        let growth = (size.saturating_mul(100) / self.aof.base_bytes.max(1)).saturating_sub(100);
        let has_grown = self.aof.state == AofState::On
            && size > settings.auto_aof_rewrite_min_size
            && (1..=growth).contains(&settings.auto_aof_rewrite_percentage);
        let may_retry = self.rewrites.failed_at.is_none_or(|then| context.now - then >= REWRITE_RETRY_DELAY);
        self.rewrites.is_scheduled
            || (may_retry && (has_grown || self.aof.state == AofState::Pending || self.aof.needs_mending()))
    }

    /// `then` learns whether it succeeded.
    pub(super) fn begin_rewrite(
        &mut self,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context, bool) + 'static,
    ) {
        info!("Background append only file rewriting started");
        self.rewrites.is_scheduled = false;
        let started_at = context.now;
        self.begin_save(Purpose::AofBase, None, context, move |control, context, outcome| {
            match &outcome {
                Ok(()) => info!("Background AOF rewrite finished successfully"),
                Err(error) => warn!("Background AOF rewrite failed: {error}"),
            }
            if control.aof.state == AofState::Starting {
                control.aof.close(AofState::Pending);
            }
            let failure = outcome.as_ref().err().filter(|error| error.kind() != ErrorKind::Interrupted);
            control.appending.owed_base = (control.appending.owed_base)
                .filter(|_| control.aof.state != AofState::On)
                .map(|_| failure.map(|error| error.raw_os_error().unwrap_or(libc::EIO)));
            control.rewrites.failed_at = outcome.is_err().then_some(context.now);
            control.rewrites.count += 1;
            control.rewrites.last_time = Some(context.now - started_at);
            then(control, context, outcome.is_ok());
        });
    }
}
