//! One core's socket I/O: operations are started, and complete in a later turn. Owned by that core.

use super::kernel::Kernel;
use super::tls::{Session, Step};
use super::{Doorbell, Listener, Socket};
use bytes::{Bytes, BytesMut};
use slab::Slab;
use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

pub enum Completion {
    /// The listener has connections to accept.
    Acceptable,
    /// The peer will send no more, or the connection is gone.
    HungUp,
    Connected(io::Result<()>),
    /// The buffer, longer by the count. A count of zero is the end of the stream.
    Received(BytesMut, io::Result<usize>),
    Sent(io::Result<usize>),
    /// The kernel let go of a zero-copy send's bytes, perhaps after copying them anyway.
    Released {
        was_copied: bool,
    },
    /// A zero-copy send sent nothing: the kernel lacks it, or may lock no more memory.
    ZeroCopyRefused,
    Resolved(io::Result<Vec<SocketAddr>>),
}

#[derive(Clone, Copy)]
enum Tag<T> {
    Caller(T),
    /// A step of a TLS session, by its key in `encrypted`.
    Session(usize),
}

/// `T` tells the caller which of its sockets a completion is for.
pub struct Ring<T> {
    kernel: Kernel<Tag<T>>,
    tagged: Vec<(Tag<T>, Completion)>,
    encrypted: Slab<(T, Socket)>,
    /// What sessions have to report.
    decrypted: Vec<(T, Completion)>,
}

impl<T: Copy> Ring<T> {
    /// Call on the thread that will use it.
    pub fn new(doorbell: &Doorbell) -> io::Result<Self> {
        Ok(Self { kernel: Kernel::new(doorbell)?, tagged: Vec::new(), encrypted: Slab::new(), decrypted: Vec::new() })
    }

    /// `listener` must outlive the ring.
    pub fn await_connections(&mut self, token: T, listener: &Listener) {
        self.kernel.await_connections(Tag::Caller(token), listener);
    }

    /// With TLS, `HungUp` may come twice.
    pub fn await_hang_up(&mut self, token: T, socket: &Socket) {
        if socket.is_encrypted() {
            self.advance_session(token, socket, Session::await_hang_up);
        }
        self.kernel.await_hang_up(Tag::Caller(token), socket);
    }

    pub fn connect(&mut self, token: T, socket: &Socket, address: SocketAddr) {
        self.kernel.connect(Tag::Caller(token), socket, address);
    }

    pub fn resolve(&mut self, token: T, host: &str, port: u16) {
        self.kernel.resolve(Tag::Caller(token), host, port);
    }

    /// Appends to `buffer`. With `is_drained`, the kernel skips a first try that would find nothing.
    pub fn receive(&mut self, token: T, socket: &Socket, buffer: BytesMut, is_drained: bool) {
        if socket.is_encrypted() {
            return self.advance_session(token, socket, |session| session.begin_receive(buffer));
        }
        self.kernel.receive(Tag::Caller(token), socket, buffer, is_drained);
    }

    /// Sends some first part of `queue`, which is not empty. Start a socket's next send only after
    /// this one's `Sent`; there is no need to wait for `Released`. Returns whether it is a zero-copy send.
    pub fn send(&mut self, token: T, socket: &Socket, queue: &VecDeque<Bytes>, wants_zero_copy: bool) -> bool {
        if socket.is_encrypted() {
            self.advance_session(token, socket, |session| session.begin_send(queue));
            return false;
        }
        self.kernel.send(Tag::Caller(token), socket, queue, wants_zero_copy)
    }

    /// Submits what was started, waits up to `patience` for anything to happen, and collects it.
    pub fn exchange(&mut self, patience: Duration, completions: &mut Vec<(T, Completion)>) {
        let mut tagged = std::mem::take(&mut self.tagged);
        self.kernel.exchange(if self.decrypted.is_empty() { patience } else { Duration::ZERO }, &mut tagged);
        for (tag, completion) in tagged.drain(..) {
            match tag {
                Tag::Caller(token) => completions.push((token, completion)),
                Tag::Session(key) => {
                    let (token, socket) = self.encrypted.remove(key);
                    self.advance_session(token, &socket, |session| session.handle(completion));
                }
            }
        }
        self.tagged = tagged;
        completions.append(&mut self.decrypted);
    }

    #[inline(never)]
    fn advance_session(&mut self, token: T, socket: &Socket, change: impl FnOnce(&mut Session)) {
        let mut session = socket.session().expect("it is encrypted");
        let mut tag = || Tag::Session(self.encrypted.insert((token, socket.clone())));
        change(&mut session);
        session.advance(|step| match step {
            Step::Receive(buffer) => self.kernel.receive(tag(), socket, buffer, false),
            Step::Send(queue) => _ = self.kernel.send(tag(), socket, queue, false),
            Step::Report(completion) => self.decrypted.push((token, completion)),
        });
    }
}
