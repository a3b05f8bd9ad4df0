//! TCP and Unix sockets for the ring to read and write.

use super::tls::Session;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::{Domain, TcpKeepalive, Type};
use std::net::{Shutdown, SocketAddr};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use std::{fmt, fs, io};

/// One end of a connection.
#[derive(Clone, Copy)]
pub enum NetAddress {
    Tcp(SocketAddr),
    /// Both ends go by the listener's path, as printable text.
    Unix(&'static str),
}

impl NetAddress {
    pub fn is_local(self) -> bool {
        match self {
            Self::Tcp(address) => address.ip().to_canonical().is_loopback(),
            Self::Unix(_) => true,
        }
    }

    pub fn host(self) -> String {
        match self {
            Self::Tcp(address) => address.ip().to_string(),
            Self::Unix(_) => "localhost".into(),
        }
    }
}

impl fmt::Display for NetAddress {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp(address) => address.fmt(formatter),
            Self::Unix(path) => write!(formatter, "{path}:0"),
        }
    }
}

/// Each operation in flight holds a clone, so a descriptor's number is never reused under it.
#[derive(Clone)]
pub struct Socket(Arc<socket2::Socket>, Option<Arc<Mutex<Session>>>);

impl Socket {
    pub fn for_address(address: SocketAddr) -> io::Result<Self> {
        Ok(Self(Arc::new(socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?), None))
    }

    /// Before any operation is started on it.
    pub fn with_tls(self, session: Option<Session>) -> Self {
        Self(self.0, session.map(|session| Arc::new(Mutex::new(session))))
    }

    #[inline]
    pub(super) fn is_encrypted(&self) -> bool {
        self.1.is_some()
    }

    /// Only one core at a time uses it.
    pub(super) fn session(&self) -> Option<MutexGuard<'_, Session>> {
        self.1.as_ref().map(|session| session.lock().expect("no panic"))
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

    /// Lets the kernel gather small sends into fewer packets.
    pub fn allow_delay(&self) {
        // It fails on a Unix socket, which has no packets.
        let _ = self.0.set_tcp_nodelay(false);
    }

    /// The peer's address and ours, of a TCP socket.
    pub fn addresses(&self) -> io::Result<(NetAddress, NetAddress)> {
        let ip =
            |address: socket2::SockAddr| address.as_socket().map(NetAddress::Tcp).ok_or(io::ErrorKind::Unsupported);
        Ok((ip(self.0.peer_addr()?)?, ip(self.0.local_addr()?)?))
    }

    /// Tells a connection that is being turned away why, if that needs no waiting.
    pub fn refuse(self, reason: &[u8]) {
        self.send_at_once(reason);
    }

    fn send_at_once(&self, bytes: &[u8]) {
        let _ = self.0.send_with_flags(bytes, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL);
    }

    /// Ends the connection, and with it every operation in flight.
    pub fn close(&self) {
        if let Some(mut session) = self.session() {
            self.send_at_once(&session.farewell());
        }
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
            Ok((socket, _)) => Ok(Some(Socket(Arc::new(socket), None))),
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
