//! One connection's TLS state. It does no I/O: `advance` says what its socket must do next.

use crate::runtime::Completion;
use crate::runtime::pieces::{drop_sent, leading};
use bytes::{Buf, Bytes, BytesMut};
use std::collections::VecDeque;
use std::io::{self, BufRead, ErrorKind, Write};

/// Bounds the time that one send spends encrypting on this core.
const PLAIN_BYTES_PER_SEND_MAX: usize = 256 * 1024;
/// Enough for one record. A caller that reads more at once gets more.
const READ_BYTES_MIN: usize = 17 * 1024;
const READ_BYTES_MAX: usize = 256 * 1024;

/// How much is decrypted with nobody to read it, to find the peer's farewell behind it. rustls holds no more.
const UNREAD_BYTES_MAX: usize = 16 * 1024;

pub enum Step<'a> {
    Receive(BytesMut),
    Send(&'a VecDeque<Bytes>),
    /// For the caller.
    Report(Completion),
}

pub struct Session {
    tls: rustls::Connection,
    /// The caller's buffer, while its receive is under way.
    reader: Option<BytesMut>,
    /// How much its send took, while that is under way.
    written: Option<usize>,
    /// Not yet decrypted. `None` while the socket reads into it.
    incoming: Option<BytesMut>,
    outgoing: VecDeque<Bytes>,
    is_sending: bool,
    has_ended: bool,
    /// The caller waits for the peer to leave, which it may say long before it closes the socket.
    awaits_hang_up: bool,
    has_peer_left: bool,
    /// Decrypted, and still with rustls.
    unread_bytes: usize,
    /// After a failed send, what has arrived can still be read.
    send_failure: Option<io::Error>,
    failure: Option<io::Error>,
}

impl Session {
    pub(super) fn new(tls: impl Into<rustls::Connection>) -> Self {
        let mut tls = tls.into();
        tls.set_buffer_limit(None);
        let (reader, written, outgoing, is_sending, has_ended, send_failure, failure) = Default::default();
        Self {
            tls,
            reader,
            written,
            incoming: Some(BytesMut::new()),
            outgoing,
            is_sending,
            has_ended,
            awaits_hang_up: false,
            has_peer_left: false,
            unread_bytes: 0,
            send_failure,
            failure,
        }
    }

    pub fn begin_receive(&mut self, buffer: BytesMut) {
        self.reader = Some(buffer);
    }

    pub fn await_hang_up(&mut self) {
        self.awaits_hang_up = true;
    }

    pub fn begin_send(&mut self, queue: &VecDeque<Bytes>) {
        let pieces: Vec<_> = leading(queue, PLAIN_BYTES_PER_SEND_MAX).map(io::IoSlice::new).collect();
        self.written = Some(self.tls.writer().write_vectored(&pieces).expect("its buffer has no limit"));
    }

    /// Takes the outcome of a step.
    pub fn handle(&mut self, completion: Completion) {
        match completion {
            Completion::Received(buffer, outcome) => {
                self.incoming = Some(buffer);
                match outcome {
                    Ok(count) => self.has_ended |= count == 0,
                    Err(error) => _ = self.failure.get_or_insert(error),
                }
            }
            Completion::Sent(Ok(count)) => {
                self.is_sending = false;
                drop_sent(&mut self.outgoing, count);
            }
            Completion::Sent(Err(error)) => (self.is_sending, self.send_failure) = (false, Some(error)),
            _ => unreachable!("it only sends and receives"),
        }
    }

    pub fn advance(&mut self, mut take: impl FnMut(Step)) {
        let count = self.decrypt().unwrap_or_else(|error| {
            self.failure = Some(error);
            0
        });
        let is_flushed = self.flush(&mut take);
        if self.has_ended && self.tls.is_handshaking() {
            self.failure
                .get_or_insert(io::Error::new(ErrorKind::ConnectionAborted, "the peer left during the TLS handshake"));
        }
        if let Some(buffer) = self.reader.take_if(|_| count > 0 || self.has_ended || self.failure.is_some()) {
            take(Step::Report(Completion::Received(
                buffer,
                self.failure.as_ref().map_or(Ok(count), |error| Err(copy(error))),
            )));
        }
        let failure = self.failure.as_ref().or(self.send_failure.as_ref());
        if let Some(count) = self.written.take_if(|_| failure.is_some() || (is_flushed && !self.tls.is_handshaking())) {
            take(Step::Report(Completion::Sent(failure.map_or(Ok(count), |error| Err(copy(error))))));
        }
        if self.awaits_hang_up && self.is_peer_gone() {
            self.awaits_hang_up = false;
            take(Step::Report(Completion::HungUp));
        }
        let wants_input =
            self.reader.is_some() || self.reads_ahead() || (self.written.is_some() && self.tls.is_handshaking());
        if let Some(mut buffer) = self.incoming.take_if(|_| wants_input) {
            let wanted = self.reader.as_ref().map_or(0, |reader| reader.capacity() - reader.len());
            buffer.reserve(wanted.clamp(READ_BYTES_MIN, READ_BYTES_MAX));
            take(Step::Receive(buffer));
        }
    }

    /// The notice of a clean end, or the cause of a failure, if it would be next on the wire.
    pub fn farewell(&mut self) -> Vec<u8> {
        if !self.outgoing.is_empty() {
            return Vec::new();
        }
        if self.failure.is_none() && !self.tls.is_handshaking() {
            self.tls.send_close_notify();
        }
        self.take_records()
    }

    fn is_peer_gone(&self) -> bool {
        self.has_peer_left || self.has_ended || self.failure.is_some()
    }

    fn reads_ahead(&self) -> bool {
        self.awaits_hang_up && !self.is_peer_gone() && self.unread_bytes < UNREAD_BYTES_MAX
    }

    /// Returns how much it added to the caller's buffer.
    fn decrypt(&mut self) -> io::Result<usize> {
        let mut count = 0;
        while self.failure.is_none() && (self.reader.is_some() || self.tls.is_handshaking() || self.reads_ahead()) {
            if let Some(buffer) = &mut self.reader {
                let (room, mut plain) = (buffer.capacity() - buffer.len(), self.tls.reader());
                #[expect(clippy::disallowed_methods, reason = "it reads from memory")]
                match plain.fill_buf() {
                    _ if room == 0 => break,
                    Ok([]) => {
                        self.has_ended = true;
                        break;
                    }
                    Ok(text) => {
                        let len = text.len().min(room);
                        buffer.extend_from_slice(&text[..len]);
                        plain.consume(len);
                        (count, self.unread_bytes) = (count + len, self.unread_bytes - len);
                        continue;
                    }
                    Err(_) => {}
                }
            }
            let Some(incoming) = self.incoming.as_mut().filter(|incoming| !incoming.is_empty()) else { break };
            let len = self.tls.read_tls(&mut &incoming[..])?;
            incoming.advance(len);
            let state = (self.tls.process_new_packets())
                .map_err(|error| io::Error::new(ErrorKind::InvalidData, format!("TLS: {error}")))?;
            (self.unread_bytes, self.has_peer_left) = (state.plaintext_bytes_to_read(), state.peer_has_closed());
        }
        Ok(count)
    }

    /// Returns whether all has been sent.
    fn flush(&mut self, take: &mut impl FnMut(Step)) -> bool {
        // The caller closes the socket before a send could begin, so an alert waits for `farewell`.
        let bytes = if self.failure.is_none() { self.take_records() } else { Vec::new() };
        if !bytes.is_empty() && self.send_failure.is_none() {
            self.outgoing.push_back(bytes.into());
        }
        if !(self.outgoing.is_empty() || self.send_failure.is_some() || std::mem::replace(&mut self.is_sending, true)) {
            take(Step::Send(&self.outgoing));
        }
        self.outgoing.is_empty()
    }

    fn take_records(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        while self.tls.wants_write() {
            self.tls.write_tls(&mut bytes).expect("a vector takes any write");
        }
        bytes
    }
}

fn copy(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}
