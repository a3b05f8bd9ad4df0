//! A ring's operations on the simulated network.

use super::simulated::{self, Host, with_world};
use super::{Completion, Doorbell, Listener, Socket};
use bytes::{Bytes, BytesMut};
use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

const SEND_BYTES_MAX: usize = 256 * 1024;

pub fn check_io_uring(_ring_count: usize) -> Result<(), String> {
    Err("the kernel is simulated".into())
}

pub fn use_io_uring() {}

pub fn is_on_io_uring() -> bool {
    false
}

enum Operation {
    Accept((Host, u16)),
    AwaitHangUp(Socket),
    Connect(Socket, SocketAddr),
    Resolve(String, u16),
    Receive(Socket, BytesMut),
    Send(Socket, Vec<u8>),
}

pub struct Kernel<T> {
    operations: Vec<(T, Operation)>,
    has_rung: Arc<AtomicBool>,
}

impl<T: Copy> Kernel<T> {
    pub fn new(doorbell: &Doorbell) -> io::Result<Self> {
        Ok(Self { operations: Vec::new(), has_rung: Arc::clone(&doorbell.has_rung) })
    }

    pub fn await_connections(&mut self, token: T, listener: &Listener) {
        self.operations.push((token, Operation::Accept(listener.port)));
    }

    pub fn await_hang_up(&mut self, token: T, socket: &Socket) {
        self.operations.push((token, Operation::AwaitHangUp(socket.clone())));
    }

    pub fn connect(&mut self, token: T, socket: &Socket, address: SocketAddr) {
        self.operations.push((token, Operation::Connect(socket.clone(), address)));
    }

    pub fn resolve(&mut self, token: T, host: &str, port: u16) {
        self.operations.push((token, Operation::Resolve(host.into(), port)));
    }

    pub fn receive(&mut self, token: T, socket: &Socket, buffer: BytesMut, _is_drained: bool) {
        self.operations.push((token, Operation::Receive(socket.clone(), buffer)));
    }

    pub fn send(&mut self, token: T, socket: &Socket, queue: &VecDeque<Bytes>, _wants_zero_copy: bool) -> bool {
        let mut bytes = Vec::new();
        queue.iter().for_each(|piece| bytes.extend_from_slice(&piece[..piece.len().min(SEND_BYTES_MAX - bytes.len())]));
        self.operations.push((token, Operation::Send(socket.clone(), bytes)));
        false
    }

    pub fn exchange(&mut self, patience: Duration, completions: &mut Vec<(T, Completion)>) {
        let deadline = simulated::after(patience);
        simulated::park(0, None);
        loop {
            fastrand::shuffle(&mut self.operations);
            self.operations.retain_mut(|(token, operation)| {
                operation.attempt().map(|completion| completions.push((*token, completion))).is_none()
            });
            if self.has_rung.swap(false, Relaxed) || !completions.is_empty() || simulated::now() >= deadline {
                return;
            }
            simulated::park(deadline, None);
        }
    }
}

impl Operation {
    fn attempt(&mut self) -> Option<Completion> {
        fn unless_blocked<T>(outcome: io::Result<T>) -> Option<io::Result<T>> {
            Some(outcome).filter(|outcome| !outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock))
        }
        let end = |socket: &Socket| *socket.end.get().expect("it is connected");
        match self {
            Self::Accept(port) => with_world(|world| {
                let port = world.network.ports.get_mut(port)?;
                port.user = world.current;
                port.waiting.front().map(|_| Completion::Acceptable)
            }),
            Self::AwaitHangUp(socket) => {
                with_world(|world| world.has_hung_up(end(socket))).then_some(Completion::HungUp)
            }
            Self::Connect(socket, address) => unless_blocked(socket.try_connect(*address)).map(Completion::Connected),
            Self::Resolve(host, port) => Some(Completion::Resolved(
                host.parse().map(|ip| vec![SocketAddr::new(ip, *port)]).map_err(io::Error::other),
            )),
            Self::Receive(socket, buffer) => {
                let read =
                    unless_blocked(with_world(|world| world.read(end(socket), buffer.capacity() - buffer.len())))?;
                let count = read.inspect(|bytes| buffer.extend_from_slice(bytes)).map(|bytes| bytes.len());
                Some(Completion::Received(std::mem::take(buffer), count))
            }
            Self::Send(socket, bytes) => {
                unless_blocked(with_world(|world| world.write(end(socket), bytes))).map(Completion::Sent)
            }
        }
    }
}
