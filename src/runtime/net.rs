//! TCP sockets for the ring to read and write.

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::{Domain, TcpKeepalive, Type};
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

/// Each operation in flight holds a clone, so a descriptor's number is never reused under it.
#[derive(Clone)]
pub struct Socket(Arc<socket2::Socket>);

impl Socket {
    pub fn for_address(address: SocketAddr) -> io::Result<Self> {
        Ok(Self(Arc::new(socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?)))
    }

    /// Turns off Nagle's algorithm, and probes a peer that was silent for `keepalive`, unless zero.
    pub fn tune(&self, keepalive: Duration) -> io::Result<()> {
        self.0.set_tcp_nodelay(true)?;
        if keepalive.is_zero() {
            return Ok(());
        }
        let interval = (keepalive / 3).max(Duration::from_secs(1));
        self.0.set_tcp_keepalive(&TcpKeepalive::new().with_time(keepalive).with_interval(interval).with_retries(3))
    }

    /// The peer's address and ours.
    pub fn addresses(&self) -> io::Result<(SocketAddr, SocketAddr)> {
        let ip = |address: socket2::SockAddr| address.as_socket().ok_or(io::ErrorKind::Unsupported);
        Ok((ip(self.0.peer_addr()?)?, ip(self.0.local_addr()?)?))
    }

    /// Tells a connection that is being turned away why, if that needs no waiting.
    pub fn refuse(self, reason: &[u8]) {
        let _ = self.0.send_with_flags(reason, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
    }

    /// Ends the connection, and with it every operation in flight.
    pub fn close(&self) {
        // It fails only if the connection is gone already.
        let _ = self.0.shutdown(Shutdown::Both);
    }

    /// Makes `close` discard what is unsent, so a peer that never reads keeps nothing alive.
    pub fn discard_on_close(&self) {
        let _ = self.0.set_linger(Some(Duration::ZERO));
    }

    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// The ring watches it through an epoll instance, and never holds the socket itself: the kernel frees
/// what a ring holds only some time after the process dies, and a restart would find the port in use.
pub struct Listener {
    socket: socket2::Socket,
    readiness: Epoll,
}

impl Listener {
    pub fn bind(address: SocketAddr, backlog: i32) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(backlog)?;
        let readiness = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        readiness.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        Ok(Self { socket, readiness })
    }

    /// `None` if nobody is waiting.
    pub fn accept(&self) -> io::Result<Option<Socket>> {
        match self.socket.accept() {
            Ok((socket, _)) => Ok(Some(Socket(Arc::new(socket)))),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) fn readiness(&self) -> RawFd {
        self.readiness.0.as_raw_fd()
    }
}
