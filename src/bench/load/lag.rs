//! Measures replication lag: the time from sending a write to the primary until a replica returns it.

use crate::bench::client::{Address, PATIENCE};
use crate::bench::outcome::{Latencies, latencies, record};
use crate::resp::{encode_command, parse_integer};
use crate::runtime::blocking::sleep;
use crate::runtime::clock;
use std::collections::VecDeque;
use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

/// Markers are due on this schedule whether or not earlier ones have arrived, so an outage counts for
/// as long as it lasts.
const MARKER_PERIOD: Duration = Duration::from_millis(5);
const POLL_PERIOD: Duration = Duration::from_micros(500);

pub struct Probe {
    /// Since they were last taken.
    pub lags: Mutex<Latencies>,
    /// When the oldest marker that is still under way was due.
    pub waiting_since: Mutex<Option<Instant>>,
}

impl Probe {
    pub fn new() -> Self {
        Self { lags: latencies().into(), waiting_since: None.into() }
    }

    /// Runs until `is_over`, and then until the last marker has arrived.
    pub fn run(&self, key: &str, primary: &Address, replica: &Address, is_over: &AtomicBool) -> io::Result<()> {
        let (mut primary, mut replica) = (primary.connect()?, replica.connect()?);
        // Above any marker of an earlier run.
        let mut number = clock::unix_micros();
        let (mut under_way, mut next_due, mut has_begun) = (VecDeque::new(), clock::now(), false);
        loop {
            while clock::now() >= next_due && !(has_begun && is_over.load(Relaxed)) {
                (number, has_begun) = (number + 1, true);
                // A pause of this thread is no lag, but one of the server that it waited for is.
                under_way.push_back((number, if under_way.is_empty() { clock::now() } else { next_due }));
                primary.send(&encode_command(&["SET", key, &number.to_string()]))?;
                next_due = under_way.back().expect("just added").1 + MARKER_PERIOD;
            }
            let oldest = under_way.front().map(|(_, due)| *due);
            *self.waiting_since.lock().expect("no panic") = oldest;
            match oldest {
                None if is_over.load(Relaxed) => return Ok(()),
                None => sleep(next_due - clock::now()),
                Some(due) if clock::now() - due > PATIENCE => {
                    return Err(io::Error::other(format!("a write took over {PATIENCE:?} to reach a replica")));
                }
                Some(_) => {
                    sleep(POLL_PERIOD);
                    let arrived = match replica.call(&["GET", key]) {
                        Err(error) if ["LOADING", "MASTERDOWN"].iter().any(|code| error.to_string().contains(code)) => {
                            0
                        }
                        reply => parse_integer(reply?.as_bytes()).unwrap_or(0),
                    };
                    let arrived_at = clock::now();
                    while let Some((_, due)) = under_way.pop_front_if(|(marker, _)| *marker <= arrived) {
                        record(&mut self.lags.lock().expect("no panic"), arrived_at - due, 1);
                        primary.read()?;
                    }
                }
            }
        }
    }
}
