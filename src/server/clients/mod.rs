//! One core's connections: their requests become batches, and finished batches become replies.
//! Owned by that core.

mod accounting;
mod blocking;
mod connection;
mod debugging;
mod intake;
mod messages;
mod muting;
mod outbound;
mod pausing;
mod permissions;
mod replying;
mod report;
mod requests;
mod routing;
mod session;
mod stalls;
mod subscriber;
mod tracking;
mod transaction;

pub use connection::AdminRequest;
pub use messages::Message;
pub use outbound::Outbound;
pub use pausing::Pause;
pub use report::{ClientKind, ClientReport};
pub use session::Session;
pub use tracking::{Scope, Tracking};

use super::context::Context;
use crate::commands::scripts::Stall;
use crate::commands::{Waiter, Watch, internal};
use crate::engine::{Job, Work};
use crate::keyspace::{ShardId, UnixMillis};
use crate::replication::primary::Outlet;
use crate::resp::{Rope, Span};
use crate::runtime::{Completion, NetAddress, Socket};
use bytes::Bytes;
use connection::{Connection, State};
use intake::Intake;
use slab::Slab;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::warn;

/// With this many unanswered, a core reads no more requests, and TCP slows its clients down.
const BATCHES_IN_FLIGHT_MAX: usize = 4;
/// A batch takes no further request once it has this many ops.
const BATCH_OPS_MAX: usize = 4096;
/// About what the kernel spends on one receive and one send, which no shard can time.
const ROUND_TRIP_COST: Duration = Duration::from_micros(10);

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ConnectionId {
    pub core: ShardId,
    slot: u32,
    /// What CLIENT ID returns. It tells a slot's occupants apart.
    pub client: u64,
}

struct InFlight {
    job: Arc<Job>,
    /// Whose requests they were, and how many in a row.
    senders: Vec<(ConnectionId, usize)>,
}

/// What the shards must be told, with no request to tell it.
enum Chore {
    CancelWait(Arc<Waiter>),
    EndWatch(Arc<Watch>),
}

/// Ordinary clients, which replicas are not.
#[derive(Clone, Copy)]
pub struct ClientCounts {
    pub connected: usize,
    pub blocked: usize,
    pub watching: usize,
    pub input_bytes_max: usize,
    pub output_bytes_max: usize,
    pub buffer_bytes: usize,
}

#[derive(Default)]
pub struct Clients {
    connections: Slab<Connection>,
    /// Those with input to parse.
    readable: VecDeque<ConnectionId>,
    /// Those that may have output to send, or a step to take once all their replies are in.
    touched: Vec<ConnectionId>,
    in_flight: VecDeque<InFlight>,
    chores: Vec<Chore>,
    /// Of blocked connections, by deadline and client.
    timeouts: BTreeMap<(UnixMillis, u64), ConnectionId>,
    pause: Pause,
    paused: Vec<ConnectionId>,
    /// Readers with input that waits for the primary's stream.
    resting: Vec<ConnectionId>,
    /// Set while a script runs long.
    stall: Option<Rc<Stall>>,
    stall_version: u64,
    stalled: Vec<ConnectionId>,
    spans: Vec<Span>,
    last_batch_len: usize,
}

impl Clients {
    pub fn adopt(&mut self, client: u64, socket: Socket, peer: NetAddress, local: NetAddress, context: &mut Context) {
        let slot = self.connections.vacant_entry();
        let id = ConnectionId { core: context.shard.id, slot: slot.key() as u32, client };
        slot.insert(Connection::new(id, socket, peer, local, context)).receive(context);
    }

    pub fn has_work(&self, context: &Context) -> bool {
        self.can_submit()
            || !self.touched.is_empty()
            || self.index_of_next_done().is_some()
            || self.has_stall_changed(context)
    }

    pub fn handle_completion(&mut self, id: ConnectionId, completion: Completion, context: &mut Context) {
        let Some(connection) = find(&mut self.connections, id) else { return };
        match completion {
            Completion::Received(buffer, Ok(count @ 1..)) => {
                connection.handle_input(buffer, count, context);
                self.readable.push_back(id);
            }
            // It may only have shut its own half, and still wait for its replies.
            Completion::Received(_, Ok(0)) if connection.outlet.is_none() => {
                connection.state = State::Closing;
                self.touched.push(id);
            }
            Completion::HungUp => {
                connection.has_hung_up = true;
                self.touched.push(id);
            }
            Completion::Received(_, Err(error)) if error.kind() == std::io::ErrorKind::InvalidData => {
                warn!("Error accepting a client connection: {error} (addr={})", connection.peer);
                self.close(id, context);
            }
            Completion::Received(..) | Completion::Sent(Err(_)) => self.close(id, context),
            sent => {
                connection.handle_output(sent, context);
                self.touched.push(id);
            }
        }
    }

    /// Parses what has arrived into one batch, and takes its ticket.
    pub fn submit_requests(&mut self, context: &mut Context) {
        self.time_out_waits(context.unix_millis);
        if self.has_stall_changed(context) {
            self.update_stall(context);
        }
        let precedence = &context.shared.engine.precedence;
        let (is_charged, is_resting) = (precedence.is_stream_backed_up(), precedence.rest_end(context.now).is_some());
        if !is_resting {
            self.resting.drain(..).rev().for_each(|id| self.readable.push_front(id));
        }
        if !self.can_submit() {
            return;
        }
        let pause = self.pause.max(if is_resting { Pause::Readers } else { Pause::None });
        let mut intake = Intake::new(self.last_batch_len, pause, self.stall.clone(), context);
        // They may need a shard that a script has.
        for chore in self.chores.drain(..if self.stall.is_some() { 0 } else { self.chores.len() }) {
            match chore {
                Chore::CancelWait(waiter) => intake.batch.cancel_wait(&waiter),
                Chore::EndWatch(watch) => intake.batch.add_for_watch(&internal::END_WATCH, &watch),
            }
        }
        let mut senders = Vec::with_capacity(self.readable.len());
        let others_max = if self.stall.is_some() { 1 } else { BATCH_OPS_MAX };
        while let Some(id) = self.readable.pop_front_if(|_| intake.batch.len() < others_max) {
            let Some(connection) = find(&mut self.connections, id) else { continue };
            let (count, has_more) = connection.parse_requests(&mut intake, &mut self.spans, context);
            connection.unanswered += count;
            if count > 0 {
                senders.push((id, count))
            } else {
                self.touched.push(id)
            }
            match connection.state {
                State::Paused if pause == Pause::Readers => {
                    connection.state = State::Reading;
                    self.resting.push(id);
                }
                State::Paused => {
                    connection.watch_for_hang_up(context);
                    self.paused.push(id);
                }
                State::Stalled => self.stalled.push(id),
                _ => {}
            }
            if has_more {
                self.readable.push_back(id);
            }
        }
        self.chores.extend(intake.ended_watches.into_iter().map(Chore::EndWatch));
        self.last_batch_len = intake.batch.len().min(BATCH_OPS_MAX);
        if !intake.batch.is_empty() {
            if is_charged && !is_resting {
                context.shard.charge_readers(ROUND_TRIP_COST * senders.len() as u32);
            }
            let job = context.shard.submit(Work::Commands(intake.batch), context.unix_millis);
            self.in_flight.push_back(InFlight { job, senders });
        }
    }

    /// When `submit_requests` can take up the connections that rest.
    pub fn rest_end(&self, context: &Context, now: Instant) -> Option<Instant> {
        (!self.resting.is_empty()).then(|| context.shared.engine.precedence.rest_end(now).unwrap_or(now))
    }

    /// Ends a PSYNC. From here on the connection carries what `forward` gives it, and no replies.
    pub fn become_replica(&mut self, id: ConnectionId, outlet: Arc<Outlet>, context: &mut Context) {
        let Some(connection) = find(&mut self.connections, id) else { return report_lost_replica(id, context) };
        outlet.note_queued(connection.outbound.unsent_bytes() as u64);
        if context.config.repl_disable_tcp_nodelay {
            connection.socket.allow_delay();
        }
        connection.outlet = Some(outlet);
        self.answer(id, Rope::default(), context);
    }

    pub fn forward(&mut self, id: ConnectionId, pieces: Vec<Bytes>) {
        if let Some(connection) = find(&mut self.connections, id) {
            pieces.into_iter().for_each(|piece| connection.outbound.push(piece));
            self.touched.push(id);
        }
    }

    pub fn reports(&self, context: &Context) -> Vec<ClientReport> {
        self.connections.iter().map(|(_, connection)| connection.report(context.now)).collect()
    }

    pub fn counts(&self) -> ClientCounts {
        let count =
            |test: fn(&Connection) -> bool| self.connections.iter().filter(|(_, connection)| test(connection)).count();
        let ordinary = || self.connections.iter().filter(|(_, connection)| connection.outlet.is_none());
        let buffers =
            || ordinary().map(|(_, connection)| (connection.unparsed_bytes, connection.outbound.unsent_bytes()));
        ClientCounts {
            connected: count(|connection| connection.outlet.is_none()),
            blocked: count(Connection::is_blocked),
            watching: count(|connection| !connection.queue.watches.is_empty()),
            input_bytes_max: buffers().map(|(input, _)| input).max().unwrap_or(0),
            output_bytes_max: buffers().map(|(_, output)| output).max().unwrap_or(0),
            buffer_bytes: buffers().map(|(input, output)| input + output).sum(),
        }
    }

    /// Closes a paused connection once it has been sent the reply that it waits for.
    pub fn close_after_reply(&mut self, id: ConnectionId) {
        if let Some(connection) = find(&mut self.connections, id) {
            connection.is_killed = true;
        }
    }

    /// Closes a connection for a command of `caller`, which gets its reply first.
    pub fn kill(&mut self, id: ConnectionId, caller: ConnectionId, context: &mut Context) {
        if id == caller { self.close_after_reply(id) } else { self.close(id, context) }
    }

    pub fn find_id(&self, client: u64) -> Option<ConnectionId> {
        self.connections.iter().map(|(_, connection)| connection.id).find(|id| id.client == client)
    }

    pub fn close(&mut self, id: ConnectionId, context: &mut Context) {
        if find(&mut self.connections, id).is_none() {
            return;
        }
        let connection = self.connections.remove(id.slot as usize);
        if connection.outlet.is_some() {
            connection.socket.discard_on_close();
            report_lost_replica(id, context);
        }
        if let State::Blocked(blocked) = &connection.state {
            self.abandon_wait(blocked, id.client);
        }
        if connection.awaits_acks {
            context.shared.tell_control(move |control, context| control.forget_wait(id, context));
        }
        if connection.may_have_subscriptions {
            subscriber::report_lost_subscriber(id, context);
        }
        self.chores.extend(connection.queue.watches.into_iter().map(Chore::EndWatch));
        connection.socket.close();
        context.shared.release_connection(id.core);
    }

    /// Closes the connections whose time is up: idle, or over the soft output limit.
    pub fn enforce_limits(&mut self, context: &mut Context) {
        let over = self.connections.iter_mut().filter_map(|(_, connection)| {
            (connection.is_idle_too_long(context) || connection.is_over_output_limit(context)).then_some(connection.id)
        });
        for id in over.collect::<Vec<_>>() {
            self.close(id, context);
        }
    }

    fn can_submit(&self) -> bool {
        // A connection then has at most one batch of its own in flight.
        if self.stall.is_some() {
            return !self.readable.is_empty();
        }
        !(self.readable.is_empty() && self.chores.is_empty()) && self.in_flight.len() < BATCHES_IN_FLIGHT_MAX
    }
}

#[inline]
fn find(connections: &mut Slab<Connection>, id: ConnectionId) -> Option<&mut Connection> {
    connections.get_mut(id.slot as usize).filter(|connection| connection.id == id)
}

fn report_lost_replica(id: ConnectionId, context: &Context) {
    context.shared.tell_control(move |control, context| control.primary.handle_disconnect(id, context.now));
}
