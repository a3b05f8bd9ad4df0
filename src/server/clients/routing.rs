//! Sends a request where its command runs: to the shards, the control core, or the connection itself.

use super::accounting::count_failure;
use super::connection::{AdminRequest, Connection, State};
use super::intake::Intake;
use super::session::Surroundings;
use super::stalls::check_not_busy;
use super::transaction::{check_queueable, is_never_queued};
use crate::commands::write_function_stats;
use crate::commands::{Action, AdminCommand, Command, Flag, Outcome, SessionCommand, Spread, TransactionCommand};
use crate::engine::Request;
use crate::resp::{Args, Span, parse_integer};
use crate::runtime::clock;
use crate::server::context::Context;
use tracing::warn;

impl Connection {
    #[inline(always)]
    pub(super) fn route(
        &mut self,
        command: &'static Command,
        (args, input, wire): (Args, u32, Span),
        intake: &mut Intake,
        context: &mut Context,
    ) -> Outcome<bool> {
        self.last_command = Some(command);
        if self.session.login.is_restricted || self.session.tracking.is_some() || intake.is_hindered {
            self.vet(command, args, intake, context)?;
        }
        context.stats.commands += 1;
        let request = self.request(command, args, input, wire);
        let is_ordinary = self.outlet.is_none() && !self.queue.is_open && !self.session.is_subscriber();
        match command.action {
            Action::Data(_, spread) if is_ordinary && !command.flags.intersects(Flag::BLOCKING | Flag::RUNS_LUA) => {
                if !matches!(spread, Spread::Together) {
                    intake.check_memory(command.flags)?;
                }
                intake.batch.add(&context.shared.engine.router, &request, spread);
                Ok(true)
            }
            _ => self.route_other(&request, intake, context),
        }
    }

    /// The checks that most connections, most of the time, do without.
    #[inline(never)]
    fn vet(&mut self, command: &'static Command, args: Args, intake: &mut Intake, context: &Context) -> Outcome {
        self.authorize(command, args, context)?;
        intake
            .stall
            .iter()
            .filter(|_| self.outlet.is_none())
            .try_for_each(|stall| check_not_busy(stall, command, args))?;
        if self.session.tracking.is_some() {
            intake.batch.set_sender(self.sender());
            // CLIENT CACHING holds for the next command, or the next transaction.
            let ends_exception = match command.action {
                Action::Transaction(which) => matches!(which, TransactionCommand::Exec | TransactionCommand::Discard),
                _ => !self.queue.is_open && !command.name.starts_with("client|"),
            };
            if let Some(tracking) =
                self.session.tracking.as_mut().filter(|tracking| tracking.is_excepting && ends_exception)
            {
                (tracking.is_excepting, self.sender) = (false, None);
            }
        }
        Ok(())
    }

    fn route_other(&mut self, request: &Request, intake: &mut Intake, context: &mut Context) -> Outcome<bool> {
        let Request { command, args, .. } = *request;
        if matches!(command.action, Action::Session(SessionCommand::Replconf))
            && (args.is(1, "ACK") || args.is(1, "GETACK"))
        {
            let offset_after = |index: usize, word| {
                args.get(index + 1)
                    .and_then(parse_integer)
                    .filter(|_| args.is(index, word))
                    .and_then(|offset| offset.try_into().ok())
            };
            if args.is(1, "ACK") {
                self.report_to_primary(Some(offset_after(1, "ACK").unwrap_or(0)), offset_after(3, "FACK"), context);
            }
            return Ok(false);
        }
        // A reply would corrupt its stream.
        if self.outlet.is_some() {
            if matches!(command.action, Action::Data(..)) {
                warn!(
                    "== CRITICAL == This master is sending an error to its replica: 'Replica can't interact with the keyspace'"
                );
            }
            warn!(
                "Replica generated a reply to command '{}', disconnecting it: {}",
                command.name,
                self.report(context.now)
            );
            self.state = State::Closing;
            return Ok(false);
        }
        if self.session.is_subscriber() {
            self.check_subscriber_may_run(command)?;
        }
        intake.admit(command, context)?;
        match command.action {
            _ if self.queue.is_open && !is_never_queued(command) => {
                check_queueable(command)?;
                self.queue.push(command, args, request.wire);
                intake.batch.answer(request.protocol, |reply| reply.queued());
            }
            Action::Transaction(which) => self.run_transaction_command(which, request, intake, context),
            Action::Data(..) if self.session.debugs_scripts && matches!(command.name, "eval" | "eval_ro") => {
                self.begin_debugging(request, &mut intake.batch, context)
            }
            // Its shard is busy.
            Action::Data(..) if command.flags.contains(Flag::ALLOW_BUSY) && intake.stall.is_some() => {
                intake
                    .batch
                    .answer(request.protocol, |reply| write_function_stats(&context.shared.engine.scripts, reply));
            }
            Action::Data(..)
                if command.flags.contains(Flag::BLOCKING) && self.begin_wait(request, &mut intake.batch, context) => {}
            _ => {
                let Some(admin) = self.perform(request, intake, context) else { return Ok(true) };
                self.state = State::AdminQueued(admin);
                return Ok(false);
            }
        }
        Ok(true)
    }

    #[inline(always)]
    pub(super) fn request<'a>(&self, command: &'static Command, args: Args<'a>, input: u32, wire: Span) -> Request<'a> {
        Request { command, args, input, wire, db: self.session.db, protocol: self.session.protocol }
    }

    /// Adds a request that has passed every gate and must not block, or returns it for the control core.
    #[inline]
    pub(super) fn perform(
        &mut self,
        request: &Request,
        intake: &mut Intake,
        context: &mut Context,
    ) -> Option<Box<AdminRequest>> {
        let (engine, batch, Request { command, args, .. }) = (&context.shared.engine, &mut intake.batch, *request);
        if !matches!(command.action, Action::Data(..)) {
            self.observe(command, args, batch, context);
        }
        match command.action {
            Action::Data(_, Spread::Script) if engine.scripts.is_confined(command, args) => {
                batch.add_confined(&engine.router, request)
            }
            Action::Data(_, spread) => batch.add(&engine.router, request, spread),
            Action::Publish(channels) => batch.publish(request, channels),
            Action::Session(which) => return self.run_in_session(which, request, intake, context),
            Action::Admin(which) => return Some(self.admin_request(which, request)),
            // A queued UNWATCH, after EXEC has ended the watches.
            Action::Transaction(_) => batch.answer(request.protocol, |reply| reply.ok()),
            Action::Container => unreachable!("its arity asks for a subcommand"),
        }
        None
    }

    fn run_in_session(
        &mut self,
        which: SessionCommand,
        request: &Request,
        intake: &mut Intake,
        context: &mut Context,
    ) -> Option<Box<AdminRequest>> {
        let (Request { command, args, protocol, .. }, weight) = (*request, intake.sampler.weigh(request.command));
        match which {
            SessionCommand::Quit => self.state = State::Closing,
            SessionCommand::Reset => self.queue.discard(intake),
            _ => {}
        }
        if which == SessionCommand::Reset && self.session.is_listener() {
            self.session.reset(&context.users);
            self.sender = None;
            return Some(self.admin_request(AdminCommand::ResetSubscriber, request));
        }
        let (started_at, around) =
            ((weight > 0).then(clock::now), Surroundings { context, command, client: self.id.client, peer: self.peer });
        let outcome = intake.batch.answer(protocol, |reply| {
            self.session.run(which, args, reply, &around).inspect_err(|error| reply.error(error.text()))
        });
        if let Err(error) = outcome {
            self.log_failed_login(command, context);
            count_failure(command, error.text(), context);
        }
        started_at.inspect(|then| self.note_time(command, args, clock::now() - *then, weight, context));
        if !matches!(which, SessionCommand::Ping | SessionCommand::Echo | SessionCommand::Select | SessionCommand::Time)
        {
            self.sender = None;
            intake.batch.set_sender(self.sender());
        }
        None
    }

    fn admin_request(
        &mut self,
        command: AdminCommand,
        &Request { command: declared, args, db, protocol, .. }: &Request,
    ) -> Box<AdminRequest> {
        self.may_have_subscriptions |=
            matches!(command, AdminCommand::Subscribe(_) | AdminCommand::Monitor | AdminCommand::ClientTracking);
        let (args, greeting) = (args.to_owned(), self.session.greeting.clone());
        let (sender, peer) = (self.id, self.peer);
        Box::new(AdminRequest {
            command,
            declared,
            args,
            sender,
            peer,
            db,
            protocol,
            greeting,
            last_write: None,
            is_in_transaction: false,
        })
    }

    pub(super) fn report_to_primary(&self, acked: Option<u64>, synced: Option<u64>, context: &Context) {
        let Some(outlet) = &self.outlet else { return };
        synced.inspect(|offset| outlet.note_synced(*offset));
        if outlet.note_report(acked) {
            context.shared.nudge_control();
        }
    }
}
