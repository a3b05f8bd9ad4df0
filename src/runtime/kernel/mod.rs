//! The two ways to have the kernel do socket I/O. A process uses one of them.

mod epoll;
mod lookups;
mod uring;

use super::{Completion, Doorbell, Listener, Socket, locked_memory};
use bytes::{Bytes, BytesMut};
use epoll::Epoll;
use lookups::Lookups;
use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use uring::Uring;

const PIECES_PER_SEND_MAX: usize = 64;
/// Bounds the time that one send spends copying on this core.
const BYTES_PER_SEND_MAX: usize = 1 << 20;

static IS_ON_IO_URING: AtomicBool = AtomicBool::new(false);

/// Says why that many rings cannot be had, and what to do about it.
pub fn check_io_uring(ring_count: usize) -> Result<(), String> {
    let remedy = |error: &io::Error| match error.raw_os_error() {
        Some(libc::ENOMEM) => "raise RLIMIT_MEMLOCK with 'ulimit -l'",
        Some(libc::EINVAL) => "use Linux 6.0 or later",
        _ => {
            "allow io_uring_setup, io_uring_enter and io_uring_register in the seccomp profile, and set kernel.io_uring_disabled to 0"
        }
    };
    uring::probe().map_err(|error| format!("{error}; {}", remedy(&error)))?;
    locked_memory::check_rings_fit(ring_count)
}

/// Call before the first ring is made. Otherwise it is epoll.
pub fn use_io_uring() {
    IS_ON_IO_URING.store(true, Relaxed);
}

pub fn is_on_io_uring() -> bool {
    IS_ON_IO_URING.load(Relaxed)
}

pub struct Kernel<T> {
    backend: Backend<T>,
    lookups: Lookups<T>,
}

#[expect(clippy::large_enum_variant, reason = "a core has one")]
enum Backend<T> {
    Uring(Uring<T>),
    Epoll(Epoll<T>),
}

/// `Ring` says what each does.
impl<T: Copy> Kernel<T> {
    pub fn new(doorbell: &Doorbell) -> io::Result<Self> {
        let backend = match is_on_io_uring() {
            true => Backend::Uring(Uring::new(doorbell)?),
            false => Backend::Epoll(Epoll::new(doorbell)?),
        };
        Ok(Self { backend, lookups: Lookups::new(doorbell.knocker()) })
    }

    pub fn await_connections(&mut self, token: T, listener: &Listener) {
        match &mut self.backend {
            Backend::Uring(uring) => uring.await_connections(token, listener),
            Backend::Epoll(epoll) => epoll.await_connections(token, listener),
        }
    }

    pub fn await_hang_up(&mut self, token: T, socket: &Socket) {
        match &mut self.backend {
            Backend::Uring(uring) => uring.await_hang_up(token, socket),
            Backend::Epoll(epoll) => epoll.await_hang_up(token, socket),
        }
    }

    pub fn connect(&mut self, token: T, socket: &Socket, address: SocketAddr) {
        match &mut self.backend {
            Backend::Uring(uring) => uring.connect(token, socket, address),
            Backend::Epoll(epoll) => epoll.connect(token, socket, address),
        }
    }

    pub fn resolve(&mut self, token: T, host: &str, port: u16) {
        self.lookups.start(token, host, port);
    }

    pub fn receive(&mut self, token: T, socket: &Socket, buffer: BytesMut, is_drained: bool) {
        match &mut self.backend {
            Backend::Uring(uring) => uring.receive(token, socket, buffer, is_drained),
            Backend::Epoll(epoll) => epoll.receive(token, socket, buffer),
        }
    }

    pub fn send(&mut self, token: T, socket: &Socket, queue: &VecDeque<Bytes>, wants_zero_copy: bool) -> bool {
        match &mut self.backend {
            Backend::Uring(uring) => return uring.send(token, socket, queue, wants_zero_copy),
            Backend::Epoll(epoll) => epoll.send(token, socket, queue),
        }
        false
    }

    pub fn exchange(&mut self, patience: Duration, completions: &mut Vec<(T, Completion)>) {
        match &mut self.backend {
            Backend::Uring(uring) => uring.exchange(patience, completions),
            Backend::Epoll(epoll) => epoll.exchange(patience, completions),
        }
        self.lookups.collect(completions);
    }
}
