//! One connection's share of a write storm.

use super::client::Client;
use super::report::{Latencies, latencies, record};
use super::storm::Options;
use super::workload::write_digits;
use crate::resp::encode_command;
use crate::runtime::clock;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const KEY_PREFIX: &str = "key:";
const KEY_DIGITS: usize = 12;

/// Counts of writes, over all connections.
#[derive(Default)]
pub struct Tally {
    claimed: AtomicU64,
    pub answered: AtomicU64,
}

/// The size of each write in the replication stream.
pub fn write_bytes(options: &Options) -> usize {
    blank_write(options).len()
}

fn blank_write(options: &Options) -> Vec<u8> {
    encode_command(&[
        "SET".to_owned(),
        format!("{KEY_PREFIX}{:0KEY_DIGITS$}", 0),
        "v".repeat(options.value_bytes as usize),
    ])
}

/// Sends pipelines of SETs until the storm has had its writes. A write's latency runs from the sending
/// of its pipeline to the last of that pipeline's replies.
pub fn drive(port: u16, options: &Options, tally: &Tally) -> io::Result<Latencies> {
    let (mut client, mut random, mut histogram) = (Client::connect(port)?, fastrand::Rng::new(), latencies());
    let blank = blank_write(options);
    let digits_at = memchr::memmem::find(&blank, KEY_PREFIX.as_bytes()).expect("it has a key") + KEY_PREFIX.len();
    let value_at = blank.len() - options.value_bytes as usize - 2;
    let mut pipeline = blank.repeat(options.pipeline as usize);
    loop {
        let count =
            options.writes.saturating_sub(tally.claimed.fetch_add(options.pipeline, Relaxed)).min(options.pipeline);
        if count == 0 {
            return Ok(histogram);
        }
        let writes = &mut pipeline[..count as usize * blank.len()];
        for write in writes.chunks_mut(blank.len()) {
            write_digits(&mut write[digits_at..][..KEY_DIGITS], random.u64(..options.keys));
            // No two values are alike, so a lost or reordered write shows in the digest.
            random.fill(&mut write[value_at..blank.len() - 2]);
        }
        let sent_at = clock::now();
        client.send(writes)?;
        (0..count).try_for_each(|_| client.read().map(drop))?;
        record(&mut histogram, clock::now() - sent_at, count);
        tally.answered.fetch_add(count, Relaxed);
    }
}
