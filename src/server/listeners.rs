//! Listening sockets, and accepting from them.

use super::{StartError, failed_to};
use crate::config::Config;
use crate::resp::printable;
use crate::runtime::files::path_of;
use crate::runtime::{Listener, NetAddress, Ring, Socket};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use tracing::warn;

const ACCEPTS_PER_TURN_MAX: usize = 64;

pub struct Listeners {
    sockets: Vec<Listener>,
    /// Those that the ring does not watch: at first all, later any whose accept failed.
    resting: Vec<usize>,
    pub unix_path: Option<PathBuf>,
    is_failing: bool,
}

/// A connection that has just been accepted.
pub struct Arrival {
    pub socket: Socket,
    pub peer: NetAddress,
    pub local: NetAddress,
    pub is_for_tls: bool,
}

impl Listeners {
    pub fn for_clients(config: &Config) -> Result<Self, StartError> {
        Ok(Self { unix_path: config.unixsocket_path(), ..Self::over(bind_all(config)?) })
    }

    pub fn on_port(port: u16, config: &Config) -> Result<Self, StartError> {
        bind_port(port, config).map(Self::over)
    }

    fn over(sockets: Vec<Listener>) -> Self {
        Self { resting: (0..sockets.len()).collect(), sockets, unix_path: None, is_failing: false }
    }

    /// Call to begin, and on each tick. `token` gets the index that `accept` takes.
    pub fn resume<T: Copy>(&mut self, ring: &mut Ring<T>, token: fn(usize) -> T) {
        for index in self.resting.drain(..) {
            ring.await_connections(token(index), &self.sockets[index]);
        }
    }

    pub fn stop(&self) {
        self.sockets.iter().for_each(Listener::stop);
    }

    pub fn accept<T: Copy>(&mut self, index: usize, config: &Config, ring: &mut Ring<T>, token: T) -> Vec<Arrival> {
        let (listener, mut arrivals) = (&self.sockets[index], Vec::new());
        let mut waiting = std::iter::from_fn(|| listener.accept().transpose()).take(ACCEPTS_PER_TURN_MAX);
        let accepted =
            waiting.try_for_each(|socket| socket.map(|socket| arrivals.extend(greet(socket, listener, config))));
        let was_failing = std::mem::replace(&mut self.is_failing, accepted.is_err());
        match accepted {
            Ok(()) => ring.await_connections(token, listener),
            // Most likely out of descriptors, so trying again at once would spin.
            Err(error) => {
                self.resting.push(index);
                if !was_failing {
                    warn!("Accepting client connection: {error}");
                }
            }
        }
        arrivals
    }
}

/// `None` if the client has gone already.
fn greet(socket: Socket, listener: &Listener, config: &Config) -> Option<Arrival> {
    let over_tcp = || socket.tune(config.tcp_keepalive).and_then(|()| socket.addresses()).ok();
    let (peer, local) = listener.unix_address.map_or_else(over_tcp, |address| Some((address, address)))?;
    Some(Arrival { socket, peer, local, is_for_tls: listener.is_for_tls })
}

/// One for each `bind` address, or none for port 0.
fn bind_port(port: u16, config: &Config) -> Result<Vec<Listener>, StartError> {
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

fn bind_all(config: &Config) -> Result<Vec<Listener>, StartError> {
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
