//! Gives connections the replies of finished batches and admin commands.

use super::connection::State;
use super::{Clients, ConnectionId, InFlight, find};
use crate::commands::Error;
use crate::engine::{Replies, Ticket, Work};
use crate::resp::{Reply, Rope};
use crate::server::context::Context;

impl Clients {
    /// Hands out the replies of finished batches, and starts the sends.
    pub fn send_replies(&mut self, context: &mut Context) {
        while let Some(InFlight { job, senders }) =
            self.index_of_next_done().and_then(|index| self.in_flight.remove(index))
        {
            if !self.stalled.is_empty() {
                self.retry_stalled();
            }
            let Work::Commands(batch) = &job.work else { unreachable!("clients submit only commands") };
            let mut replies = batch.replies();
            for (id, count) in senders {
                match job.aof_error() {
                    None => self.take_replies(id, count, job.writing_ticket(), &mut replies),
                    Some(os_error) => self.withhold_replies(id, count, &Error::cannot_append(os_error), context),
                }
            }
        }
        let mut index = 0;
        while let Some(&id) = self.touched.get(index) {
            self.settle_wait(id, context);
            match find(&mut self.connections, id)
                .map(|connection| (connection.advance(context), connection.is_drained()))
            {
                Some((false, _)) => self.close(id, context),
                Some((true, true)) => self.carry_on(id),
                _ => {}
            }
            index += 1;
        }
        self.touched.clear();
    }

    #[inline]
    fn take_replies(&mut self, id: ConnectionId, count: usize, writing_ticket: Option<Ticket>, replies: &mut Replies) {
        let Some(connection) = find(&mut self.connections, id) else {
            return (0..count).for_each(|_| replies.write_next(&mut Rope::default()));
        };
        connection.unanswered -= count;
        connection.last_write = writing_ticket.or(connection.last_write);
        let ends_with_exec = connection.unanswered == 0 && matches!(connection.state, State::Executing);
        let (out, ordinary) = (connection.outbound.buffer(count), usize::from(ends_with_exec)..count);
        if connection.muting.is_idle() {
            ordinary.for_each(|_| replies.write_next(out));
        } else {
            let mut discarded = Rope::default();
            ordinary.for_each(|_| replies.write_next(if connection.muting.take_next() { &mut discarded } else { out }));
        }
        if ends_with_exec {
            connection.take_exec_replies(replies);
        }
        connection.release_messages(count);
        if ends_with_exec {
            self.carry_on(id);
        }
        self.touched.push(id);
    }

    /// For requests that have run, and whose batch's writes a crash would undo.
    #[cold]
    fn withhold_replies(&mut self, id: ConnectionId, count: usize, error: &Error, context: &mut Context) {
        let Some(connection) = find(&mut self.connections, id) else { return };
        if matches!(connection.state, State::Blocked(_) | State::Executing) {
            return self.close(id, context);
        }
        connection.unanswered -= count;
        for _ in (0..count).filter(|_| !connection.muting.take_next()) {
            Reply::new(connection.outbound.buffer(count), connection.session.protocol).error(error.text());
        }
        connection.release_messages(count);
        self.touched.push(id);
    }

    /// Ends an admin command with its reply.
    pub fn answer(&mut self, id: ConnectionId, reply: Rope, context: &mut Context) {
        if let Some(connection) = find(&mut self.connections, id) {
            if let State::AdminRunning(errand) = &connection.state {
                connection.end_errand(errand, &reply, context);
            }
            connection.awaits_acks = false;
            connection.send_late_reply(reply);
            self.touched.push(id);
            self.carry_on(id);
        }
    }

    /// Lets a paused connection go on: with the rest of its EXEC, or else with its later requests.
    pub(super) fn carry_on(&mut self, id: ConnectionId) {
        let Some(connection) = find(&mut self.connections, id) else { return };
        connection.state = match connection.next_in_aftermath() {
            Some(request) => State::AdminQueued(request),
            None if connection.is_killed => State::Closing,
            None => {
                connection.muting.covers_pause = false;
                self.readable.push_back(id);
                State::Reading
            }
        };
        connection.release_messages(0);
    }
}
