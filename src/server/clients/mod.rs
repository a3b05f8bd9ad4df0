//! One core's connections: their requests become batches, and finished batches become replies.
//! Owned by that core.

mod command_info;
mod connection;
mod outbound;
mod report;
mod requests;
mod session;

pub use connection::AdminRequest;
pub use outbound::Outbound;
pub use report::{ClientKind, ClientReport};

use super::context::Context;
use crate::engine::{Batch, Job, Source, Work};
use crate::keyspace::ShardId;
use crate::replication::primary::Outlet;
use crate::resp::{Rope, Span};
use crate::runtime::{Completion, Socket};
use bytes::Bytes;
use connection::{Connection, State};
use slab::Slab;
use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

/// With this many unanswered, a core reads no more requests, and TCP slows its clients down.
const BATCHES_IN_FLIGHT_MAX: usize = 4;
/// A batch takes no further request once it has this many ops.
const BATCH_OPS_MAX: usize = 4096;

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

#[derive(Default)]
pub struct Clients {
    connections: Slab<Connection>,
    /// Those with input to parse.
    readable: VecDeque<ConnectionId>,
    /// Those that may have output to send, or a step to take once all their replies are in.
    touched: Vec<ConnectionId>,
    in_flight: VecDeque<InFlight>,
    spans: Vec<Span>,
    last_batch_len: usize,
}

impl Clients {
    pub fn adopt(&mut self, client: u64, socket: Socket, peer: SocketAddr, local: SocketAddr, context: &mut Context) {
        let slot = self.connections.vacant_entry();
        let id = ConnectionId { core: context.shard.id, slot: slot.key() as u32, client };
        slot.insert(Connection::new(id, socket, peer, local, context)).receive(context);
    }

    pub fn has_work(&self) -> bool {
        self.can_submit() || self.in_flight.front().is_some_and(|oldest| oldest.job.is_done())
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
            Completion::Received(..) | Completion::Sent(Err(_)) => self.close(id, context),
            sent => {
                connection.handle_output(sent, context);
                self.touched.push(id);
            }
        }
    }

    /// Parses what has arrived into one batch, and takes its ticket.
    pub fn submit_requests(&mut self, context: &mut Context) {
        if !self.can_submit() {
            return;
        }
        let router = &context.shared.engine.router;
        let mut batch = Batch::new(Source::Clients, router, context.config.proto_max_bulk_len, self.last_batch_len);
        let mut senders = Vec::with_capacity(self.readable.len());
        while let Some(id) = self.readable.pop_front_if(|_| batch.len() < BATCH_OPS_MAX) {
            let Some(connection) = find(&mut self.connections, id) else { continue };
            let (count, has_more) = connection.parse_requests(&mut batch, &mut self.spans, context);
            connection.unanswered += count;
            if count > 0 {
                senders.push((id, count))
            } else {
                self.touched.push(id)
            }
            if has_more {
                self.readable.push_back(id);
            }
        }
        self.last_batch_len = batch.len().min(BATCH_OPS_MAX);
        if !senders.is_empty() {
            let job = context.shard.submit(Work::Commands(batch), context.unix_millis);
            self.in_flight.push_back(InFlight { job, senders });
        }
    }

    /// Hands out the replies of finished batches, and starts the sends.
    pub fn send_replies(&mut self, context: &mut Context) {
        while let Some(InFlight { job, senders }) = self.in_flight.pop_front_if(|oldest| oldest.job.is_done()) {
            let Work::Commands(batch) = &job.work else { unreachable!("clients submit only commands") };
            let (mut replies, mut discarded) = (batch.replies(), Rope::default());
            for (id, count) in senders {
                let out = find(&mut self.connections, id).map_or(&mut discarded, |connection| {
                    connection.unanswered -= count;
                    connection.outbound.buffer(count)
                });
                (0..count).for_each(|_| replies.write_next(out));
                self.touched.push(id);
            }
        }
        for index in 0..self.touched.len() {
            let id = self.touched[index];
            if find(&mut self.connections, id).is_some_and(|connection| !connection.advance(context)) {
                self.close(id, context);
            }
        }
        self.touched.clear();
    }

    /// Ends an admin command with its reply, and lets the connection's later requests run.
    pub fn answer(&mut self, id: ConnectionId, reply: Rope) {
        if let Some(connection) = find(&mut self.connections, id) {
            reply.into_pieces(|piece| connection.outbound.push(piece));
            self.touched.push(id);
            if matches!(connection.state, State::AdminRunningLast) {
                connection.state = State::Closing;
            } else {
                connection.state = State::Reading;
                self.readable.push_back(id);
            }
        }
    }

    /// Ends a PSYNC. From here on the connection carries what `forward` gives it, and no replies.
    pub fn become_replica(&mut self, id: ConnectionId, outlet: Arc<Outlet>, context: &mut Context) {
        let Some(connection) = find(&mut self.connections, id) else { return report_lost_replica(id, context) };
        outlet.note_queued(connection.outbound.unsent_bytes() as u64);
        connection.outlet = Some(outlet);
        self.answer(id, Rope::default());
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

    /// Ordinary clients, which replicas are not.
    pub fn count(&self) -> usize {
        self.connections.iter().filter(|(_, connection)| connection.outlet.is_none()).count()
    }

    /// Closes the connection once it has been sent the reply to its running admin command.
    pub fn close_after_reply(&mut self, id: ConnectionId) {
        if let Some(connection) = find(&mut self.connections, id) {
            connection.state = State::AdminRunningLast;
        }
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
        !self.readable.is_empty() && self.in_flight.len() < BATCHES_IN_FLIGHT_MAX
    }
}

#[inline]
fn find(connections: &mut Slab<Connection>, id: ConnectionId) -> Option<&mut Connection> {
    connections.get_mut(id.slot as usize).filter(|connection| connection.id == id)
}

fn report_lost_replica(id: ConnectionId, context: &Context) {
    context.shared.tell_control(move |control, _| control.primary.handle_disconnect(id));
}
