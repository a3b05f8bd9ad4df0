//! One try at reaching the primary, and the socket and buffers of the connection that it leads to.

use super::throttle::Throttle;
use crate::config::{Endpoint, Policy};
use crate::engine::Sender;
use crate::keyspace::DbIndex;
use crate::persistence::FileSink;
use crate::replication::replica::Link;
use crate::replication::{Offset, Position};
use crate::resp::{InputBuffer, Protocol, encode_command};
use crate::runtime::files::Draft;
use crate::runtime::{Completion, NetAddress, Socket};
use crate::server::clients::{ClientKind, ClientReport, Outbound};
use crate::server::context::{Context, Token};
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

/// Batches from the primary that are not merged yet. Beyond this, TCP holds the primary back.
const BATCHES_IN_FLIGHT_MAX: usize = 32;
/// The same for a snapshot that waits for the disk.
const UNSTORED_BYTES_MAX: u64 = 8 << 20;
/// A read of this much that fills its buffer has left more in the socket.
const FULL_READ_BYTES_MIN: usize = 64 << 10;
/// A primary that has more to send may take this long to fill the socket again.
const REFILL_TIME: Duration = Duration::from_millis(20);

pub struct Attempt {
    /// Also its client id. Completions and continuations of earlier attempts do not match it.
    pub number: u64,
    untried: Vec<SocketAddr>,
    socket: Option<Socket>,
    /// Set once connected.
    pub link: Option<Link>,
    pub sender: Option<Arc<Sender>>,
    pub stage: Stage,
    /// `None` while the ring reads into it.
    pub input: Option<InputBuffer>,
    lent_input: InputBuffer,
    was_read_full: bool,
    /// When the last read that followed a full one began.
    backed_up_at: Option<Instant>,
    outbound: Outbound,
    pub batches_in_flight: usize,
    /// The stream's bytes in those batches.
    pub unapplied_bytes: u64,
    /// While the snapshot goes to a file; with its position once all of it has come.
    pub storing: Option<(FileSink, Option<Position>)>,
    /// That file, until its data is in place.
    pub stored: Option<Draft>,
    pub throttle: Throttle,
    /// The offset of the primary's last GETACK. It is told as soon as that much is on disk.
    pub asked_at: Offset,
    pub acked: Offset,
    pub started_at: Instant,
    pub heard_at: Instant,
    pub reported_at: Instant,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Negotiating,
    Loading {
        hides_old_data: bool,
    },
    /// All of the snapshot is read, and the shards are still inserting it.
    Draining {
        hides_old_data: bool,
    },
    /// The barrier that puts it in place is on its way.
    Committing,
    Up,
}

impl Attempt {
    pub fn new(number: u64, now: Instant) -> Self {
        Self {
            number,
            untried: Vec::new(),
            socket: None,
            link: None,
            sender: None,
            stage: Stage::Negotiating,
            input: None,
            lent_input: InputBuffer::default(),
            was_read_full: false,
            backed_up_at: None,
            outbound: Outbound::default(),
            batches_in_flight: 0,
            unapplied_bytes: 0,
            storing: None,
            stored: None,
            throttle: Throttle::default(),
            asked_at: 0,
            acked: 0,
            started_at: now,
            heard_at: now,
            reported_at: now,
        }
    }

    /// There is input to look at, and room for what it may bring.
    pub fn can_read(&self) -> bool {
        let is_paused = matches!(self.stage, Stage::Draining { .. } | Stage::Committing);
        let is_disk_behind = self.storing.as_ref().is_some_and(|(sink, _)| sink.unwritten_bytes() > UNSTORED_BYTES_MAX);
        self.input.is_some()
            && !(is_paused || is_disk_behind || self.throttle.is_resting)
            && self.batches_in_flight < BATCHES_IN_FLIGHT_MAX
    }

    /// The primary sends faster than this side reads.
    pub fn is_backed_up(&self, now: Instant) -> bool {
        self.was_read_full || self.backed_up_at.is_some_and(|then| now - then < REFILL_TIME)
    }

    pub fn receive(&mut self, context: &mut Context) {
        if let (Some(input), Some(socket), Some(link)) = (self.input.take(), &self.socket, &self.link) {
            self.lent_input = input;
            if std::mem::take(&mut self.was_read_full) {
                self.backed_up_at = Some(context.now);
            }
            context.ring.receive(Token::Upstream(self.number), socket, self.lent_input.lend(link.wanted()), false);
        }
    }

    pub fn send(&mut self, bytes: Vec<u8>, context: &mut Context) {
        self.outbound.push(bytes.into());
        self.flush(context);
    }

    /// `synced` is how much of the stream is in the AOF on disk.
    pub fn send_ack(&mut self, offset: Offset, synced: Option<Offset>, context: &mut Context) {
        (self.reported_at, self.acked) = (context.now, offset);
        let words = ["REPLCONF", "ACK", &offset.to_string(), "FACK", &synced.unwrap_or(0).to_string()];
        self.send(encode_command(&words[..if synced.is_some() { 5 } else { 3 }]), context);
    }

    /// Takes more of a snapshot that goes to a file.
    pub fn store(&mut self, bytes: bytes::Bytes, ends_at: Option<Position>) {
        let (sink, position) = self.storing.as_mut().expect("the link was told to store");
        sink.push(bytes);
        if ends_at.is_some() {
            sink.close();
            (*position, self.stage) = (ends_at, Stage::Draining { hides_old_data: false });
        }
    }

    pub fn close(&self) {
        self.socket.iter().for_each(Socket::close);
    }

    /// The primary's address, with its name resolved.
    pub fn peer(&self) -> Option<Endpoint> {
        let (NetAddress::Tcp(peer), _) = self.socket.as_ref()?.addresses().ok()? else { return None };
        Some(Endpoint { host: peer.ip().to_string(), port: peer.port() })
    }

    /// The link as CLIENT LIST shows it.
    pub fn report(&self, db: DbIndex, now: Instant) -> Option<ClientReport> {
        let socket = self.socket.as_ref()?;
        let (peer, local) = socket.addresses().ok()?;
        Some(ClientReport {
            connection: None,
            client: self.number,
            kind: ClientKind::Primary,
            activity: Default::default(),
            peer,
            local,
            descriptor: socket.descriptor(),
            age_seconds: (now - self.started_at).as_secs(),
            idle_seconds: (now - self.heard_at).as_secs(),
            db,
            input_bytes: self.input.as_ref().map_or(0, |input| input.len()),
            output_bytes: self.outbound.unsent_bytes(),
            last_command: "NULL",
            protocol: Protocol::Resp2,
            labels: Default::default(),
        })
    }

    fn flush(&mut self, context: &mut Context) {
        if let Some(socket) = &self.socket {
            self.outbound.flush(Token::Upstream(self.number), socket, Policy::No, context);
        }
    }

    /// Tries the primary's next address. If there is none, fails with `last_error`.
    fn connect(&mut self, mut last_error: io::Error, context: &mut Context) -> io::Result<()> {
        while let Some(address) = self.untried.pop() {
            match Socket::for_address(address) {
                Ok(socket) => {
                    let host = context.config.replicaof.as_ref().map_or("", |primary| &primary.host);
                    let socket = socket.with_tls(context.config.tls.connect(host));
                    context.ring.connect(Token::Upstream(self.number), self.socket.insert(socket), address);
                    return Ok(());
                }
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }

    pub fn handle_completion(&mut self, completion: Completion, context: &mut Context) -> io::Result<()> {
        match completion {
            Completion::Resolved(addresses) => {
                self.untried = addresses?.into_iter().rev().collect();
                self.connect(io::Error::other("its name has no address"), context)?;
            }
            Completion::Connected(Err(error)) => self.connect(error, context)?,
            Completion::Connected(Ok(())) => {
                let socket = self.socket.as_ref().expect("it connected");
                socket.tune(context.config.tcp_keepalive)?;
                self.sender = Some(Arc::new(Sender::primary(self.number, socket.addresses()?.0)));
            }
            Completion::Received(_, Ok(0)) => return Err(io::Error::other("the primary closed the connection")),
            Completion::Received(buffer, count) => {
                let count = count?;
                self.was_read_full = count >= FULL_READ_BYTES_MIN && buffer.len() == buffer.capacity();
                self.lent_input.restore(buffer, count);
                self.input = Some(std::mem::take(&mut self.lent_input));
                self.heard_at = context.now;
                context.stats.input_bytes += count as u64;
                context.stats.replication_input_bytes += count as u64;
            }
            // What the primary sent before it went is still to be read; the read will report the loss.
            Completion::Sent(Err(_)) => {}
            sent => {
                self.outbound.handle(sent);
                self.flush(context);
            }
        }
        Ok(())
    }
}
