//! Holds requests back, unread, while the server is paused.

use super::connection::{Connection, State};
use super::{Clients, ConnectionId, find};
use crate::commands::{Action, Command, Flag, TransactionCommand};
use crate::resp::Args;
use crate::server::context::{Context, Token};

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pause {
    #[default]
    None,
    /// Whatever needs the keys, for the moment that the primary's stream goes first.
    Readers,
    /// Whatever could add to the replication stream.
    Writes,
    All,
}

impl Clients {
    /// Those that were held back look again, in the order they came.
    pub fn set_pause(&mut self, pause: Pause) {
        self.pause = pause;
        let held = std::mem::take(&mut self.paused);
        self.resume(held);
    }

    pub(super) fn resume(&mut self, held: Vec<ConnectionId>) {
        for id in held {
            if let Some(connection) = find(&mut self.connections, id) {
                connection.state = State::Reading;
                self.readable.push_back(id);
            }
        }
    }
}

impl Connection {
    #[cold]
    pub(super) fn is_held_by(&self, pause: Pause, command: &Command, args: Args, context: &Context) -> bool {
        let is_exec = matches!(command.action, Action::Transaction(TransactionCommand::Exec));
        if pause == Pause::Readers {
            return is_exec || matches!(command.action, Action::Data(..));
        }
        self.outlet.is_none()
            && (pause == Pause::All
                || may_replicate(command, args, context)
                || (is_exec && self.queue.requests().any(|(command, args)| may_replicate(command, args, context))))
    }

    /// For a connection that has no receive in flight that would tell.
    pub(super) fn watch_for_hang_up(&mut self, context: &mut Context) {
        if !std::mem::replace(&mut self.awaits_hang_up, true) {
            context.ring.await_hang_up(Token::Client(self.id), &self.socket);
        }
    }
}

fn may_replicate(command: &Command, args: Args, context: &Context) -> bool {
    let is_harmless = || {
        command.name.starts_with("script|")
            || context.shared.engine.scripts.demands(command, args).is_some_and(|demands| demands.is_read_only())
    };
    command.flags.contains(Flag::WRITE)
        || (command.flags.contains(Flag::MAY_REPLICATE) && !is_harmless())
        || matches!(command.action, Action::Publish(_))
}
