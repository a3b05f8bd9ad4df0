//! Reads a connection's requests, and refuses those that are malformed.

use super::BATCH_OPS_MAX;
use super::connection::{Connection, State};
use super::intake::Intake;
use super::muting::ReplyMode;
use super::pausing::Pause;
use super::transaction::abort_for;
use crate::commands::{Command, Error};
use crate::commands::{resolve, with_wrong_arity};
use crate::engine::Batch;
use crate::resp::{Args, Limits, Parsed, ProtocolError, Span};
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
}
