//! Keeps a connection to the primary: connecting, timeouts, ACKs, and trying again.

use super::Control;
use crate::config::{Config, Endpoint, ZeroCopy};
use crate::engine::{Availability, Shard};
use crate::keyspace::DbIndex;
use crate::replication::Offset;
use crate::replication::replica::{Link, LinkError};
use crate::resp::{InputBuffer, Protocol, encode_command};
use crate::runtime::{Completion, Socket};
use crate::server::clients::{ClientKind, ClientReport, Outbound};
use crate::server::context::{Context, Token};
use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};
use tracing::{info, warn};

/// Batches from the primary that are not merged yet. Beyond this, TCP holds the primary back.
const BATCHES_IN_FLIGHT_MAX: usize = 8;
const REPORT_PERIOD: Duration = Duration::from_secs(1);
const FIRST_RETRY_DELAY: Duration = Duration::from_millis(125);
const NETWORK_RETRY_DELAY_MAX: Duration = Duration::from_secs(1);
/// A failure over data costs the primary a snapshot each time, so these are spaced further.
const DATA_RETRY_DELAY_MAX: Duration = Duration::from_secs(16);

pub struct Upstream {
    pub primary: Endpoint,
    pub attempt: Option<Attempt>,
    retry_at: Instant,
    failures: u32,
    /// Cleared when the link comes up.
    pub last_error: Option<String>,
    /// When the link went down, if it was ever up.
    pub down_since: Option<Instant>,
}

/// One try at reaching the primary, and the connection that it leads to.
pub struct Attempt {
    /// Also its client id. Completions and continuations of earlier attempts do not match it.
    pub number: u64,
    untried: Vec<SocketAddr>,
    socket: Option<Socket>,
    /// Set once connected.
    pub link: Option<Link>,
    pub stage: Stage,
    /// `None` while the ring reads into it.
    pub input: Option<InputBuffer>,
    lent_input: InputBuffer,
    outbound: Outbound,
    pub batches_in_flight: usize,
    /// The stream's bytes in those batches.
    pub unapplied_bytes: u64,
    started_at: Instant,
    pub heard_at: Instant,
    reported_at: Instant,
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

impl Upstream {
    pub fn new(primary: Endpoint, now: Instant) -> Self {
        Self { primary, attempt: None, retry_at: now, failures: 0, last_error: None, down_since: None }
    }

    pub fn follows(&self, primary: &Endpoint) -> bool {
        self.primary.port == primary.port && self.primary.host.eq_ignore_ascii_case(&primary.host)
    }

    pub fn stage(&self) -> Stage {
        self.attempt.as_ref().map_or(Stage::Negotiating, |attempt| attempt.stage)
    }

    pub fn is_up(&self) -> bool {
        self.stage() == Stage::Up
    }

    pub fn is_syncing(&self) -> bool {
        match self.stage() {
            Stage::Negotiating => self.link().is_some_and(Link::is_syncing),
            stage => stage != Stage::Up,
        }
    }

    pub fn link(&self) -> Option<&Link> {
        self.attempt.as_ref()?.link.as_ref()
    }

    pub fn has_work(&self) -> bool {
        self.attempt.as_ref().is_some_and(Attempt::can_read)
    }

    /// As ROLE names it.
    pub fn state_name(&self) -> &'static str {
        match &self.attempt {
            None => "connect",
            Some(_) if self.is_up() => "connected",
            Some(_) if self.is_syncing() => "sync",
            Some(attempt) if attempt.link.is_some() => "handshake",
            Some(_) => "connecting",
        }
    }

    pub fn availability(&self, config: &Config) -> Availability {
        match self.stage() {
            Stage::Up | Stage::Committing => Availability::Ready,
            Stage::Loading { hides_old_data: true } | Stage::Draining { hides_old_data: true } => Availability::Loading,
            _ if config.replica_serve_stale_data => Availability::Ready,
            _ => Availability::Stale,
        }
    }

    /// The link as CLIENT LIST shows it, while it is up.
    pub fn report(&self, db: DbIndex, now: Instant) -> Option<ClientReport> {
        let attempt = self.attempt.as_ref().filter(|_| self.is_up())?;
        let socket = attempt.socket.as_ref()?;
        let (peer, local) = socket.addresses().ok()?;
        Some(ClientReport {
            connection: None,
            client: attempt.number,
            kind: ClientKind::Primary,
            peer,
            local,
            descriptor: socket.descriptor(),
            age_seconds: (now - attempt.started_at).as_secs(),
            idle_seconds: (now - attempt.heard_at).as_secs(),
            db,
            input_bytes: attempt.input.as_ref().map_or(0, |input| input.len()),
            output_bytes: attempt.outbound.unsent_bytes(),
            last_command: "NULL",
            protocol: Protocol::Resp2,
            labels: Default::default(),
        })
    }
}

impl Attempt {
    fn new(number: u64, now: Instant) -> Self {
        Self {
            number,
            untried: Vec::new(),
            socket: None,
            link: None,
            stage: Stage::Negotiating,
            input: None,
            lent_input: InputBuffer::default(),
            outbound: Outbound::default(),
            batches_in_flight: 0,
            unapplied_bytes: 0,
            started_at: now,
            heard_at: now,
            reported_at: now,
        }
    }

    /// There is input to look at, and room for what it may bring.
    pub fn can_read(&self) -> bool {
        let is_paused = matches!(self.stage, Stage::Draining { .. } | Stage::Committing);
        self.input.is_some() && !is_paused && self.batches_in_flight < BATCHES_IN_FLIGHT_MAX
    }

    pub fn receive(&mut self, context: &mut Context) {
        if let (Some(input), Some(socket), Some(link)) = (self.input.take(), &self.socket, &self.link) {
            self.lent_input = input;
            context.ring.receive(Token::Upstream(self.number), socket, self.lent_input.lend(link.wanted()), false);
        }
    }

    pub fn send(&mut self, bytes: Vec<u8>, context: &mut Context) {
        self.outbound.push(bytes.into());
        self.flush(context);
    }

    pub fn send_ack(&mut self, offset: Offset, context: &mut Context) {
        self.reported_at = context.now;
        self.send(encode_command(&["REPLCONF", "ACK", &offset.to_string()]), context);
    }

    fn flush(&mut self, context: &mut Context) {
        if let Some(socket) = &self.socket {
            self.outbound.flush(Token::Upstream(self.number), socket, ZeroCopy::No, context);
        }
    }

    /// Tries the primary's next address. If there is none, fails with `last_error`.
    fn connect(&mut self, mut last_error: io::Error, context: &mut Context) -> io::Result<()> {
        while let Some(address) = self.untried.pop() {
            match Socket::for_address(address) {
                Ok(socket) => {
                    context.ring.connect(Token::Upstream(self.number), self.socket.insert(socket), address);
                    return Ok(());
                }
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }

    fn handle_completion(&mut self, completion: Completion, context: &mut Context) -> io::Result<()> {
        match completion {
            Completion::Resolved(addresses) => {
                self.untried = addresses?.into_iter().rev().collect();
                self.connect(io::Error::other("its name has no address"), context)?;
            }
            Completion::Connected(Err(error)) => self.connect(error, context)?,
            Completion::Connected(Ok(())) => {
                self.socket.as_ref().expect("it connected").tune(context.config.tcp_keepalive)?
            }
            Completion::Received(_, Ok(0)) => return Err(io::Error::other("the primary closed the connection")),
            Completion::Received(buffer, count) => {
                let count = count?;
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

impl Control {
    pub(super) fn attempt(&mut self, number: u64) -> Option<&mut Attempt> {
        self.upstream.as_mut()?.attempt.as_mut().filter(|attempt| attempt.number == number)
    }

    pub(super) fn handle_upstream_completion(&mut self, number: u64, completion: Completion, context: &mut Context) {
        let Some(attempt) = self.attempt(number) else { return };
        let has_connected = matches!(completion, Completion::Connected(Ok(())));
        match attempt.handle_completion(completion, context) {
            Err(error) => self.lose_connection(error.to_string(), context),
            // The position to resume from is known only once all earlier work is merged.
            Ok(()) if has_connected => {
                self.fence(context, move |control, context| control.begin_handshake(number, context))
            }
            Ok(()) => {}
        }
    }

    fn begin_handshake(&mut self, number: u64, context: &mut Context) {
        let resume = self.coordinator.backlog_start().map(|_| self.coordinator.position());
        let (link, first) =
            Link::open(&context.config, context.shared.engine.router.clone(), resume, self.coordinator.stream_db());
        if let Some(attempt) = self.attempt(number) {
            info!("MASTER <-> REPLICA sync started");
            (attempt.link, attempt.input) = (Some(link), Some(InputBuffer::default()));
            attempt.send(first, context);
        }
    }

    pub(super) fn tick_upstream(&mut self, context: &mut Context) {
        let (Some(upstream), now) = (&mut self.upstream, context.now) else { return };
        let Some(attempt) = &mut upstream.attempt else {
            if now >= upstream.retry_at {
                let attempt = upstream.attempt.insert(Attempt::new(context.shared.next_client_id(), now));
                context.ring.resolve(Token::Upstream(attempt.number), &upstream.primary.host, upstream.primary.port);
            }
            return;
        };
        // Silence counts only while this side is listening.
        if attempt.input.is_some() {
            attempt.heard_at = now;
        }
        if now - attempt.heard_at > context.config.repl_timeout {
            let seconds = context.config.repl_timeout.as_secs();
            return self.lose_connection(format!("nothing came for {seconds} seconds (repl-timeout)"), context);
        }
        match attempt.stage {
            _ if now - attempt.reported_at < REPORT_PERIOD => {}
            Stage::Negotiating => attempt.reported_at = now,
            Stage::Up => attempt.send_ack(self.coordinator.position().offset, context),
            // A sign of life for a primary that has sent it all and waits for the first ACK.
            _ => {
                attempt.reported_at = now;
                attempt.send(b"\n".into(), context);
            }
        }
    }

    fn lose_connection(&mut self, cause: String, context: &mut Context) {
        let error = match self.upstream.as_ref().and_then(Upstream::link) {
            Some(link) => link.explain_loss(cause),
            None => LinkError::Network(cause),
        };
        self.lose_link(&error, context);
    }

    /// Ends the attempt, and plans the next.
    pub(super) fn lose_link(&mut self, error: &LinkError, context: &mut Context) {
        let Some(upstream) = &mut self.upstream else { return };
        if upstream.is_up() {
            upstream.down_since = Some(context.now);
            if !error.is_about_data() {
                upstream.failures = 0;
            }
        }
        let delay_max = if error.is_about_data() { DATA_RETRY_DELAY_MAX } else { NETWORK_RETRY_DELAY_MAX };
        let delay = match upstream.failures + u32::from(error.is_about_data()) {
            0 => Duration::ZERO,
            failures => (FIRST_RETRY_DELAY * (1 << failures.min(16))).min(delay_max),
        };
        warn!("Connection with master {} lost: {error}. Trying again in {delay:?}.", upstream.primary);
        upstream.failures += 1;
        (upstream.retry_at, upstream.last_error) = (context.now + delay, Some(error.to_string()));
        self.close_link(context);
        self.update_availability(context);
        self.tick_upstream(context);
    }

    /// Batches that have their tickets are still applied; nothing more is read.
    pub(super) fn close_link(&mut self, context: &mut Context) {
        let Some(attempt) = self.upstream.as_mut().and_then(|upstream| upstream.attempt.take()) else { return };
        attempt.socket.iter().for_each(Socket::close);
        if matches!(attempt.stage, Stage::Loading { .. } | Stage::Draining { .. }) {
            self.barrier(context, Shard::discard_load, |_, _, _| {});
        }
    }
}
