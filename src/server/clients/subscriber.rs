//! A connection's side of pub/sub. The subscriptions themselves are the control core's.

use super::connection::Connection;
use super::{Clients, ConnectionId, find};
use crate::commands::{Action, AdminCommand, Command, Error, Outcome, SessionCommand};
use crate::resp::{Protocol, Rope, Sink};
use crate::server::context::Context;
use bytes::Bytes;

/// How many of each kind, in the order of `Channels`.
pub type SubscriptionCounts = [usize; 3];

impl Clients {
    /// Each message lacks its first byte, which depends on the protocol.
    pub fn deliver(&mut self, messages: Vec<(ConnectionId, Bytes)>) {
        for (id, message) in messages {
            let connection = find(&mut self.connections, id).filter(|connection| connection.session.is_subscriber());
            let Some(connection) = connection else { continue };
            let opening = if connection.session.protocol == Protocol::Resp2 { b"*" } else { b">" };
            // A request's reply comes before the messages that it causes.
            let out =
                if connection.owes_replies() { &mut connection.held_messages } else { connection.outbound.buffer(4) };
            out.put(opening);
            out.put_part_of(&message, &message);
            if self.touched.last() != Some(&id) {
                self.touched.push(id);
            }
        }
    }

    /// Ends a command that changed the connection's subscriptions.
    pub fn answer_subscriber(&mut self, id: ConnectionId, counts: SubscriptionCounts, reply: Rope, context: &Context) {
        let Some(connection) = find(&mut self.connections, id) else { return report_lost_subscriber(id, context) };
        connection.session.subscriptions = counts;
        // These are messages rather than replies, so CLIENT REPLY does not mute them.
        connection.outbound.push_all(reply);
        self.answer(id, Rope::default());
    }
}

impl Connection {
    /// In RESP2 a reply could be taken for a message.
    pub(super) fn check_subscriber_may_run(&self, command: &Command) -> Outcome {
        let is_allowed = matches!(
            command.action,
            Action::Admin(AdminCommand::Subscribe(_) | AdminCommand::Unsubscribe(_))
                | Action::Session(SessionCommand::Ping | SessionCommand::Quit | SessionCommand::Reset)
        );
        if is_allowed || self.session.protocol == Protocol::Resp3 {
            return Ok(());
        }
        let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
        Err(Error::new(format!("ERR Can't execute '{}': only {allowed} are allowed in this context", command.name)))
    }

    pub(super) fn release_messages(&mut self) {
        if !self.held_messages.is_empty() && self.aftermath.is_none() {
            self.outbound.push_all(std::mem::take(&mut self.held_messages));
        }
    }

    fn owes_replies(&self) -> bool {
        self.unanswered > 0 || self.aftermath.is_some()
    }
}

pub(super) fn report_lost_subscriber(id: ConnectionId, context: &Context) {
    context.shared.tell_control(move |control, context| control.broker.forget(id, context));
}
