//! Reads a connection's requests, and sends each where its command runs.

use super::BATCH_OPS_MAX;
use super::connection::{AdminRequest, Connection, State};
use super::session::Surroundings;
use crate::commands::{Action, Error, Flag, Outcome, SessionCommand, resolve};
use crate::engine::{Batch, Request};
use crate::resp::{Args, Limits, Parsed, ProtocolError, Span, parse_integer};
use crate::server::context::Context;
use bytes::Bytes;
use tracing::{debug, warn};

impl Connection {
    /// Adds its whole requests to `batch`, up to an admin command. Returns how many replies are due, and
    /// whether it stopped because the batch is full.
    pub fn parse_requests(&mut self, batch: &mut Batch, spans: &mut Vec<Span>, context: &mut Context) -> (usize, bool) {
        let input = std::mem::take(&mut self.input);
        let input_index = batch.add_input(Bytes::new());
        let (mut at, mut replies) = (0, 0);
        while matches!(self.state, State::Reading) && batch.len() < BATCH_OPS_MAX {
            let is_anonymous = self.session.owes_password(&context.config);
            let limits = Limits { bulk_bytes_max: context.config.proto_max_bulk_len, is_anonymous };
            let has_reply = match self.parser.parse(&input, at, limits, spans) {
                Ok(Parsed::Incomplete) => break,
                Ok(Parsed::Nothing { end }) => {
                    at = end;
                    self.report_to_primary(None, context);
                    false
                }
                Ok(Parsed::Request { end }) => {
                    let wire = Span::new(std::mem::replace(&mut at, end), end);
                    self.dispatch(Args { input: &input, spans }, input_index, wire, batch, context)
                }
                Ok(Parsed::Rewritten { end, canonical }) => {
                    at = end;
                    let (index, wire) = (batch.add_input(canonical.clone()), Span::new(0, canonical.len()));
                    self.dispatch(Args { input: &canonical, spans }, index, wire, batch, context)
                }
                Err(error) => self.reject(&error, batch),
            };
            replies += usize::from(has_reply);
        }
        self.input = input;
        batch.replace_input(input_index, self.input.consume(at));
        if self.input.len() > context.config.client_query_buffer_limit {
            warn!("Closing client that reached max query buffer length: {}", self.report(context.now));
            self.state = State::Closing;
        }
        let (is_reading, is_full) = (matches!(self.state, State::Reading), batch.len() >= BATCH_OPS_MAX);
        if is_reading && !is_full {
            self.receive(context);
        }
        (replies, is_reading && is_full)
    }

    /// Returns whether the batch now owes the connection a reply.
    #[inline(always)]
    fn dispatch(&mut self, args: Args, input: u32, wire: Span, batch: &mut Batch, context: &mut Context) -> bool {
        match self.route(args, input, wire, batch, context) {
            Ok(has_reply) => has_reply,
            Err(error) => self.refuse(args, &error, batch),
        }
    }

    #[inline(always)]
    fn route(&mut self, args: Args, input: u32, wire: Span, batch: &mut Batch, context: &mut Context) -> Outcome<bool> {
        let command = resolve(args)?;
        self.last_command = Some(command);
        if self.session.owes_password(&context.config) && !command.flags.contains(Flag::NO_AUTH) {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        context.stats.commands += 1;
        let (db, protocol) = (self.session.db, self.session.protocol);
        match command.action {
            Action::Session(SessionCommand::Replconf) if args.is(1, "ACK") || args.is(1, "GETACK") => {
                if let Some(offset) = args.get(2).and_then(parse_integer).filter(|_| args.is(1, "ACK")) {
                    self.report_to_primary(Some(offset.max(0) as u64), context);
                }
                return Ok(false);
            }
            // A reply would corrupt its stream.
            _ if self.outlet.is_some() => return Ok(false),
            Action::Data(handler, spread) => {
                batch.add(
                    &context.shared.engine.router,
                    &Request { command, args, input, wire, db, protocol },
                    handler,
                    spread,
                );
            }
            Action::Session(which) => {
                context.shard.mode.admit(command)?;
                if which == SessionCommand::Quit {
                    self.state = State::Closing;
                }
                let surroundings = Surroundings {
                    config: &context.config,
                    mode: context.shard.mode,
                    client: self.id.client,
                    peer: self.peer,
                };
                batch.answer(protocol, |reply| {
                    self.session
                        .run(which, args, reply, &surroundings)
                        .unwrap_or_else(|error| reply.error(error.text()));
                });
            }
            Action::Admin(which) => {
                context.shard.mode.admit(command)?;
                self.state = State::AdminQueued(Box::new(AdminRequest {
                    command: which,
                    args: args.to_owned(),
                    sender: self.id,
                    peer: self.peer,
                    protocol,
                    greeting: self.session.greeting.clone(),
                }));
                return Ok(false);
            }
            Action::Container => unreachable!("its arity asks for a subcommand"),
        }
        Ok(true)
    }

    #[cold]
    fn refuse(&mut self, args: Args, error: &Error, batch: &mut Batch) -> bool {
        // A web page can make a browser send HTTP here, with commands in the body.
        if args.is(0, "POST") || args.is(0, "Host:") {
            debug!("Closing {}, which speaks HTTP", self.peer);
            self.state = State::Closing;
            return false;
        }
        self.answer_with_error(error.text(), batch)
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

    fn report_to_primary(&self, acked: Option<u64>, context: &Context) {
        if self.outlet.as_ref().is_some_and(|outlet| outlet.note_report(acked)) {
            context.shared.nudge_control();
        }
    }
}
