//! Reads a connection's requests, and sends each where its command runs.

use super::BATCH_OPS_MAX;
use super::accounting::count_failure;
use super::connection::{AdminRequest, Connection, State};
use super::intake::Intake;
use super::muting::ReplyMode;
use super::pausing::Pause;
use super::session::Surroundings;
use super::stalls::check_not_busy;
use super::transaction::{abort_for, check_queueable, is_never_queued};
use crate::commands::{
    Action, AdminCommand, Command, Error, Flag, Outcome, SessionCommand, Spread, TransactionCommand,
};
use crate::commands::{resolve, with_wrong_arity, write_function_stats};
use crate::engine::{Batch, Request};
use crate::resp::{Args, Limits, Parsed, ProtocolError, Span, parse_integer};
use crate::runtime::clock;
use crate::server::context::Context;
use bytes::Bytes;
use tracing::{debug, warn};

/// What a client that has not logged in can make the server hold: one request, and this many replies.
const ANONYMOUS_REQUEST_BYTES_MAX: usize = 17 * 1024;
const ANONYMOUS_REPLIES_MAX: usize = 16;

impl Connection {
    /// Adds its whole requests to the batch, up to one that pauses it. Returns how many replies are due, and
    /// whether it stopped because the batch is full.
    pub fn parse_requests(
        &mut self,
        intake: &mut Intake,
        spans: &mut Vec<Span>,
        context: &mut Context,
    ) -> (usize, bool) {
        let input = std::mem::take(&mut self.input);
        let input_index = intake.batch.add_input(Bytes::new());
        let (mut at, mut replies) = (0, 0);
        intake.batch.set_sender(self.sender());
        if matches!(self.state, State::Reading)
            && self.outlet.is_none()
            && self.outbound.unsent_bytes() > context.config.client_output_pause_size
        {
            self.state = State::Draining;
        }
        while matches!(self.state, State::Reading) && intake.batch.len() < BATCH_OPS_MAX {
            let is_anonymous = self.session.login.is_owed;
            if is_anonymous && (self.unanswered + replies >= ANONYMOUS_REPLIES_MAX || self.outbound.unsent_bytes() > 0)
            {
                self.state = State::Draining;
                break;
            }
            let limits = Limits { bulk_bytes_max: context.config.proto_max_bulk_len, is_anonymous };
            let start = at;
            let has_reply = match self.parser.parse(&input, at, limits, spans) {
                Ok(Parsed::Incomplete) if is_anonymous && input.len() - at > ANONYMOUS_REQUEST_BYTES_MAX => {
                    self.reject(&ProtocolError::AnonymousLength, &mut intake.batch)
                }
                Ok(Parsed::Incomplete) => break,
                Ok(Parsed::Nothing { end }) => {
                    at = end;
                    self.report_to_primary(None, None, context);
                    false
                }
                Ok(Parsed::Request { end }) => {
                    let wire = Span::new(std::mem::replace(&mut at, end), end);
                    self.dispatch(Args { input: &input, spans }, input_index, wire, intake, context)
                }
                Ok(Parsed::Rewritten { end, canonical }) => {
                    at = end;
                    let (index, wire) = (intake.batch.add_input(canonical.clone()), Span::new(0, canonical.len()));
                    self.dispatch(Args { input: &canonical, spans }, index, wire, intake, context)
                }
                Err(error) => self.reject(&error, &mut intake.batch),
            };
            if matches!(self.state, State::Paused | State::Stalled) {
                at = start;
                break;
            }
            if self.session.reply_mode != ReplyMode::On {
                self.mute(has_reply.then_some(self.unanswered + replies));
            }
            replies += usize::from(has_reply);
        }
        self.input = input;
        intake.batch.replace_input(input_index, self.input.consume(at));
        if self.input.len().max(self.queue.wire.len()) > context.config.client_query_buffer_limit {
            warn!("Closing client that reached max query buffer length: {}", self.report(context.now));
            context.stats.closed_for_input += 1;
            self.state = State::Closing;
        }
        let (is_reading, is_full) = (matches!(self.state, State::Reading), intake.batch.len() >= BATCH_OPS_MAX);
        if is_reading && !is_full {
            self.receive(context);
        } else if matches!(self.state, State::Debugging(_)) {
            self.feed_debugger(spans, context);
        }
        (replies, is_reading && is_full)
    }

    /// Returns whether the batch now owes the connection a reply.
    #[inline(always)]
    fn dispatch(&mut self, args: Args, input: u32, wire: Span, intake: &mut Intake, context: &mut Context) -> bool {
        let routed = resolve(args).and_then(|command| {
            if intake.is_hindered && self.is_held_back(command, args, intake, context) {
                return Ok(false);
            }
            let routed = self.route(command, (args, input, wire), intake, context);
            let counts = context.command_stats.of(command);
            *if routed.is_ok() { &mut counts.accepted } else { &mut counts.rejected } += 1;
            routed
        });
        routed.unwrap_or_else(|error| self.refuse(args, &error, intake, context))
    }

    #[cold]
    fn is_held_back(&mut self, command: &Command, args: Args, intake: &Intake, context: &Context) -> bool {
        let is_busy = intake.stall.as_ref().is_some_and(|stall| stall.refusal.is_some());
        if intake.stall.as_ref().is_some_and(|stall| self.must_wait_for(stall, command, args, context)) {
            self.state = State::Stalled;
        } else if intake.pause != Pause::None && !is_busy && self.is_held_by(intake.pause, command, args, context) {
            self.state = State::Paused;
        }
        !matches!(self.state, State::Reading)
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

    #[inline(always)]
    fn route(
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

    /// For the latest request, which has that many replies before its own, if it has one in the batch.
    #[cold]
    fn mute(&mut self, earlier_replies: Option<usize>) {
        earlier_replies.inspect(|earlier| self.muting.add(*earlier));
        self.muting.covers_pause = !matches!(self.state, State::Reading);
        self.session.reply_mode.pass_request();
    }

    #[cold]
    fn refuse(&mut self, args: Args, error: &Error, intake: &mut Intake, context: &mut Context) -> bool {
        // A web page can make a browser send HTTP here, with commands in the body.
        if args.is(0, "POST") || args.is(0, "Host:") {
            debug!("Closing {}, which speaks HTTP", self.peer);
            self.state = State::Closing;
            return false;
        }
        if let Some(command) = with_wrong_arity(args) {
            context.command_stats.of(command).rejected += 1;
        }
        let abort = args.is(0, "EXEC").then(|| abort_for(error)).inspect(|_| self.queue.discard(intake));
        let error = abort.as_ref().unwrap_or(error);
        self.queue.is_spoiled |= self.queue.is_open;
        context.command_stats.count_error(error.text());
        self.answer_with_error(error.text(), &mut intake.batch)
    }

    #[cold]
    fn reject(&mut self, error: &ProtocolError, batch: &mut Batch) -> bool {
        debug!("Protocol error ({}) from {}", error.to_string().escape_default(), self.peer);
        self.state = State::Closing;
        // One message quotes a raw byte, which `char::from` widened.
        let text: Vec<u8> = format!("ERR Protocol error: {error}").chars().map(|letter| letter as u8).collect();
        self.answer_with_error(&text, batch)
    }

    fn answer_with_error(&self, text: &[u8], batch: &mut Batch) -> bool {
        self.outlet.is_none().then(|| batch.answer(self.session.protocol, |reply| reply.error(text))).is_some()
    }

    fn report_to_primary(&self, acked: Option<u64>, synced: Option<u64>, context: &Context) {
        let Some(outlet) = &self.outlet else { return };
        synced.inspect(|offset| outlet.note_synced(*offset));
        if outlet.note_report(acked) {
            context.shared.nudge_control();
        }
    }
}
