//! TCP and Unix sockets for the ring to read and write.

use super::{NetAddress, Socket};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::{Domain, TcpKeepalive, Type};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::atomic::AtomicBool;
use std::time::Duration;
use std::{fs, io};

pub struct Stream {
    pub(super) raw: socket2::Socket,
    /// An epoll back end has it.
    pub(super) is_registered: AtomicBool,
}

impl Stream {
    fn of(raw: socket2::Socket) -> Self {
        Self { raw, is_registered: false.into() }
    }

    pub(super) fn for_address(address: SocketAddr) -> io::Result<Self> {
        socket2::Socket::new(Domain::for_address(address), Type::STREAM, None).map(Self::of)
    }

    /// Turns off Nagle's algorithm, and probes a peer that was silent for `keepalive`, unless zero.
    pub fn tune(&self, keepalive: Duration) -> io::Result<()> {
        self.raw.set_tcp_nodelay(true)?;
        if keepalive.is_zero() {
            return Ok(());
        }
        let interval = (keepalive / 3).max(Duration::from_secs(1));
        self.raw.set_tcp_keepalive(&TcpKeepalive::new().with_time(keepalive).with_interval(interval).with_retries(3))
    }

    /// Lets the kernel gather small sends into fewer packets.
    pub fn allow_delay(&self) {
        // It fails on a Unix socket, which has no packets.
        let _ = self.raw.set_tcp_nodelay(false);
    }

    /// How much the kernel accepts beyond what the network has taken. `None` is the system's default.
    pub fn limit_unsent(&self, bytes: Option<u32>) {
        // It fails on a Unix socket, whose buffer is small anyway.
        let _ = self.raw.set_tcp_notsent_lowat(bytes.unwrap_or(0));
    }

    /// The peer's address and ours, of a TCP socket.
    pub fn addresses(&self) -> io::Result<(NetAddress, NetAddress)> {
        let ip =
            |address: socket2::SockAddr| address.as_socket().map(NetAddress::Tcp).ok_or(io::ErrorKind::Unsupported);
        Ok((ip(self.raw.peer_addr()?)?, ip(self.raw.local_addr()?)?))
    }

    pub(super) fn send_at_once(&self, bytes: &[u8]) {
        let _ = self.raw.send_with_flags(bytes, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
    }

    pub(super) fn shut_down(&self) {
        // It fails only if the connection is gone already.
        let _ = self.raw.shutdown(Shutdown::Both);
    }

    /// Makes `close` discard what is unsent, so a peer that never reads keeps nothing alive.
    pub fn discard_on_close(&self) {
        let _ = self.raw.set_linger(Some(Duration::ZERO));
    }

    pub fn descriptor(&self) -> RawFd {
        self.raw.as_raw_fd()
    }
}

/// The ring watches it through an epoll instance, and never holds the socket itself: the kernel frees
/// what a ring holds only some time after the process dies, and a restart would find the port in use.
pub struct Listener {
    socket: socket2::Socket,
    readiness: Epoll,
    pub unix_address: Option<NetAddress>,
    pub is_for_tls: bool,
}

impl Listener {
    pub fn bind(address: SocketAddr, backlog: i32) -> io::Result<Self> {
        let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        if address.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        Self::listen(socket, backlog, None)
    }

    /// Takes the place of a socket that a dead process left. A `mode` of zero leaves it to the umask.
    pub fn bind_path(path: &Path, mode: u32, backlog: i32) -> io::Result<Self> {
        let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
        if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
            fs::remove_file(path)?;
        }
        let socket = socket2::Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        socket.bind(&socket2::SockAddr::unix(path)?)?;
        if mode != 0 {
            fs::set_permissions(path, fs::Permissions::from_mode(mode))?;
        }
        let name = path.as_os_str().as_encoded_bytes().escape_ascii().to_string().replace(' ', "\\x20");
        Self::listen(socket, backlog, Some(NetAddress::Unix(name.leak())))
    }

    fn listen(socket: socket2::Socket, backlog: i32, unix_address: Option<NetAddress>) -> io::Result<Self> {
        socket.listen(backlog)?;
        let readiness = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        readiness.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        Ok(Self { socket, readiness, unix_address, is_for_tls: false })
    }

    /// `None` if nobody is waiting.
    pub fn accept(&self) -> io::Result<Option<Socket>> {
        match self.socket.accept() {
            Ok((socket, _)) => Ok(Some(Socket::over(Stream::of(socket)))),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Frees the port now, rather than at some point of the process's end.
    pub fn stop(&self) {
        let _ = self.socket.shutdown(Shutdown::Both);
    }

    pub(super) fn readiness(&self) -> RawFd {
        self.readiness.0.as_raw_fd()
    }
}
