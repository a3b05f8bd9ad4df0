//! One thread's share of a load, over connections that never block it.

use super::{Load, Requests};
use crate::bench::client::PATIENCE;
use crate::bench::outcome::{Latencies, latencies, record};
use crate::resp::parse_integer;
use crate::runtime::blocking::{Stream, Waiter, read_some, thread_cpu_time};
use crate::runtime::clock;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, Write};
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

/// With this much unanswered, a connection takes no more. Their latency still counts from when they were due.
const UNSENT_BYTES_MAX: usize = 4 << 20;
const UNANSWERED_MAX: usize = 1 << 20;
const READ_BYTES: usize = 64 * 1024;
/// Requests that fall due within this time go out together.
const PAUSE_MIN: Duration = Duration::from_micros(100);
const PAUSE_MAX: Duration = Duration::from_millis(100);

/// How hard the thread itself found it.
pub struct Effort {
    pub busy_share: f64,
    /// From when a request was due until it was made, unless the server held it up.
    pub lateness: Latencies,
}

struct Connection {
    stream: Stream,
    unsent: VecDeque<u8>,
    unparsed: Vec<u8>,
    /// When each unanswered request was due, and how many in a row were.
    unanswered: VecDeque<(Instant, u64)>,
}

pub(super) struct Driver<'a> {
    load: &'a Load<'a>,
    connections: Vec<Connection>,
    requests: Requests,
    answers: &'a Mutex<Latencies>,
    /// On a schedule: the number of its next request. The threads take turns.
    next: u64,
    next_connection: usize,
    held_up_at: Option<Instant>,
    is_exhausted: bool,
    scratch: Vec<u8>,
    lateness: Latencies,
}

impl<'a> Driver<'a> {
    pub fn new(load: &'a Load<'a>, index: u64, streams: Vec<Stream>, answers: &'a Mutex<Latencies>) -> Self {
        let connect =
            |stream| Connection { stream, unsent: VecDeque::new(), unparsed: Vec::new(), unanswered: VecDeque::new() };
        Self {
            load,
            connections: streams.into_iter().map(connect).collect(),
            requests: Requests::new(load.options, &load.options.mix, index),
            answers,
            next: index,
            next_connection: 0,
            held_up_at: None,
            is_exhausted: false,
            scratch: Vec::new(),
            lateness: latencies(),
        }
    }

    pub fn run(mut self) -> io::Result<Effort> {
        let mut waiter = Waiter::new(self.connections.iter().map(|connection| &connection.stream))?;
        let (mut buffer, mut heard_at) = (vec![0; READ_BYTES], clock::now());
        loop {
            let patience = if self.load.schedule.is_some() { self.make_due() } else { self.refill() };
            self.connections.iter_mut().try_for_each(Connection::send)?;
            let is_idle = self.connections.iter().all(|connection| connection.unanswered.is_empty());
            if is_idle && (self.is_exhausted || self.load.is_over.load(Relaxed)) {
                let busy_share = thread_cpu_time().as_secs_f64() / (clock::now() - self.load.started_at).as_secs_f64();
                return Ok(Effort { busy_share, lateness: self.lateness });
            }
            let ready = waiter.wait(patience)?;
            if is_idle || !ready.is_empty() {
                heard_at = clock::now();
            } else if clock::now() - heard_at > PATIENCE {
                return Err(io::Error::other(format!("the primary has not answered for {PATIENCE:?}")));
            }
            for index in ready {
                let count = self.connections[index].receive(&mut buffer)?;
                self.connections[index].settle(count, &mut self.answers.lock().expect("no panic"));
            }
        }
    }

    /// Gives each idle connection another pipeline.
    fn refill(&mut self) -> Duration {
        let Load { options, count, claimed, is_over, .. } = self.load;
        for connection in self.connections.iter_mut().filter(|connection| connection.unanswered.is_empty()) {
            let share = count.saturating_sub(claimed.fetch_add(options.pipeline, Relaxed)).min(options.pipeline);
            self.is_exhausted = share == 0 || is_over.load(Relaxed);
            if self.is_exhausted {
                break;
            }
            self.scratch.clear();
            (0..share).for_each(|_| self.requests.write_any(&mut self.scratch));
            connection.unsent.extend(&self.scratch);
            connection.unanswered.push_back((clock::now(), share));
        }
        PAUSE_MAX
    }

    /// Makes the requests that are due, up to a pipeline for each connection. Returns how long it may then wait.
    fn make_due(&mut self) -> Duration {
        let (load, now) = (self.load, clock::now());
        let due_at = |request| {
            load.started_at + Duration::from_secs_f64(load.schedule.expect("it has one").time_of(request).min(1e9))
        };
        let (mut is_held_up, connection_count) = (true, self.connections.len());
        for _ in 0..connection_count {
            self.next_connection = (self.next_connection + 1) % connection_count;
            let connection = &mut self.connections[self.next_connection];
            if connection.unsent.len() >= UNSENT_BYTES_MAX || connection.unanswered.len() >= UNANSWERED_MAX {
                continue;
            }
            is_held_up = false;
            for _ in 0..load.options.pipeline {
                let due = due_at(self.next);
                self.is_exhausted = self.next >= load.count || load.is_over.load(Relaxed);
                if self.is_exhausted || due > now {
                    return if self.is_exhausted { PAUSE_MAX } else { (due - now).clamp(PAUSE_MIN, PAUSE_MAX) };
                }
                self.scratch.clear();
                self.requests.write_any(&mut self.scratch);
                connection.unsent.extend(&self.scratch);
                connection.unanswered.push_back((due, 1));
                record(&mut self.lateness, now - due, self.held_up_at.is_none_or(|then| due > then).into());
                self.next += load.thread_count;
            }
        }
        if is_held_up {
            self.held_up_at = Some(now);
        }
        if is_held_up { PAUSE_MAX } else { Duration::ZERO }
    }
}

impl Connection {
    fn send(&mut self) -> io::Result<()> {
        while !self.unsent.is_empty() {
            match self.stream.write(self.unsent.as_slices().0) {
                Ok(count) if count == self.unsent.len() => self.unsent.clear(),
                Ok(count) => _ = self.unsent.drain(..count),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => return Err(lost(error)),
            }
        }
        Ok(())
    }

    /// Reads all that has come, and returns how many replies that ended.
    fn receive(&mut self, buffer: &mut [u8]) -> io::Result<u64> {
        let mut count = 0;
        loop {
            let len = match read_some(&self.stream, buffer) {
                Ok(0) => return Err(lost(ErrorKind::UnexpectedEof.into())),
                Ok(len) => len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(count),
                Err(error) => return Err(lost(error)),
            };
            self.unparsed.extend_from_slice(&buffer[..len]);
            let mut at = 0;
            while let Some(len) = reply_len(&self.unparsed[at..])? {
                (at, count) = (at + len, count + 1);
            }
            self.unparsed.drain(..at);
            if len < buffer.len() {
                return Ok(count);
            }
        }
    }

    fn settle(&mut self, mut count: u64, answers: &mut Latencies) {
        let now = clock::now();
        while let Some((due, waiting)) = self.unanswered.front_mut().filter(|_| count > 0) {
            let answered = count.min(*waiting);
            record(answers, now - *due, answered);
            (*waiting, count) = (*waiting - answered, count - answered);
            self.unanswered.pop_front_if(|(_, waiting)| *waiting == 0);
        }
    }
}

fn lost(error: io::Error) -> io::Error {
    io::Error::other(format!("lost the connection to the primary: {error}"))
}

/// `None` until it is whole. None of a load's commands has an array for a reply.
fn reply_len(input: &[u8]) -> io::Result<Option<usize>> {
    let Some(newline) = input.iter().position(|byte| *byte == b'\n') else { return Ok(None) };
    match &input[..newline] {
        [b'+' | b':', ..] | b"$-1\r" => Ok(Some(newline + 1)),
        [b'$', digits @ .., b'\r'] if let Some(len @ 0..) = parse_integer(digits) => {
            Ok(Some(newline + 3 + len as usize).filter(|len| *len <= input.len()))
        }
        line => Err(io::Error::other(format!("the primary replied {}", line.trim_ascii().escape_ascii()))),
    }
}
