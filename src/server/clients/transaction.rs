//! MULTI, EXEC and WATCH.
//!
//! Commands are queued on the connection, and EXEC adds them all to one batch. Those for the control
//! core cannot share its ticket: they run after the others, and their replies are put in their places.

use super::accounting::count_failure;
use super::connection::{AdminRequest, Connection, State};
use super::intake::Intake;
use super::muting::ReplyMode;
use super::session::Session;
use crate::commands::{
    Action, AdminCommand, Command, Error, Flag, Outcome, OwnedKey, SessionCommand, TransactionCommand, Watch, internal,
};
use crate::engine::{Batch, Replies, Request};
use crate::keyspace::{Blob, DbIndex};
use crate::resp::{Args, Rope, Span};
use crate::server::context::{Context, ReplicaHold};
use bytes::Bytes;
use std::collections::{HashSet, VecDeque};
use std::mem;
use std::ops::Range;
use std::sync::Arc;

/// Buffers larger than this are not kept for the next transaction.
const KEPT_COMMANDS_MAX: usize = 1024;

#[derive(Default)]
pub struct Queue {
    pub is_open: bool,
    /// A command was refused, so EXEC will be.
    pub is_spoiled: bool,
    /// The requests, end to end.
    pub wire: Vec<u8>,
    spans: Vec<Span>,
    /// Each with its part of `spans` and of `wire`.
    commands: Vec<(&'static Command, Range<usize>, Span)>,
    pub watches: Vec<Arc<Watch>>,
    watched: HashSet<(DbIndex, Blob)>,
}

impl Queue {
    pub fn len(&self) -> usize {
        self.commands.len()
    }

    pub fn requests(&self) -> impl Iterator<Item = (&'static Command, Args<'_>)> {
        self.commands
            .iter()
            .map(|(command, spans, _)| (*command, Args { input: &self.wire, spans: &self.spans[spans.clone()] }))
    }

    #[inline]
    pub fn push(&mut self, command: &'static Command, args: Args, wire: Span) {
        let (start, first_span) = (self.wire.len(), self.spans.len());
        self.wire.extend_from_slice(&args.input[wire.range()]);
        let moved = |at: u32| (at - wire.start) as usize + start;
        self.spans.extend(args.spans.iter().map(|span| Span::new(moved(span.start), moved(span.end))));
        self.commands.push((command, first_span..self.spans.len(), Span::new(start, self.wire.len())));
    }

    /// Drops the commands, and ends the watches.
    pub fn discard(&mut self, intake: &mut Intake) {
        intake.end_watches(self.take_watches());
        *self = Self::default();
    }

    fn take_watches(&mut self) -> Vec<Arc<Watch>> {
        self.watched = HashSet::with_hasher(self.watched.hasher().clone());
        mem::take(&mut self.watches)
    }
}

/// An EXEC whose connection must see its outcome before it reads on.
pub struct Aftermath {
    /// What to go back to if it is aborted.
    pub session: Session,
    /// For each command, in order: its admin request, if it is one.
    requests: VecDeque<Option<Box<AdminRequest>>>,
    replies: VecDeque<Rope>,
    /// A replica that the transaction kills must not get its writes first.
    _hold: Option<ReplicaHold>,
}

impl Connection {
    pub(super) fn run_transaction_command(
        &mut self,
        which: TransactionCommand,
        &Request { command, args, .. }: &Request,
        intake: &mut Intake,
        context: &mut Context,
    ) {
        let runs_queue = which == TransactionCommand::Exec && self.queue.is_open;
        if !runs_queue {
            self.observe(command, args, &mut intake.batch, context);
        }
        let outcome = match (which, self.queue.is_open) {
            (TransactionCommand::Multi, true) => Err(Error::fixed("ERR MULTI calls can not be nested")),
            (TransactionCommand::Watch, true) => Err(Error::fixed("ERR WATCH inside MULTI is not allowed")),
            (TransactionCommand::Exec, false) => Err(Error::fixed("ERR EXEC without MULTI")),
            (TransactionCommand::Discard, false) => Err(Error::fixed("ERR DISCARD without MULTI")),
            (TransactionCommand::Exec, true) => match self.check_queue(intake, context) {
                Ok(()) => {
                    self.exec(intake, context);
                    return self.observe(command, args, &mut intake.batch, context);
                }
                Err(error) => {
                    self.queue.discard(intake);
                    self.observe(command, args, &mut intake.batch, context);
                    Err(error)
                }
            },
            _ => {
                match which {
                    TransactionCommand::Watch => self.watch(args, &mut intake.batch, context),
                    TransactionCommand::Unwatch => intake.end_watches(self.queue.take_watches()),
                    TransactionCommand::Discard => self.queue.discard(intake),
                    _ => self.queue.is_open = true,
                }
                Ok(())
            }
        };
        if let Err(error) = &outcome {
            count_failure(command, error.text(), context);
        }
        intake.batch.answer(self.session.protocol, |reply| match outcome {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(error.text()),
        });
    }

    fn watch(&mut self, args: Args, batch: &mut Batch, context: &Context) {
        let db = self.session.db;
        for name in args.rest(1).filter(|name| self.queue.watched.insert((db, (*name).into()))) {
            let watch =
                Watch::new(OwnedKey { db, name: name.into(), address: context.shared.engine.router.address(name) });
            batch.add_for_watch(&internal::BEGIN_WATCH, &watch);
            self.queue.watches.push(watch);
        }
    }

    /// The server may have changed since the commands were queued.
    fn check_queue(&self, intake: &Intake, context: &Context) -> Outcome {
        if self.queue.is_spoiled {
            return Err(Error::fixed("EXECABORT Transaction discarded because of previous errors."));
        }
        let check = |(command, args)| {
            self.authorize(command, args, context).and_then(|()| intake.admit_queued(command, args, context))
        };
        self.queue.requests().try_for_each(check).map_err(|error| abort_for(&error))
    }

    fn exec(&mut self, intake: &mut Intake, context: &mut Context) {
        let (mut commands, mut spans) = (mem::take(&mut self.queue.commands), mem::take(&mut self.queue.spans));
        let input = Bytes::from(mem::take(&mut self.queue.wire));
        let (input_index, watches) = (intake.batch.add_input(input.clone()), self.queue.take_watches());
        let needs_aftermath = |(command, ..): &(&Command, _, _)| match command.action {
            Action::Session(which) => {
                !watches.is_empty() && !matches!(which, SessionCommand::Ping | SessionCommand::Echo)
            }
            action => matches!(action, Action::Admin(_)),
        };
        let mut aftermath = (commands.iter().any(needs_aftermath)).then(|| Aftermath {
            session: self.session.clone(),
            requests: VecDeque::new(),
            replies: VecDeque::new(),
            _hold: (commands.iter())
                .any(|(command, ..)| matches!(command.action, Action::Admin(AdminCommand::ClientKill)))
                .then(|| context.shared.hold_replicas()),
        });
        self.queue.is_open = false;
        intake.batch.begin_transaction(commands.len(), self.session.protocol, watches);
        for (command, arg_spans, wire) in commands.drain(..) {
            let request = self.request(command, Args { input: &input, spans: &spans[arg_spans] }, input_index, wire);
            let admin = self.perform(&request, intake, context);
            if admin.is_some() {
                intake.batch.answer(request.protocol, |_| ());
            }
            if let Some(aftermath) = &mut aftermath {
                aftermath.requests.push_back(admin);
            }
        }
        intake.batch.end_transaction();
        if let Some(aftermath) = aftermath {
            (self.aftermath, self.state) = (Some(Box::new(aftermath)), State::Executing);
        }
        if commands.capacity() <= KEPT_COMMANDS_MAX && spans.capacity() <= 8 * KEPT_COMMANDS_MAX {
            spans.clear();
            (self.queue.commands, self.queue.spans) = (commands, spans);
        }
    }

    /// Takes the replies of the EXEC that the connection waits for. `carry_on` then sends them.
    pub(super) fn take_exec_replies(&mut self, replies: &mut Replies) {
        let mut aftermath = self.aftermath.take().expect("it waits for one");
        let mut head = Rope::default();
        let count = replies.write_head(&mut head);
        self.muting.take_next();
        let Some(count) = count else {
            (self.session, self.sender) = (aftermath.session, None);
            self.muting.covers_pause = self.session.reply_mode != ReplyMode::On;
            self.session.reply_mode.pass_request();
            return self.send_late_reply(head);
        };
        self.send_late_reply(head);
        aftermath.replies.resize_with(count, Rope::default);
        aftermath.replies.iter_mut().for_each(|reply| replies.write_next(reply));
        self.aftermath = Some(aftermath);
    }

    /// Goes on with an EXEC's replies up to its next admin command, and returns that.
    pub(super) fn next_in_aftermath(&mut self) -> Option<Box<AdminRequest>> {
        let mut aftermath = self.aftermath.take()?;
        while let Some((request, reply)) = aftermath.requests.pop_front().zip(aftermath.replies.pop_front()) {
            if request.is_some() {
                self.aftermath = Some(aftermath);
                return request;
            }
            self.send_late_reply(reply);
        }
        None
    }
}

/// Whether it runs at once even within a transaction.
#[inline]
pub fn is_never_queued(command: &Command) -> bool {
    match command.action {
        Action::Transaction(which) => which != TransactionCommand::Unwatch,
        Action::Session(which) => matches!(which, SessionCommand::Quit | SessionCommand::Reset),
        _ => false,
    }
}

pub fn check_queueable(command: &Command) -> Outcome {
    if command.flags.contains(Flag::NO_MULTI) {
        Err(Error::fixed("ERR Command not allowed inside a transaction"))
    } else {
        Ok(())
    }
}

pub fn abort_for(cause: &Error) -> Error {
    let text = cause.text();
    Error::new([b"EXECABORT Transaction discarded because of: ", text.strip_prefix(b"ERR ").unwrap_or(text)].concat())
}
