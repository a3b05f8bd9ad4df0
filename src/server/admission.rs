//! Decides which new connections are let in, and deals them out to the cores.

use super::context::Context;
use super::listeners::Arrival;
use crate::acl::Users;
use crate::config::Config;
use crate::runtime::Socket;

const PROTECTED_MODE_REFUSAL: &[u8] = b"-DENIED Redis is running in protected mode: it has no password, so it \
    serves the loopback interface only. Set one with requirepass, or set protected-mode to no.\r\n";

impl Arrival {
    /// The socket to serve it on, or `None` if it has been told why not.
    pub fn let_in(self, connection_count: usize, config: &Config, users: &Users) -> Option<Socket> {
        if config.protected_mode && !users.demands_login() && !self.peer.is_local() {
            self.socket.refuse(PROTECTED_MODE_REFUSAL);
        } else if connection_count >= config.maxclients {
            self.socket.refuse(b"-ERR max number of clients reached\r\n");
        } else {
            return Some(self.socket.with_tls(self.is_for_tls.then(|| config.tls.accept())));
        }
        None
    }
}

pub fn admit(arrival: Arrival, context: &mut Context) {
    let Arrival { peer, local, .. } = arrival;
    let Some(socket) = arrival.let_in(context.shared.connection_count(), &context.config, &context.users) else {
        return context.stats.connections_rejected += 1;
    };
    context.stats.connections_received += 1;
    let (core, id) = context.shared.assign_connection();
    context.shared.tell_clients(core, move |clients, context| clients.adopt(id, socket, peer, local, context));
}
