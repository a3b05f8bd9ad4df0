//! Accepts connections and deals them out to the cores. Owned by the control core.

use super::context::{Context, Token};
use super::{StartError, failed_to};
use crate::acl::Users;
use crate::config::Config;
use crate::resp::printable;
use crate::runtime::files::path_of;
use crate::runtime::{Listener, NetAddress, Socket};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use tracing::warn;

const ACCEPTS_PER_TURN_MAX: usize = 64;
const PROTECTED_MODE_REFUSAL: &[u8] = b"-DENIED Redis is running in protected mode: it has no password, so it \
    serves the loopback interface only. Set one with requirepass, or set protected-mode to no.\r\n";

pub struct Listeners {
    sockets: Vec<Listener>,
    /// Those that the ring does not watch: at first all, later any whose accept failed.
    resting: Vec<usize>,
    pub unix_path: Option<PathBuf>,
    is_failing: bool,
}

impl Listeners {
    pub fn bind(config: &Config) -> Result<Self, StartError> {
        let sockets = bind_all(config)?;
        let unix_path = config.unixsocket_path();
        Ok(Self { resting: (0..sockets.len()).collect(), sockets, unix_path, is_failing: false })
    }

    pub fn resume(&mut self, context: &mut Context) {
        for index in self.resting.drain(..) {
            context.ring.await_connections(Token::Listener(index), &self.sockets[index]);
        }
    }

    pub fn stop(&self) {
        self.sockets.iter().for_each(Listener::stop);
    }

    pub fn accept(&mut self, index: usize, context: &mut Context) {
        let mut waiting = std::iter::from_fn(|| self.sockets[index].accept().transpose()).take(ACCEPTS_PER_TURN_MAX);
        let accepted = waiting.try_for_each(|socket| socket.map(|socket| admit(socket, &self.sockets[index], context)));
        let was_failing = std::mem::replace(&mut self.is_failing, accepted.is_err());
        match accepted {
            Ok(()) => context.ring.await_connections(Token::Listener(index), &self.sockets[index]),
            // Most likely out of descriptors, so trying again at once would spin.
            Err(error) => {
                self.resting.push(index);
                if !was_failing {
                    warn!("Accepting client connection: {error}");
                }
            }
        }
    }
}

/// One for each `bind` address, or none for port 0.
pub fn bind_port(port: u16, config: &Config) -> Result<Vec<Listener>, StartError> {
    let mut sockets = Vec::new();
    for name in config.bind.iter().filter(|_| port != 0) {
        let (name, is_optional) = name.strip_prefix('-').map_or((&name[..], false), |name| (name, true));
        let is_absent = |error: &io::Error| {
            matches!(error.raw_os_error(), Some(libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT))
        };
        match address_of(name, port).and_then(|address| Listener::bind(address, config.tcp_backlog)) {
            Ok(socket) => sockets.push(socket),
            Err(error) if is_optional && is_absent(&error) => {}
            Err(error) => {
                return Err(failed_to(format!("listen on {}:{}", printable(name.as_bytes()), port))(error));
            }
        }
    }
    Ok(sockets)
}

pub fn bind_all(config: &Config) -> Result<Vec<Listener>, StartError> {
    let mut sockets = bind_port(config.port, config)?;
    for mut listener in bind_port(config.tls.port, config)? {
        listener.is_for_tls = true;
        sockets.push(listener);
    }
    if sockets.is_empty() && (config.main_port() != 0 || config.unixsocket.is_empty()) {
        let what = if config.main_port() == 0 {
            "listen with 'port 0' and no 'unixsocket' or 'tls-port'"
        } else {
            "listen on any 'bind' address"
        };
        return Err(failed_to(what)(io::ErrorKind::AddrNotAvailable.into()));
    }
    let unix_path = (!config.unixsocket.is_empty()).then(|| path_of(&config.unixsocket));
    if let Some(path) = unix_path {
        let bound = Listener::bind_path(path, config.unixsocketperm, config.tcp_backlog);
        sockets.push(bound.map_err(failed_to(format!("listen on {path:?}")))?);
    }
    Ok(sockets)
}

fn address_of(name: &str, port: u16) -> io::Result<SocketAddr> {
    match name {
        "*" => Ok((IpAddr::from(Ipv4Addr::UNSPECIFIED), port).into()),
        "::*" => Ok((IpAddr::from(Ipv6Addr::UNSPECIFIED), port).into()),
        name => crate::runtime::blocking::resolve(name, port),
    }
}

fn admit(socket: Socket, listener: &Listener, context: &mut Context) {
    // These fail only if the client has gone already.
    let over_tcp = || socket.tune(context.config.tcp_keepalive).and_then(|()| socket.addresses());
    let Ok((peer, local)) = listener.unix_address.map_or_else(over_tcp, |address| Ok((address, address))) else {
        return;
    };
    if let Some(refusal) = refusal_for(peer, context.shared.connection_count(), &context.config, &context.users) {
        context.stats.connections_rejected += 1;
        return socket.refuse(refusal);
    }
    context.stats.connections_received += 1;
    let socket = socket.with_tls(listener.is_for_tls.then(|| context.config.tls.accept()));
    let (core, id) = context.shared.assign_connection();
    context.shared.tell_clients(core, move |clients, context| clients.adopt(id, socket, peer, local, context));
}

/// What to tell a new connection that is not let in.
pub fn refusal_for(peer: NetAddress, connection_count: usize, config: &Config, users: &Users) -> Option<&'static [u8]> {
    if config.protected_mode && !users.demands_login() && !peer.is_local() {
        return Some(PROTECTED_MODE_REFUSAL);
    }
    (connection_count >= config.maxclients).then_some(b"-ERR max number of clients reached\r\n")
}
