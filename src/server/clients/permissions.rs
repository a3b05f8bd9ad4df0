//! Holds connections to their users' rules: as each command is parsed, and when the rules change.

use super::connection::{Connection, State};
use super::{Clients, ConnectionId};
use crate::acl::{Attempt, Denial, Place, User};
use crate::commands::{Command, Error, Flag, Outcome};
use crate::resp::Args;
use crate::server::context::Context;
use std::sync::Arc;

impl Connection {
    pub(super) fn authorize(&self, command: &'static Command, args: Args, context: &Context) -> Outcome {
        let login = &self.session.login;
        if login.is_owed && !command.flags.contains(Flag::NO_AUTH) {
            return Err(Error::fixed("NOAUTH Authentication required."));
        }
        let Some(denial) = login.is_restricted.then(|| login.user.check(command, args).err()).flatten() else {
            return Ok(());
        };
        self.log_denial(Attempt::denied(denial, &login.user.name, command, self.place()), context);
        let code = if let Denial::Pattern(_) = denial { "ERR " } else { "NOPERM " };
        Err(Error::new([code.as_bytes(), &denial.explain(&login.user.name, command, false)].concat()))
    }

    pub(super) fn log_failed_login(&mut self, command: &Command, context: &Context) {
        if let Some(user) = self.session.login.failed_as.take() {
            self.log_denial(Attempt::to_log_in(&user, command, self.place()), context);
        }
    }

    fn log_denial(&self, attempt: Attempt, context: &Context) {
        let (client, len_max) = (self.report(context.now).to_string(), context.config.tuning.acllog_max_len);
        context.shared.engine.denials.add(attempt, client, context.unix_millis, len_max);
    }

    fn place(&self) -> Place {
        if self.queue.is_open { Place::Transaction } else { Place::TopLevel }
    }

    /// Of the request that it has been let in for, and that is still to run.
    fn reauthorize(&self, context: &Context) -> Outcome {
        match &self.state {
            State::Blocked(blocked) => {
                let wait = blocked.waiter.wait();
                wait.map_or(Ok(()), |wait| self.authorize(blocked.waiter.command, wait.args.args(), context))
            }
            State::AdminQueued(request) => self.authorize(request.declared, request.args.args(), context),
            _ => Ok(()),
        }
    }
}

impl Clients {
    /// Closes the connections whose user is gone; `caller` gets its reply first. Returns those whose
    /// subscriptions may no longer be allowed.
    pub fn adopt_users(&mut self, caller: ConnectionId, context: &mut Context) -> Vec<(ConnectionId, Arc<User>)> {
        let (mut subscribers, mut orphans, mut denied) = (Vec::new(), Vec::new(), Vec::new());
        for (_, connection) in &mut self.connections {
            connection.aftermath.iter_mut().for_each(|aftermath| _ = aftermath.session.login.refresh(&context.users));
            let (id, login) = (connection.id, &mut connection.session.login);
            let before = Arc::clone(&login.user);
            if !login.refresh(&context.users) {
                orphans.push(id);
            } else if !Arc::ptr_eq(&before, &login.user) {
                subscribers.extend(connection.may_have_subscriptions.then(|| (id, Arc::clone(&login.user))));
                connection.sender = None;
                match (connection.reauthorize(context), &connection.state) {
                    (Ok(()), _) => {}
                    (Err(error), State::Blocked(_)) => denied.push((id, error)),
                    (Err(_), _) => orphans.push(id),
                }
            }
        }
        denied.into_iter().for_each(|(id, error)| _ = self.end_wait(id, Some(error)));
        orphans.into_iter().for_each(|id| self.kill(id, caller, context));
        subscribers
    }
}
