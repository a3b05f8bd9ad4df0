//! Simulated sockets. Host N has the address 10.0.0.N.

use super::simulated::{self, End, Host, Micros, with_world};
use super::{NetAddress, Socket};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

#[derive(Default)]
pub struct Stream {
    pub(super) end: OnceLock<End>,
    pub(super) is_shut: AtomicBool,
}

impl Stream {
    pub(super) fn for_address(_: SocketAddr) -> io::Result<Self> {
        Ok(Self::default())
    }

    pub fn tune(&self, _keepalive: Duration) -> io::Result<()> {
        Ok(())
    }

    pub fn allow_delay(&self) {}

    pub fn limit_unsent(&self, _bytes: Option<u32>) {}

    pub fn discard_on_close(&self) {}

    pub fn addresses(&self) -> io::Result<(NetAddress, NetAddress)> {
        let end = *self.end.get().ok_or(ErrorKind::NotConnected)?;
        let [own, peer] = with_world(|world| world.network.hosts(end))
            .map(|host| NetAddress::Tcp(([10, 0, 0, host], end.0 as u16).into()));
        Ok((peer, own))
    }

    pub fn descriptor(&self) -> i32 {
        self.end.get().map_or(-1, |(number, _)| *number as i32)
    }

    pub(super) fn send_at_once(&self, bytes: &[u8]) {
        self.end.get().inspect(|end| _ = with_world(|world| world.write(**end, bytes)));
    }

    pub(super) fn shut_down(&self) {
        self.is_shut.store(true, Relaxed);
        self.end.get().inspect(|end| with_world(|world| world.close(**end)));
    }

    pub(super) fn try_connect(&self, address: SocketAddr) -> io::Result<()> {
        let IpAddr::V4(ip) = address.ip() else { return Err(ErrorKind::HostUnreachable.into()) };
        if self.is_shut.load(Relaxed) {
            return Err(ErrorKind::ConnectionAborted.into());
        }
        with_world(|world| world.connect(ip.octets()[3], address.port())).map(|end| _ = self.end.set(end))
    }

    /// This and the next two block, for a test's clients.
    pub fn connect(host: Host, port: u16) -> io::Result<Self> {
        let stream = Self::default();
        stream.try_connect(([10, 0, 0, host], port).into()).map(|()| stream)
    }

    pub fn write_all(&self, mut bytes: &[u8], deadline: Micros) -> io::Result<()> {
        while !bytes.is_empty() {
            bytes = &bytes[self.retry(deadline, |world, end| world.write(end, bytes))?..];
        }
        Ok(())
    }

    /// Empty at the end of the stream.
    pub fn read(&self, deadline: Micros) -> io::Result<Vec<u8>> {
        self.retry(deadline, |world, end| world.read(end, usize::MAX))
    }

    fn retry<T>(
        &self,
        deadline: Micros,
        attempt: impl Fn(&mut simulated::World, End) -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            match with_world(|world| attempt(world, *self.end.get().expect("it is connected"))) {
                Err(error) if error.kind() == ErrorKind::WouldBlock && simulated::now() < deadline => {
                    simulated::park(deadline, None)
                }
                outcome => return outcome,
            }
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shut_down();
    }
}

pub struct Listener {
    pub(super) port: (Host, u16),
    pub unix_address: Option<NetAddress>,
    pub is_for_tls: bool,
}

impl Listener {
    pub fn bind(address: SocketAddr, _backlog: i32) -> io::Result<Self> {
        if address.is_ipv6() {
            return Err(io::Error::from_raw_os_error(libc::EAFNOSUPPORT));
        }
        let port = (simulated::current_host(), address.port());
        with_world(|world| _ = world.network.ports.entry(port).or_default());
        Ok(Self { port, unix_address: None, is_for_tls: false })
    }

    pub fn bind_path(_: &Path, _mode: u32, _backlog: i32) -> io::Result<Self> {
        Err(ErrorKind::Unsupported.into())
    }

    pub fn accept(&self) -> io::Result<Option<Socket>> {
        let number = with_world(|world| world.network.ports.get_mut(&self.port)?.waiting.pop_front());
        Ok(number.map(|number| Socket::over(Stream { end: (number, 1).into(), is_shut: false.into() })))
    }

    /// A process that exits would take the simulation with it.
    pub fn stop(&self) {
        panic!("the server on host {} exited", self.port.0);
    }
}
