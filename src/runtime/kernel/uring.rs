//! An io_uring of the core's own, entered once a turn.
//!
//! An operation owns its socket and buffers until the kernel is done with them, so callers can drop
//! a connection at any time.
#![allow(unsafe_code)]

use super::{BYTES_PER_SEND_MAX, PIECES_PER_SEND_MAX};
use crate::runtime::locked_memory::{Pinned, retry_briefly};
use crate::runtime::pieces::leading;
use crate::runtime::{Completion, Doorbell, Listener, Socket};
use bytes::{Bytes, BytesMut};
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue};
use slab::Slab;
use socket2::SockAddr;
use std::collections::VecDeque;
use std::io;
use std::mem::ManuallyDrop;
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::time::Duration;

/// The queues are small because they count as locked memory. More of either just waits its turn.
const SUBMISSIONS_MAX: u32 = 128;
const COMPLETIONS_MAX: u32 = 512;
/// A piece of this size is worth a send of its own.
const LONE_PIECE_BYTES_MIN: usize = 128 * 1024;
const DOORBELL: u64 = u64::MAX;

// From the kernel's `io_uring.h`; the crate does not name them.
const RECVSEND_POLL_FIRST: u16 = 1 << 0;
const SEND_ZC_REPORT_USAGE: u16 = 1 << 3;
const NOTIF_USAGE_ZC_COPIED: i32 = 1 << 31;

struct Operation<T> {
    token: T,
    /// Until the kernel has no more use for the descriptor.
    socket: Option<Socket>,
    kind: Kind,
    /// A zero-copy send that sent nothing, whose notification is no news.
    has_failed: bool,
}

enum Kind {
    AwaitConnections,
    AwaitHangUp,
    Connect { _address: Box<SockAddr> },
    Receive(BytesMut),
    Send { _payload: Payload, pinned: Option<Pinned> },
}

enum Payload {
    One { _piece: Bytes },
    Many { _pieces: Vec<Bytes>, _vectors: Vec<libc::iovec>, _header: Box<libc::msghdr> },
}

pub struct Uring<T> {
    uring: IoUring,
    /// Leaked on drop, since the kernel may still write to the buffers.
    operations: ManuallyDrop<Slab<Operation<T>>>,
    /// Submissions that found the queue full.
    overflow: VecDeque<squeue::Entry>,
    doorbell: RawFd,
}

/// Fails if the kernel is too old, or if it or a seccomp profile refuses.
pub fn probe() -> io::Result<()> {
    // A single issuer came with Linux 6.0, as did the newest operation that is used here.
    let make = || IoUring::<squeue::Entry>::builder().setup_submit_all().setup_single_issuer().build(2);
    match make() {
        Err(error) if error.raw_os_error() == Some(libc::ENOMEM) => retry_briefly(make).map(drop),
        made => made.map(drop),
    }
}

impl<T: Copy> Uring<T> {
    pub fn new(doorbell: &Doorbell) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETIONS_MAX).setup_submit_all();
        // Deferred task work needs Linux 6.1.
        let mut deferring = builder.clone();
        deferring.setup_single_issuer().setup_defer_taskrun();
        let uring = retry_briefly(|| deferring.build(SUBMISSIONS_MAX).or_else(|_| builder.build(SUBMISSIONS_MAX)))?;
        let mut ring = Self {
            uring,
            operations: ManuallyDrop::default(),
            overflow: VecDeque::new(),
            doorbell: doorbell.descriptor(),
        };
        ring.watch_doorbell();
        Ok(ring)
    }

    pub fn await_connections(&mut self, token: T, listener: &Listener) {
        let poll = opcode::PollAdd::new(Fd(listener.readiness()), libc::POLLIN as u32);
        self.start(token, None, poll.build(), Kind::AwaitConnections);
    }

    pub fn await_hang_up(&mut self, token: T, socket: &Socket) {
        let poll = opcode::PollAdd::new(Fd(socket.descriptor()), libc::POLLRDHUP as u32);
        self.start(token, Some(socket), poll.build(), Kind::AwaitHangUp);
    }

    pub fn connect(&mut self, token: T, socket: &Socket, address: SocketAddr) {
        let address = Box::new(SockAddr::from(address));
        let connect = opcode::Connect::new(Fd(socket.descriptor()), address.as_ptr().cast(), address.len());
        self.start(token, Some(socket), connect.build(), Kind::Connect { _address: address });
    }

    pub fn receive(&mut self, token: T, socket: &Socket, mut buffer: BytesMut, is_drained: bool) {
        let spare = buffer.spare_capacity_mut();
        assert!(!spare.is_empty(), "a read into no room looks like the end of the stream");
        let len = spare.len().min(i32::MAX as usize) as u32;
        let receive = opcode::Recv::new(Fd(socket.descriptor()), spare.as_mut_ptr().cast(), len)
            .ioprio(if is_drained { RECVSEND_POLL_FIRST } else { 0 });
        self.start(token, Some(socket), receive.build(), Kind::Receive(buffer));
    }

    pub fn send(&mut self, token: T, socket: &Socket, queue: &VecDeque<Bytes>, wants_zero_copy: bool) -> bool {
        let (fd, flags) = (Fd(socket.descriptor()), libc::MSG_NOSIGNAL);
        let count = if queue[0].len() >= LONE_PIECE_BYTES_MIN { 1 } else { queue.len().min(PIECES_PER_SEND_MAX) };
        let len = queue.range(..count).map(Bytes::len).sum::<usize>().min(BYTES_PER_SEND_MAX);
        let pinned = if wants_zero_copy { Pinned::reserve(len) } else { None };
        let is_zero_copy = pinned.is_some();
        let (entry, payload) = if count == 1 {
            let piece = queue[0].clone();
            let (bytes, len) = (piece.as_ptr(), len as u32);
            let entry = match is_zero_copy {
                true => opcode::SendZc::new(fd, bytes, len).flags(flags).zc_flags(SEND_ZC_REPORT_USAGE).build(),
                false => opcode::Send::new(fd, bytes, len).flags(flags).build(),
            };
            (entry, Payload::One { _piece: piece })
        } else {
            let (pieces, mut vectors) = gather(queue, len);
            // SAFETY: all zeros is a valid `msghdr`: no address and no control data.
            let mut header: Box<libc::msghdr> = Box::new(unsafe { std::mem::zeroed() });
            header.msg_iov = vectors.as_mut_ptr();
            header.msg_iovlen = vectors.len() as _;
            let entry = match is_zero_copy {
                true => opcode::SendMsgZc::new(fd, &*header).flags(flags as u32).ioprio(SEND_ZC_REPORT_USAGE).build(),
                false => opcode::SendMsg::new(fd, &*header).flags(flags as u32).build(),
            };
            (entry, Payload::Many { _pieces: pieces, _vectors: vectors, _header: header })
        };
        self.start(token, Some(socket), entry, Kind::Send { _payload: payload, pinned });
        is_zero_copy
    }

    pub fn exchange(&mut self, mut patience: Duration, completions: &mut Vec<(T, Completion)>) {
        while !self.overflow.is_empty() {
            self.enter(Duration::ZERO);
            self.reap(completions);
            // That may have taken the doorbell's completion, which rings only once.
            patience = Duration::ZERO;
            for entry in std::mem::take(&mut self.overflow) {
                self.push(entry);
            }
        }
        self.enter(if completions.is_empty() { patience } else { Duration::ZERO });
        self.reap(completions);
    }

    fn watch_doorbell(&mut self) {
        let poll = opcode::PollAdd::new(Fd(self.doorbell), libc::POLLIN as u32).multi(true);
        self.push(poll.build().user_data(DOORBELL));
    }

    fn start(&mut self, token: T, socket: Option<&Socket>, entry: squeue::Entry, kind: Kind) {
        let key = self.operations.insert(Operation { token, socket: socket.cloned(), kind, has_failed: false });
        self.push(entry.user_data(key as u64));
    }

    fn push(&mut self, entry: squeue::Entry) {
        // SAFETY: whatever the entry points to is heap memory that its `Operation` owns, and that
        // stays in `operations` until the entry's last completion.
        if unsafe { self.uring.submission().push(&entry) }.is_err() {
            self.overflow.push_back(entry);
        }
    }

    fn enter(&mut self, patience: Duration) {
        let queued = self.uring.submission().len() as u32;
        let submitter = self.uring.submitter();
        let entered = if patience.is_zero() {
            // SAFETY: no argument is passed, and `push` vouches for the entries.
            unsafe { submitter.enter::<libc::sigset_t>(queued, 0, EnterFlags::GETEVENTS.bits(), None) }
        } else {
            submitter.submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::from(patience)))
        };
        if let Err(error) = entered {
            let passing = [libc::ETIME, libc::EINTR, libc::EBUSY, libc::EAGAIN, libc::ENOMEM];
            assert!(error.raw_os_error().is_some_and(|code| passing.contains(&code)), "io_uring_enter: {error}");
        }
    }

    fn reap(&mut self, completions: &mut Vec<(T, Completion)>) {
        let mut lost_doorbell = false;
        for entry in self.uring.completion() {
            if entry.user_data() == DOORBELL {
                lost_doorbell |= !cqueue::more(entry.flags());
            } else {
                completions.extend(complete(&mut self.operations, &entry));
            }
        }
        if lost_doorbell {
            self.watch_doorbell();
        }
    }
}

/// The pieces that hold the first `room` bytes of `queue`, and where those bytes are.
fn gather(queue: &VecDeque<Bytes>, room: usize) -> (Vec<Bytes>, Vec<libc::iovec>) {
    let vector = |bytes: &[u8]| libc::iovec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
    let vectors: Vec<_> = leading(queue, room).map(vector).collect();
    (queue.range(..vectors.len()).cloned().collect(), vectors)
}

fn complete<T: Copy>(operations: &mut Slab<Operation<T>>, entry: &cqueue::Entry) -> Option<(T, Completion)> {
    let (key, code) = (entry.user_data() as usize, entry.result());
    let result = usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(code.wrapping_neg()));
    let zero_copy_outcome = |result| match code.wrapping_neg() {
        libc::ENOMEM | libc::ENOBUFS | libc::EOPNOTSUPP | libc::EINVAL => Completion::ZeroCopyRefused,
        _ => Completion::Sent(result),
    };
    if cqueue::more(entry.flags()) {
        // A zero-copy send, whose bytes stay in use until its notification. That may take a close.
        let operation = &mut operations[key];
        (operation.socket, operation.has_failed) = (None, code < 0);
        return Some((operation.token, zero_copy_outcome(result)));
    }
    let Operation { token, kind, has_failed, .. } = operations.remove(key);
    let completion = match kind {
        Kind::AwaitConnections => Completion::Acceptable,
        Kind::AwaitHangUp => Completion::HungUp,
        Kind::Connect { .. } => Completion::Connected(result.map(drop)),
        Kind::Receive(mut buffer) => {
            if let Ok(count) = result {
                // SAFETY: the kernel wrote `count` bytes at the start of the spare capacity.
                unsafe { buffer.set_len(buffer.len() + count) };
            }
            Completion::Received(buffer, result)
        }
        Kind::Send { .. } if has_failed => return None,
        Kind::Send { .. } if cqueue::notif(entry.flags()) => {
            Completion::Released { was_copied: code & NOTIF_USAGE_ZC_COPIED != 0 }
        }
        Kind::Send { pinned: Some(_), .. } => zero_copy_outcome(result),
        Kind::Send { .. } => Completion::Sent(result),
    };
    Some((token, completion))
}
