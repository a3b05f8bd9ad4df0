//! A connection's side of pub/sub. The subscriptions themselves are the control core's.

use super::connection::Connection;
use super::session::Session;
use super::{Clients, ConnectionId, find};
use crate::commands::{Action, AdminCommand, Command, Error, Outcome, SessionCommand};
use crate::resp::{Protocol, Reply, Rope};
use crate::server::context::Context;

/// How many of each kind, in the order of `Channels`.
pub type SubscriptionCounts = [usize; 3];

impl Clients {
    /// Ends a command that changed the connection's subscriptions.
    pub fn answer_subscriber(
        &mut self,
        id: ConnectionId,
        counts: SubscriptionCounts,
        reply: Rope,
        context: &mut Context,
    ) {
        let Some(connection) = find(&mut self.connections, id) else { return report_lost_subscriber(id, context) };
        connection.session.subscriptions = counts;
        // These are messages rather than replies, so CLIENT REPLY does not mute them.
        connection.outbound.push_all(reply);
        self.answer(id, Rope::default(), context);
    }

    /// Ends, with OK, another command that has changed what the connection is sent.
    pub fn answer_listener(&mut self, id: ConnectionId, change: impl FnOnce(&mut Session), context: &mut Context) {
        let Some(connection) = find(&mut self.connections, id) else { return report_lost_subscriber(id, context) };
        change(&mut connection.session);
        connection.sender = None;
        let mut reply = Rope::default();
        Reply::new(&mut reply, Protocol::Resp2).ok();
        self.answer(id, reply, context);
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
}

pub(super) fn report_lost_subscriber(id: ConnectionId, context: &Context) {
    context.shared.tell_control(move |control, context| control.forget_listener(id, context));
}
