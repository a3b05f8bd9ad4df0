//! Completions made from readiness, for where io_uring is refused. An operation waits under its socket's
//! descriptor, and is tried whenever that may have become ready.
#![allow(unsafe_code)]

use super::{BYTES_PER_SEND_MAX, PIECES_PER_SEND_MAX};
use crate::runtime::pieces::leading;
use crate::runtime::{Completion, Doorbell, Listener, Socket};
use bytes::{Bytes, BytesMut};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use nix::poll::{PollFd, PollFlags, ppoll};
use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::os::fd::{AsFd, RawFd};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

const EVENTS_MAX: usize = 512;
const DOORBELL: Token = Token(usize::MAX);

/// What waits on one descriptor, and what is known of it.
struct Watch<T> {
    /// Held while anything waits, so that the descriptor stays its own.
    socket: Option<Socket>,
    acceptor: Option<T>,
    connector: Option<T>,
    receiver: Option<(T, BytesMut)>,
    sender: Option<(T, Vec<Bytes>)>,
    mourner: Option<T>,
    is_readable: bool,
    is_writable: bool,
    /// No further event will come for reading.
    has_ended: bool,
}

impl<T> Default for Watch<T> {
    fn default() -> Self {
        let (socket, acceptor, connector, receiver, sender, mourner) = Default::default();
        Self {
            socket,
            acceptor,
            connector,
            receiver,
            sender,
            mourner,
            is_readable: true,
            is_writable: true,
            has_ended: false,
        }
    }
}

pub struct Epoll<T> {
    poll: Poll,
    events: Events,
    /// By descriptor.
    watches: Vec<Option<Box<Watch<T>>>>,
    /// Those with an operation to try.
    due: Vec<usize>,
    /// Operations that ended as they began.
    ended: Vec<(T, Completion)>,
}

impl<T: Copy> Epoll<T> {
    pub fn new(doorbell: &Doorbell) -> io::Result<Self> {
        let poll = Poll::new()?;
        poll.registry().register(&mut SourceFd(&doorbell.descriptor()), DOORBELL, Interest::READABLE)?;
        let (watches, due, ended) = Default::default();
        Ok(Self { poll, events: Events::with_capacity(EVENTS_MAX), watches, due, ended })
    }

    pub fn await_connections(&mut self, token: T, listener: &Listener) {
        // Registering it again reports the connections that wait already.
        let (registry, descriptor) = (self.poll.registry(), listener.readiness());
        let (source, own) = (&mut SourceFd(&descriptor), Token(descriptor as usize));
        match registry
            .reregister(source, own, Interest::READABLE)
            .or_else(|_| registry.register(source, own, Interest::READABLE))
        {
            Ok(()) => self.watch_of(descriptor).acceptor = Some(token),
            Err(_) => self.ended.push((token, Completion::Acceptable)),
        }
    }

    pub fn await_hang_up(&mut self, token: T, socket: &Socket) {
        match self.watch(socket) {
            Ok(watch) => watch.mourner = Some(token),
            Err(_) => self.ended.push((token, Completion::HungUp)),
        }
    }

    pub fn connect(&mut self, token: T, socket: &Socket, address: SocketAddr) {
        let begun = socket.raw.set_nonblocking(true).and_then(|()| socket.raw.connect(&address.into()));
        let begun =
            begun.or_else(|error| if error.raw_os_error() == Some(libc::EINPROGRESS) { Ok(()) } else { Err(error) });
        match begun.and_then(|()| self.watch(socket)) {
            Ok(watch) => (watch.connector, watch.is_writable) = (Some(token), false),
            Err(error) => self.ended.push((token, Completion::Connected(Err(error)))),
        }
    }

    pub fn receive(&mut self, token: T, socket: &Socket, buffer: BytesMut) {
        match self.watch(socket) {
            Ok(watch) => watch.receiver = Some((token, buffer)),
            Err(error) => self.ended.push((token, Completion::Received(buffer, Err(error)))),
        }
    }

    pub fn send(&mut self, token: T, socket: &Socket, queue: &VecDeque<Bytes>) {
        match self.watch(socket) {
            Ok(watch) => watch.sender = Some((token, queue.iter().take(PIECES_PER_SEND_MAX).cloned().collect())),
            Err(error) => self.ended.push((token, Completion::Sent(Err(error)))),
        }
    }

    pub fn exchange(&mut self, patience: Duration, completions: &mut Vec<(T, Completion)>) {
        completions.append(&mut self.ended);
        self.try_due(completions);
        self.wait(if completions.is_empty() { patience } else { Duration::ZERO });
        for event in &self.events {
            let Some(Some(watch)) = self.watches.get_mut(event.token().0) else { continue };
            completions.extend(watch.acceptor.take().map(|token| (token, Completion::Acceptable)));
            watch.has_ended |= event.is_read_closed() || event.is_error();
            watch.is_readable |= event.is_readable();
            watch.is_writable |= event.is_writable() || event.is_write_closed() || event.is_error();
            self.due.push(event.token().0);
        }
        self.try_due(completions);
    }

    fn wait(&mut self, mut patience: Duration) {
        // `epoll_wait` counts in milliseconds.
        if !patience.is_zero() && patience < Duration::from_millis(1) {
            let own = PollFd::new(self.poll.registry().as_fd(), PollFlags::POLLIN);
            let _ = ppoll(&mut [own], Some(std::mem::take(&mut patience).into()), None);
        }
        if let Err(error) = self.poll.poll(&mut self.events, Some(patience)) {
            assert_eq!(error.kind(), ErrorKind::Interrupted, "epoll_wait: {error}");
        }
    }

    fn try_due(&mut self, completions: &mut Vec<(T, Completion)>) {
        for index in self.due.drain(..) {
            self.watches[index].iter_mut().for_each(|watch| watch.advance(completions));
        }
    }

    /// For an operation that is about to be added.
    fn watch(&mut self, socket: &Socket) -> io::Result<&mut Watch<T>> {
        let descriptor = socket.descriptor();
        if !socket.is_registered.load(Relaxed) {
            self.poll.registry().register(
                &mut SourceFd(&descriptor),
                Token(descriptor as usize),
                Interest::READABLE | Interest::WRITABLE,
            )?;
            socket.is_registered.store(true, Relaxed);
            *self.watch_of(descriptor) = Watch::default();
        }
        self.due.push(descriptor as usize);
        let watch = self.watch_of(descriptor);
        watch.socket.get_or_insert_with(|| socket.clone());
        Ok(watch)
    }

    fn watch_of(&mut self, descriptor: RawFd) -> &mut Watch<T> {
        if self.watches.len() <= descriptor as usize {
            self.watches.resize_with(descriptor as usize + 1, || None);
        }
        self.watches[descriptor as usize].get_or_insert_default()
    }
}

impl<T: Copy> Watch<T> {
    fn advance(&mut self, completions: &mut Vec<(T, Completion)>) {
        let Some(socket) = &self.socket else { return };
        let would_block =
            |outcome: &io::Result<usize>| outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        if let Some(token) = self.connector.take_if(|_| self.is_writable) {
            completions.push((
                token,
                Completion::Connected(socket.raw.take_error().and_then(|error| error.map_or(Ok(()), Err))),
            ));
        }
        if let Some((token, pieces)) = self.sender.take_if(|_| self.is_writable) {
            match send(socket, &pieces) {
                outcome if would_block(&outcome) => (self.sender, self.is_writable) = (Some((token, pieces)), false),
                outcome => completions.push((token, Completion::Sent(outcome))),
            }
        }
        if let Some((token, mut buffer)) = self.receiver.take_if(|_| self.is_readable || self.has_ended) {
            let outcome = receive(socket, &mut buffer);
            // A short read has emptied the socket, and more would be a new event.
            self.is_readable = buffer.len() == buffer.capacity();
            if would_block(&outcome) {
                self.receiver = Some((token, buffer))
            } else {
                completions.push((token, Completion::Received(buffer, outcome)))
            }
        }
        completions.extend(self.mourner.take_if(|_| self.has_ended).map(|token| (token, Completion::HungUp)));
        self.socket
            .take_if(|_| self.connector.or(self.mourner).is_none() && self.sender.is_none() && self.receiver.is_none());
    }
}

fn send(socket: &Socket, pieces: &[Bytes]) -> io::Result<usize> {
    let slices: Vec<_> = leading(pieces, BYTES_PER_SEND_MAX).map(IoSlice::new).collect();
    socket.raw.send_vectored_with_flags(&slices, libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL)
}

fn receive(socket: &Socket, buffer: &mut BytesMut) -> io::Result<usize> {
    let count = socket.raw.recv_with_flags(buffer.spare_capacity_mut(), libc::MSG_DONTWAIT)?;
    // SAFETY: the kernel wrote `count` bytes at the start of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + count) };
    Ok(count)
}
