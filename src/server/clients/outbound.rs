//! A socket's unsent bytes, and the choice between a zero-copy and a plain send.

use crate::config::Policy;
use crate::resp::{Rope, SHARE_BYTES_MIN};
use crate::runtime::{Completion, Socket, drop_sent};
use crate::server::context::{Context, Token};
use bytes::Bytes;
use std::collections::VecDeque;

/// Below this, pinning pages and a second completion cost more than the copy.
const ZERO_COPY_BYTES_MIN: usize = SHARE_BYTES_MIN;
/// With `repl-zero-copy auto`, a route on which the kernel copied this many in a row, as it does on
/// loopback, gets plain sends from then on.
const COPIED_IN_A_ROW_MAX: u32 = 4;
/// After a refusal, which may pass, this many sends are plain.
const PLAIN_SENDS_AFTER_REFUSAL: u32 = 256;
/// Left alone, the kernel takes megabytes of a snapshot at a time, and clients wait while it copies them.
const SNAPSHOT_BYTES_IN_KERNEL: u32 = 256 << 10;
/// Enough for a short reply, so that most buffers never grow.
const REPLY_BYTES_GUESS: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SendKind {
    Plain,
    ZeroCopy,
}

#[derive(Default)]
pub struct Outbound {
    /// Replies that are still being added to. They follow `queue`.
    fresh: Rope,
    queue: VecDeque<Bytes>,
    queued_bytes: usize,
    in_flight: Option<SendKind>,
    copied_in_a_row: u32,
    plain_sends_due: u32,
    carries_snapshot: bool,
}

impl Outbound {
    /// Where to write that many `replies`.
    #[inline]
    pub fn buffer(&mut self, replies: usize) -> &mut Rope {
        if self.fresh.is_empty() {
            self.fresh = Rope::with_capacity(replies * REPLY_BYTES_GUESS);
        }
        &mut self.fresh
    }

    pub fn push(&mut self, piece: Bytes) {
        self.seal();
        self.queued_bytes += piece.len();
        self.queue.push_back(piece);
    }

    pub fn push_all(&mut self, output: Rope) {
        output.write_range(0..output.position(), self.buffer(1));
    }

    pub fn unsent_bytes(&self) -> usize {
        self.queued_bytes + self.fresh.len()
    }

    pub fn set_carries_snapshot(&mut self, carries_snapshot: bool, socket: &Socket) {
        if std::mem::replace(&mut self.carries_snapshot, carries_snapshot) != carries_snapshot {
            socket.limit_unsent(carries_snapshot.then_some(SNAPSHOT_BYTES_IN_KERNEL));
        }
    }

    /// Starts a send, unless one is in flight or there is nothing to send.
    pub fn flush(&mut self, token: Token, socket: &Socket, policy: Policy, context: &mut Context) {
        if self.in_flight.is_some() || self.unsent_bytes() == 0 {
            return;
        }
        self.seal();
        let is_wanted = policy == Policy::Yes || (policy == Policy::Auto && self.copied_in_a_row < COPIED_IN_A_ROW_MAX);
        let is_worthwhile = is_wanted && self.queued_bytes >= ZERO_COPY_BYTES_MIN && self.plain_sends_due == 0;
        self.plain_sends_due = self.plain_sends_due.saturating_sub(1);
        let is_zero_copy = context.ring.send(token, socket, &self.queue, is_worthwhile);
        self.in_flight = Some(if is_zero_copy { SendKind::ZeroCopy } else { SendKind::Plain });
    }

    /// Takes a completion of its sends, other than an error. Returns what it says was sent.
    pub fn handle(&mut self, completion: Completion) -> Option<(usize, SendKind)> {
        match completion {
            Completion::Sent(Ok(count)) => {
                self.queued_bytes -= count;
                drop_sent(&mut self.queue, count);
                return self.in_flight.take().map(|kind| (count, kind));
            }
            Completion::ZeroCopyRefused => (self.in_flight, self.plain_sends_due) = (None, PLAIN_SENDS_AFTER_REFUSAL),
            Completion::Released { was_copied: true } => self.copied_in_a_row = self.copied_in_a_row.saturating_add(1),
            Completion::Released { was_copied: false } => self.copied_in_a_row = 0,
            _ => unreachable!("not a completion of a send"),
        }
        None
    }

    fn seal(&mut self) {
        if !self.fresh.is_empty() {
            self.queued_bytes += self.fresh.len();
            std::mem::take(&mut self.fresh).into_pieces(|piece| self.queue.push_back(piece));
        }
    }
}
