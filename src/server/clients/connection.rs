//! One client connection: its socket, buffers, state and limits.

use super::accounting::RunningAdmin;
use super::blocking::Blocked;
use super::debugging::Debugging;
use super::messages::HeldMessages;
use super::muting::Muting;
use super::outbound::{Outbound, SendKind};
use super::report::Activity;
use super::session::Session;
use super::transaction::{Aftermath, Queue};
use super::{ClientKind, ClientReport, ConnectionId};
use crate::commands::{AdminCommand, Command};
use crate::config::Policy;
use crate::engine::{Sender, Ticket};
use crate::keyspace::DbIndex;
use crate::replication::primary::{Greeting, Outlet};
use crate::resp::{InputBuffer, OwnedArgs, Protocol, RequestParser, Rope};
use crate::runtime::{Completion, NetAddress, Socket};
use crate::server::context::{Context, Token};
use bytes::BytesMut;
use std::mem;
use std::sync::Arc;
use std::time::Instant;
use tracing::warn;

/// A command for the control core, with what it must know of its sender.
pub struct AdminRequest {
    pub command: AdminCommand,
    pub declared: &'static Command,
    pub args: OwnedArgs,
    pub sender: ConnectionId,
    pub peer: NetAddress,
    pub db: DbIndex,
    pub protocol: Protocol,
    pub greeting: Greeting,
    pub last_write: Option<Ticket>,
    pub is_in_transaction: bool,
}

pub enum State {
    Reading,
    /// The admin command waits for the replies before it.
    AdminQueued(Box<AdminRequest>),
    AdminRunning(Box<RunningAdmin>),
    /// Its last request may have to wait for a key.
    Blocked(Box<Blocked>),
    /// Its last request is an EXEC with an `Aftermath`.
    Executing,
    /// Its next request waits for a pause to end.
    Paused,
    /// Its next request waits for a script.
    Stalled,
    /// It must read its replies before it gets more: it has not logged in, or has left too many unread.
    Draining,
    /// Its last request is a script that it steps through.
    Debugging(Debugging),
    /// It reads no more, and closes once its replies are out.
    Closing,
}

pub struct Connection {
    pub id: ConnectionId,
    pub socket: Socket,
    pub peer: NetAddress,
    local: NetAddress,
    pub state: State,
    pub session: Session,
    /// Empty while the ring reads into it.
    pub input: InputBuffer,
    pub parser: RequestParser,
    /// Requests in batches that are not done yet.
    pub unanswered: usize,
    pub outbound: Outbound,
    /// Set once it is a replica's.
    pub outlet: Option<Arc<Outlet>>,
    pub last_command: Option<&'static Command>,
    pub muting: Muting,
    pub queue: Queue,
    pub aftermath: Option<Box<Aftermath>>,
    pub held_messages: HeldMessages,
    /// What the shards know of it. `None` once that may be out of date.
    pub sender: Option<Arc<Sender>>,
    /// Or anything else that the control core must forget when it closes.
    pub may_have_subscriptions: bool,
    /// It closes instead of going on after its pause.
    pub is_killed: bool,
    /// The latest ticket that may hold a write of its own.
    pub last_write: Option<Ticket>,
    /// Its admin command is WAIT or WAITAOF.
    pub awaits_acks: bool,
    pub awaits_hang_up: bool,
    pub has_hung_up: bool,
    pub unparsed_bytes: usize,
    is_socket_drained: bool,
    opened_at: Instant,
    pub active_at: Instant,
    over_soft_limit_since: Option<Instant>,
}

impl Connection {
    pub fn new(id: ConnectionId, socket: Socket, peer: NetAddress, local: NetAddress, context: &Context) -> Self {
        Self {
            id,
            socket,
            peer,
            local,
            state: State::Reading,
            session: Session::new(&context.users),
            input: InputBuffer::default(),
            parser: RequestParser::default(),
            unanswered: 0,
            outbound: Outbound::default(),
            outlet: None,
            last_command: None,
            muting: Muting::default(),
            queue: Queue::default(),
            aftermath: None,
            held_messages: HeldMessages::default(),
            sender: None,
            may_have_subscriptions: false,
            is_killed: false,
            last_write: None,
            awaits_acks: false,
            awaits_hang_up: false,
            has_hung_up: false,
            unparsed_bytes: 0,
            is_socket_drained: false,
            opened_at: context.now,
            active_at: context.now,
            over_soft_limit_since: None,
        }
    }

    pub fn receive(&mut self, context: &mut Context) {
        self.unparsed_bytes = self.input.len();
        if self.session.login.is_owed {
            self.input.keep_small();
        }
        let buffer = self.input.lend(self.parser.wanted());
        context.ring.receive(Token::Client(self.id), &self.socket, buffer, self.is_socket_drained);
    }

    pub fn handle_input(&mut self, buffer: BytesMut, count: usize, context: &mut Context) {
        self.is_socket_drained = buffer.len() < buffer.capacity();
        self.input.restore(buffer, count);
        self.active_at = context.now;
        context.stats.input_bytes += count as u64;
    }

    pub fn handle_output(&mut self, completion: Completion, context: &mut Context) {
        context.stats.zero_copy_sends_copied +=
            u64::from(matches!(completion, Completion::Released { was_copied: true }));
        let Some((count, kind)) = self.outbound.handle(completion) else { return };
        let stats = &mut context.stats;
        stats.output_bytes += count as u64;
        let Some(outlet) = &self.outlet else { return self.active_at = context.now };
        stats.replication_output_bytes += count as u64;
        *if kind == SendKind::ZeroCopy { &mut stats.zero_copy_sends } else { &mut stats.plain_sends } += 1;
        if outlet.note_sent(count as u64) {
            context.shared.nudge_control();
        }
    }

    /// Sends what there is, and takes the step that waited for the last reply. False means: close it.
    pub fn advance(&mut self, context: &mut Context) -> bool {
        if self.is_over_output_limit(context) {
            return false;
        }
        if let Some(outlet) = &self.outlet {
            self.outbound.set_carries_snapshot(outlet.carries_snapshot(), &self.socket);
        }
        let policy = if self.outlet.is_some() { context.config.repl_zero_copy } else { Policy::No };
        self.outbound.flush(Token::Client(self.id), &self.socket, policy, context);
        match self.state {
            State::AdminQueued(ref request) if self.unanswered == 0 => {
                let running = State::AdminRunning(Box::new(RunningAdmin::begin(request)));
                if let State::AdminQueued(mut request) = mem::replace(&mut self.state, running) {
                    (request.last_write, request.is_in_transaction) = (self.last_write, self.aftermath.is_some());
                    self.awaits_acks = matches!(request.command, AdminCommand::Wait | AdminCommand::WaitAof);
                    if self.awaits_acks {
                        self.watch_for_hang_up(context);
                    }
                    context.shared.tell_control(|control, context| control.administer(*request, context));
                }
                true
            }
            State::AdminRunning(_) if self.awaits_acks => !self.has_hung_up,
            State::Paused | State::Stalled => !self.has_hung_up,
            State::Closing | State::Debugging(_) => {
                self.outlet.is_none() && (self.unanswered > 0 || self.outbound.unsent_bytes() > 0)
            }
            _ => true,
        }
    }

    /// Sends all or part of the reply that the connection is paused for.
    pub fn send_late_reply(&mut self, reply: Rope) {
        if !self.muting.covers_pause {
            reply.into_pieces(|piece| self.outbound.push(piece));
        }
    }

    #[inline]
    pub fn sender(&mut self) -> &Arc<Sender> {
        let session = &self.session;
        self.sender.get_or_insert_with(|| {
            Arc::new(Sender {
                client: self.id.client,
                peer: self.peer,
                name: session.labels.name.clone(),
                user: Some(Arc::clone(&session.login.user)),
                tracks_reads: session.tracking.as_ref().is_some_and(|tracking| tracking.covers_next_reads()),
                is_discreet: session.is_discreet,
                console: if let State::Debugging(Debugging(console)) = &self.state {
                    Some(Arc::clone(console))
                } else {
                    None
                },
            })
        })
    }

    #[inline]
    pub fn is_drained(&self) -> bool {
        matches!(self.state, State::Draining) && self.unanswered == 0 && self.outbound.unsent_bytes() == 0
    }

    pub fn is_blocked(&self) -> bool {
        self.is_waiting() || self.awaits_acks || matches!(self.state, State::Paused)
    }

    pub fn is_idle_too_long(&self, context: &Context) -> bool {
        let is_waiting_for_client = matches!(self.state, State::Reading | State::Draining | State::Closing)
            && self.unanswered == 0
            && !(self.session.is_subscriber() || self.session.is_monitor);
        let timeout = context.config.timeout;
        !timeout.is_zero() && self.outlet.is_none() && is_waiting_for_client && context.now - self.active_at > timeout
    }

    /// A replica's limit is the control core's business, which holds most of its output.
    #[inline]
    pub fn is_over_output_limit(&mut self, context: &mut Context) -> bool {
        let (limits, unsent) = (&context.config.output_limits, self.outbound.unsent_bytes() + self.held_messages.len());
        let limit = if self.session.is_subscriber() || self.session.is_monitor { limits.pubsub } else { limits.normal };
        let is_over =
            self.outlet.is_none() && limit.is_exceeded(unsent as u64, &mut self.over_soft_limit_since, context.now);
        if is_over {
            context.stats.closed_for_output += 1;
            warn!("Client {} closed for overcoming of output buffer limits.", self.report(context.now));
        }
        is_over
    }

    pub fn report(&self, now: Instant) -> ClientReport {
        ClientReport {
            connection: Some(self.id),
            client: self.id.client,
            kind: match self.outlet {
                Some(_) => ClientKind::Replica,
                None if self.session.is_subscriber() => ClientKind::Subscriber,
                None => ClientKind::Normal,
            },
            activity: Activity::of(self),
            peer: self.peer,
            local: self.local,
            descriptor: self.socket.descriptor(),
            age_seconds: (now - self.opened_at).as_secs(),
            idle_seconds: (now - self.active_at).as_secs(),
            db: self.session.db,
            input_bytes: self.unparsed_bytes,
            output_bytes: self.outbound.unsent_bytes(),
            last_command: self.last_command.map_or("NULL", |command| command.name),
            protocol: self.session.protocol,
            labels: self.session.labels.clone(),
        }
    }
}
