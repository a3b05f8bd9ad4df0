//! Measures replication lag: the time from sending a write to the primary until a replica returns it.

use super::client::{Client, PATIENCE};
use super::report::{Latencies, latencies, record};
use crate::resp::{encode_command, parse_integer};
use crate::runtime::blocking::sleep;
use crate::runtime::clock;
use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

/// Markers go out on this schedule whether or not earlier ones have arrived, so an outage counts for
/// as long as it lasts.
const MARKER_PERIOD: Duration = Duration::from_millis(5);
const POLL_PERIOD: Duration = Duration::from_micros(500);

/// Runs until `is_over`, and then until the last marker has arrived.
pub fn probe(primary_port: u16, replica_port: u16, is_over: &AtomicBool) -> io::Result<Latencies> {
    let (mut primary, mut replica) = (Client::connect(primary_port)?, Client::connect(replica_port)?);
    let key = format!("lag:{replica_port}");
    let (mut histogram, mut under_way, mut sent, mut next_due) = (latencies(), VecDeque::new(), 0, clock::now());
    loop {
        if clock::now() >= next_due && (sent == 0 || !is_over.load(Relaxed)) {
            sent += 1;
            under_way.push_back((sent, clock::now()));
            primary.send(&encode_command(&["SET", &key, &sent.to_string()]))?;
            next_due = clock::now() + MARKER_PERIOD;
        }
        let Some(&(_, oldest_sent_at)) = under_way.front() else {
            if is_over.load(Relaxed) {
                return Ok(histogram);
            }
            sleep(next_due - clock::now());
            continue;
        };
        if clock::now() - oldest_sent_at > PATIENCE {
            return Err(io::Error::other(format!("a write took over {PATIENCE:?} to reach a replica")));
        }
        sleep(POLL_PERIOD);
        let arrived = parse_integer(replica.call(&["GET", &key])?.as_bytes()).unwrap_or(0);
        let arrived_at = clock::now();
        while let Some((_, sent_at)) = under_way.pop_front_if(|(marker, _)| *marker <= arrived) {
            record(&mut histogram, arrived_at - sent_at, 1);
            primary.read()?;
        }
    }
}
