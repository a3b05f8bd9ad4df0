//! TCP sockets for the ring to read and write.

use socket2::{Domain, TcpKeepalive, Type};
use std::io;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

/// Each operation in flight holds a clone, so a descriptor's number is never reused under it.
#[derive(Clone)]
pub struct Socket(Arc<socket2::Socket>);

impl Socket {
    pub fn for_address(address: SocketAddr) -> io::Result<Self> {
        Ok(Self(Arc::new(socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?)))
    }

    pub fn listen(address: SocketAddr, backlog: i32) -> io::Result<Self> {
        let listener = Self::for_address(address)?;
        if address.is_ipv6() {
            listener.0.set_only_v6(true)?;
        }
        listener.0.set_reuse_address(true)?;
        listener.0.bind(&address.into())?;
        listener.0.listen(backlog)?;
        Ok(listener)
    }

    pub(super) fn accepted(descriptor: OwnedFd) -> Self {
        Self(Arc::new(descriptor.into()))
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

    pub fn descriptor(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
