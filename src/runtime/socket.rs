//! A connection as a ring's callers hold it, with or without TLS.

use super::net::Stream;
use super::tls::Session;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::{fmt, io};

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
pub struct Socket {
    stream: Arc<Stream>,
    session: Option<Arc<Mutex<Session>>>,
}

impl Socket {
    pub(super) fn over(stream: Stream) -> Self {
        Self { stream: Arc::new(stream), session: None }
    }

    pub fn for_address(address: SocketAddr) -> io::Result<Self> {
        Stream::for_address(address).map(Self::over)
    }

    /// Before any operation is started on it.
    pub fn with_tls(self, session: Option<Session>) -> Self {
        Self { session: session.map(|session| Arc::new(Mutex::new(session))), ..self }
    }

    #[inline]
    pub(super) fn is_encrypted(&self) -> bool {
        self.session.is_some()
    }

    /// Only one core at a time uses it.
    pub(super) fn session(&self) -> Option<MutexGuard<'_, Session>> {
        self.session.as_ref().map(|session| session.lock().expect("no panic"))
    }

    /// Tells a connection that is being turned away why, if that needs no waiting.
    pub fn refuse(self, reason: &[u8]) {
        self.stream.send_at_once(reason);
    }

    /// Ends the connection, and with it every operation in flight.
    pub fn close(&self) {
        if let Some(mut session) = self.session() {
            self.stream.send_at_once(&session.farewell());
        }
        self.stream.shut_down();
    }
}

impl std::ops::Deref for Socket {
    type Target = Stream;

    fn deref(&self) -> &Stream {
        &self.stream
    }
}
