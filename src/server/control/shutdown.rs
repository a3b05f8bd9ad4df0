//! Stops the server: first its writes, then, once the replicas have them all, the process.

use super::Control;
use super::admin::Caller;
use crate::commands::{Error, Outcome};
use crate::replication::Offset;
use crate::resp::Args;
use crate::server::context::Context;
use std::time::{Duration, Instant};
use tracing::{info, warn};

const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");

pub struct Shutdown {
    /// Tells it from an aborted one, whose barrier may still be on its way.
    number: u64,
    deadline: Instant,
    /// The end of the last write, once that is known.
    final_offset: Option<Offset>,
    /// They get a reply only if it is aborted.
    callers: Vec<Caller>,
}

impl Control {
    pub fn shut_down_for_signal(&mut self, context: &mut Context) {
        // A second signal means: now.
        let patience = if self.shutdown.is_some() { Duration::ZERO } else { context.config.shutdown_timeout };
        self.begin_shutdown(patience, context);
    }

    pub(super) fn shutdown_command(&mut self, args: Args, caller: Caller, context: &mut Context) -> Outcome {
        let options = ["SAVE", "NOSAVE", "NOW", "FORCE", "ABORT"];
        let is_unknown = |index| !options.iter().any(|option| args.is(index, option));
        let [save, no_save, now, force, abort] =
            options.map(|option| (1..args.len()).any(|index| args.is(index, option)));
        if (1..args.len()).any(is_unknown) || (save && no_save) || (abort && (save || no_save || now || force)) {
            return Err(Error::SYNTAX);
        }
        if abort {
            let aborted = self.shutdown.take().ok_or(Error::fixed("ERR No shutdown in progress."))?;
            warn!("Shutdown manually aborted.");
            aborted.callers.iter().for_each(|waiting| waiting.fail(context, &FAILED));
            self.mode.is_shutting_down = false;
            self.fence(context, move |_, context| caller.ok(context));
        } else if save && !force {
            warn!("SHUTDOWN SAVE refused: this server writes no data to disk");
            return Err(FAILED);
        } else {
            warn!("User requested shutdown...");
            self.begin_shutdown(if now { Duration::ZERO } else { context.config.shutdown_timeout }, context)
                .callers
                .push(caller);
        }
        Ok(())
    }

    fn begin_shutdown(&mut self, patience: Duration, context: &mut Context) -> &mut Shutdown {
        self.mode.is_shutting_down = true;
        let number = self.shutdown.as_ref().map_or_else(|| context.shared.next_client_id(), |shutdown| shutdown.number);
        self.fence(context, move |control, _| {
            if let Some(shutdown) = control.shutdown.as_mut().filter(|shutdown| shutdown.number == number) {
                shutdown.final_offset = Some(control.coordinator.position().offset);
                if control.can_address_replicas() {
                    info!("Waiting for replicas before shutting down.");
                    control.coordinator.ask_for_acks();
                }
            }
        });
        let deadline = context.now + patience;
        let shutdown =
            self.shutdown.get_or_insert(Shutdown { number, deadline, final_offset: None, callers: Vec::new() });
        shutdown.deadline = shutdown.deadline.min(deadline);
        shutdown
    }

    pub(super) fn exit_if_due(&self, context: &Context) {
        let Some(Shutdown { deadline, final_offset: Some(offset), .. }) = self.shutdown else { return };
        let mut lagging =
            self.primary.followers().iter().filter(|follower| follower.is_catching_up_to(offset)).peekable();
        if lagging.peek().is_some() && context.now < deadline {
            return;
        }
        for follower in lagging {
            warn!("Lagging replica {follower} reported offset {} behind master", offset.saturating_sub(follower.acked));
        }
        crate::runtime::files::remove_if_present(&context.config.pidfile);
        warn!("Tributary is now ready to exit, bye bye...");
        std::process::exit(0);
    }
}
