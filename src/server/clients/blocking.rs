//! Connections whose last request may be waiting for a key: their timeouts, and their going on.
//!
//! A wait is ended only by the shards, in ticket order, so an element is never both taken and missed.

use super::connection::{Connection, State};
use super::{Chore, Clients, ConnectionId, find};
use crate::commands::{Answer, Error, Waiter};
use crate::engine::{Batch, Entanglement, Hold, Request, Ticket};
use crate::keyspace::UnixMillis;
use crate::resp::Reply;
use crate::server::context::Context;
use std::sync::Arc;

/// Another client's ticket serves it, so under the AOF its answer needs a wait of its own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Durability {
    Unknown,
    Awaited,
    Reached,
}

pub struct Blocked {
    pub waiter: Arc<Waiter>,
    /// Set once the shards have been asked to end the wait: the error to reply with, unless it timed out.
    ending: Option<Option<Error>>,
    durability: Durability,
    _entanglement: Option<Entanglement>,
}

impl Connection {
    /// Adds a blocking command's request and pauses the connection. False if this one cannot block.
    pub(super) fn begin_wait(&mut self, request: &Request, batch: &mut Batch, context: &Context) -> bool {
        let (id, shared, engine) = (self.id, Arc::clone(&context.shared), &context.shared.engine);
        let on_answer = move || shared.tell_clients(id.core, move |clients, _| clients.touched.push(id));
        let setting = (request.db, request.protocol);
        let Some(waiter) = Waiter::new(request.command, request.args, setting, &engine.router, on_answer) else {
            return false;
        };
        let entanglement = engine.entanglements.enter(&waiter);
        engine.entanglements.apply_to(batch);
        batch.add_waiter(request, &waiter);
        self.state = State::Blocked(Box::new(Blocked {
            waiter,
            ending: None,
            durability: Durability::Unknown,
            _entanglement: entanglement,
        }));
        true
    }

    pub(super) fn is_waiting(&self) -> bool {
        matches!(&self.state, State::Blocked(blocked) if blocked.waiter.is_waiting())
    }
}

impl Clients {
    /// Once a blocked connection's batch is done: lets it go on if it has its answer, and else minds its wait.
    pub(super) fn settle_wait(&mut self, id: ConnectionId, context: &mut Context) {
        let Some(connection) = find(&mut self.connections, id).filter(|connection| connection.unanswered == 0) else {
            return;
        };
        let State::Blocked(blocked) = &mut connection.state else { return };
        let is_over = blocked.waiter.wait().is_some() && !blocked.waiter.is_waiting();
        if is_over && context.shard.mode.hold != Hold::None && blocked.durability != Durability::Reached {
            if std::mem::replace(&mut blocked.durability, Durability::Awaited) == Durability::Unknown {
                context.shared.tell_control(move |control, context| control.release_when_durable(id, context));
            }
            return;
        }
        let State::Blocked(blocked) = &connection.state else { return };
        if let Some(wait) = blocked.waiter.wait() {
            let timeout = wait.deadline.map(|deadline| (deadline, id.client));
            match is_over.then(|| blocked.waiter.take_answer()).flatten() {
                Some(Answer::Reply(reply)) => {
                    connection.last_write = Some(Ticket(u64::MAX));
                    connection.send_late_reply(reply);
                }
                Some(Answer::Cancelled) if connection.has_hung_up => connection.is_killed = true,
                Some(Answer::Cancelled) if connection.muting.covers_pause => {}
                Some(Answer::Cancelled) => {
                    let mut reply = Reply::new(connection.outbound.buffer(1), blocked.waiter.protocol);
                    match blocked.ending.as_ref().and_then(Option::as_ref) {
                        Some(error) => {
                            let counts = context.command_stats.of(blocked.waiter.command);
                            *if error.text().starts_with(b"NOPERM") {
                                &mut counts.turned_back
                            } else {
                                &mut counts.failed
                            } += 1;
                            context.command_stats.count_error(error.text());
                            reply.error(error.text());
                        }
                        None => reply.null_array(),
                    }
                }
                None if connection.has_hung_up => {
                    self.end_wait(id, None);
                    return;
                }
                None => {
                    self.timeouts.extend(timeout.filter(|_| blocked.ending.is_none()).map(|timeout| (timeout, id)));
                    return connection.watch_for_hang_up(context);
                }
            }
            timeout.and_then(|timeout| self.timeouts.remove(&timeout));
            connection.active_at = context.now;
        }
        self.carry_on(id);
    }

    /// What served the connection is in the AOF, or with an error cannot be.
    pub fn release_answer(&mut self, id: ConnectionId, is_saved: bool, context: &mut Context) {
        match find(&mut self.connections, id) {
            Some(Connection { state: State::Blocked(blocked), .. }) if is_saved => {
                blocked.durability = Durability::Reached;
                self.touched.push(id);
            }
            _ => self.close(id, context),
        }
    }

    pub fn next_timeout(&self) -> Option<UnixMillis> {
        self.timeouts.first_key_value().map(|((deadline, _), _)| deadline.saturating_add(1))
    }

    pub(super) fn time_out_waits(&mut self, now: UnixMillis) {
        while let Some(due) = self.timeouts.first_entry().filter(|first| first.key().0 < now) {
            let id = due.remove();
            self.end_wait(id, None);
        }
    }

    /// CLIENT UNBLOCK. Returns whether that client is here, and was waiting.
    pub fn unblock(&mut self, client: u64, error: Option<Error>) -> bool {
        self.find_id(client).is_some_and(|id| self.end_wait(id, error))
    }

    /// A replica's keys are the primary's to take, so those who wait must look for the new primary.
    pub fn unblock_all(&mut self) {
        for id in self.connections.iter().map(|(_, connection)| connection.id).collect::<Vec<_>>() {
            if self.end_wait(id, Some(Error::ROLE_CHANGED)) {
                self.close_after_reply(id);
            }
        }
    }

    /// For a connection that is gone, and whose request may not even have run yet.
    pub(super) fn abandon_wait(&mut self, blocked: &Blocked, client: u64) {
        blocked.waiter.abandon();
        self.chores.push(Chore::CancelWait(Arc::clone(&blocked.waiter)));
        blocked.waiter.wait().and_then(|wait| self.timeouts.remove(&(wait.deadline?, client)));
    }

    pub(super) fn end_wait(&mut self, id: ConnectionId, error: Option<Error>) -> bool {
        let Some(Connection { state: State::Blocked(blocked), .. }) = find(&mut self.connections, id) else {
            return false;
        };
        let can_end = blocked.waiter.is_waiting() && blocked.ending.is_none();
        if can_end {
            blocked.ending = Some(error);
            blocked.waiter.abandon();
            self.chores.push(Chore::CancelWait(Arc::clone(&blocked.waiter)));
        }
        can_end
    }
}
