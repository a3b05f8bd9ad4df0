//! Stops the server: first its writes, then, once the replicas and the disk have them all, the process.

use super::admin::Caller;
use super::saving::Purpose;
use super::startup::Stage;
use super::{Control, reporter};
use crate::commands::{Error, Outcome};
use crate::config::ShutdownOptions as Options;
use crate::engine::Availability;
use crate::persistence::AofState;
use crate::replication::Offset;
use crate::resp::Args;
use crate::runtime::files;
use crate::server::context::Context;
use crate::server::tell_supervisor;
use std::time::{Duration, Instant};
use tracing::{info, warn};

const FAILED: Error = Error::fixed("ERR Errors trying to SHUTDOWN. Check logs.");
/// For what would get in the way of the last files.
pub const CLOSING: Error = Error::fixed("ERR the server is shutting down");

pub struct Shutdown {
    /// Tells it from an aborted one, whose continuations may still be on their way.
    number: u64,
    options: Options,
    deadline: Instant,
    step: Step,
    /// The step has begun, and a continuation will end it.
    is_busy: bool,
    /// They get a reply only if it is aborted.
    callers: Vec<Caller>,
}

/// In order.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Step {
    StopWrites,
    AwaitReplicas { offset: Offset },
    EndSnapshots,
    WriteAof,
    SaveRdb,
    SyncAof,
    Exit,
}

impl Shutdown {
    /// No new sync may begin, in either role.
    pub fn is_closing(&self) -> bool {
        !matches!(self.step, Step::StopWrites | Step::AwaitReplicas { .. })
    }
}

impl Control {
    pub fn shut_down_for_signal(&mut self, signal: &str, context: &mut Context) {
        let options =
            if signal == "SIGINT" { context.config.shutdown_on_sigint } else { context.config.shutdown_on_sigterm };
        let insistence = if self.shutdown.is_some() { Options::NOW | Options::FORCE } else { Options::empty() };
        self.begin_shutdown(options | insistence, context);
    }

    pub(super) fn shutdown_command(&mut self, args: Args, caller: Caller, context: &mut Context) -> Outcome {
        if args.len() == 2 && args.is(1, "ABORT") {
            self.shutdown.as_ref().ok_or(Error::fixed("ERR No shutdown in progress."))?;
            warn!("Shutdown manually aborted.");
            self.abort_shutdown(context);
            self.fence(context, move |_, context| caller.ok(context));
        } else {
            let options = Options::parse(args.rest(1)).ok_or(Error::SYNTAX)?;
            warn!("User requested shutdown...");
            self.begin_shutdown(options, context).callers.push(caller);
        }
        Ok(())
    }

    fn begin_shutdown(&mut self, options: Options, context: &mut Context) -> &mut Shutdown {
        let deadline =
            context.now + if options.contains(Options::NOW) { Duration::ZERO } else { context.config.shutdown_timeout };
        let number = context.shared.next_client_id();
        let fresh = Shutdown { number, options, deadline, step: Step::StopWrites, is_busy: false, callers: Vec::new() };
        let shutdown = self.shutdown.get_or_insert(fresh);
        (shutdown.options, shutdown.deadline) = (shutdown.options | options, shutdown.deadline.min(deadline));
        shutdown
    }

    fn abort_shutdown(&mut self, context: &mut Context) {
        let callers = self.shutdown.take().expect("one has begun").callers;
        self.mode.is_shutting_down = false;
        self.fence(context, move |_, context| callers.iter().for_each(|caller| caller.fail(context, &FAILED)));
    }

    pub(super) fn advance_shutdown(&mut self, context: &mut Context) {
        let Some(&Shutdown { number, options, deadline, step, is_busy, .. }) = self.shutdown.as_ref() else { return };
        // What is in memory during a load is not worth saving.
        let has_data = self.startup.stage == Stage::Done && self.mode.availability != Availability::Loading;
        let wants_rdb = !options.contains(Options::NOSAVE)
            && (options.contains(Options::SAVE) || !context.config.persistence.save.is_empty());
        // No ticket is merged until a script ends, and half of what it wrote must not be saved.
        let is_overdue = context.now >= deadline && (!wants_rdb || options.contains(Options::FORCE));
        if context.shared.engine.scripts.running.kill_all() && (is_overdue || options.contains(Options::NOSAVE)) {
            warn!("A script that has written is still running. Tributary exits without its writes, bye bye...");
            self.exit(0);
        }
        match step {
            Step::SyncAof if self.aof.os_error().is_some() => return self.end_step(number, false, Step::Exit, context),
            _ if is_busy => return,
            Step::StopWrites => self.stop_writes(number, deadline, context),
            Step::AwaitReplicas { offset } if self.lagging_count(offset) > 0 && context.now < deadline => return,
            Step::AwaitReplicas { offset } => return self.leave_peers(number, offset, context),
            // A rewrite that is ending waits for the writer, which may never get there.
            Step::EndSnapshots if self.saving.purpose() == Some(Purpose::AofBase) && self.aof.is_stuck() => {
                return self.end_step(number, false, Step::Exit, context);
            }
            Step::EndSnapshots if self.is_snapshotting() || self.pauses.for_reload => {
                let is_interrupted = self.primary.interrupt_snapshot("the server is shutting down", context.now);
                self.needs_turn |= self.cancel_save_if(|_| true, context) || is_interrupted;
                return;
            }
            Step::EndSnapshots => return self.end_step(number, true, Step::WriteAof, context),
            Step::WriteAof if has_data && (self.aof.state == AofState::Pending || self.aof.needs_mending()) => {
                self.begin_rewrite(context, move |control, context, is_done| {
                    control.end_step(number, is_done, Step::SaveRdb, context)
                });
            }
            Step::WriteAof => return self.end_step(number, true, Step::SaveRdb, context),
            Step::SaveRdb if has_data && wants_rdb => {
                info!("Saving the final RDB snapshot before exiting.");
                self.save_now(context, move |control, context, outcome| {
                    control.end_step(number, outcome.is_ok(), Step::SyncAof, context)
                });
            }
            Step::SaveRdb => return self.end_step(number, true, Step::SyncAof, context),
            Step::SyncAof if self.aof.state == AofState::On => {
                self.coordinator.bookmark().filter(|_| has_data).inspect(|bookmark| self.aof.add_bookmark(*bookmark));
                self.aof.sync(reporter(context, move |control, context, outcome: std::io::Result<()>| {
                    control.end_step(number, outcome.is_ok(), Step::Exit, context);
                }));
            }
            Step::SyncAof | Step::Exit => {
                tell_supervisor("STOPPING=1", &context.config);
                warn!("Tributary is now ready to exit, bye bye...");
                self.exit(0);
            }
        }
        self.shutdown.iter_mut().for_each(|shutdown| shutdown.is_busy = true);
    }

    fn end_step(&mut self, number: u64, has_succeeded: bool, next: Step, context: &mut Context) {
        let Some(shutdown) = self.shutdown.as_mut().filter(|shutdown| shutdown.number == number) else { return };
        if has_succeeded || shutdown.options.contains(Options::FORCE) {
            (shutdown.step, shutdown.is_busy) = (next, false);
            self.request_turn();
        } else {
            warn!("Errors trying to shut down the server: the data is not on disk. SHUTDOWN FORCE exits anyway.");
            self.abort_shutdown(context);
        }
    }

    fn lagging_count(&self, offset: Offset) -> usize {
        self.primary.followers().iter().filter(|follower| follower.is_catching_up_to(offset)).count()
    }

    fn stop_writes(&mut self, number: u64, deadline: Instant, context: &mut Context) {
        self.mode.is_shutting_down = true;
        self.fence(context, move |control, context| {
            let offset = control.coordinator.position().offset;
            if control.lagging_count(offset) > 0 && context.now < deadline {
                info!("Waiting for replicas before shutting down.");
                if control.can_address_replicas() {
                    control.coordinator.ask_for_acks();
                }
            }
            control.end_step(number, true, Step::AwaitReplicas { offset }, context);
        });
    }

    fn leave_peers(&mut self, number: u64, offset: Offset, context: &mut Context) {
        for follower in self.primary.followers().iter().filter(|follower| follower.is_catching_up_to(offset)) {
            warn!("Lagging replica {follower} reported offset {} behind master", offset.saturating_sub(follower.acked));
        }
        self.shutdown.iter_mut().for_each(|shutdown| (shutdown.step, shutdown.is_busy) = (Step::EndSnapshots, true));
        // A load that flushed the old data must go on counting as one.
        if self.upstream.as_ref().is_some_and(|upstream| !upstream.is_up())
            && self.mode.availability != Availability::Loading
        {
            self.close_link(context);
        }
        self.fence(context, move |control, context| control.end_step(number, true, Step::EndSnapshots, context));
    }

    pub(super) fn exit(&self, status: i32) -> ! {
        self.pidfile.iter().chain(&self.listeners.unix_path).for_each(|path| _ = files::remove_file(path));
        self.listeners.stop();
        files::remove_drafts();
        std::process::exit(status);
    }
}
