//! Which RDB versions each replica reads.
//!
//! Valkey, Redis 8 and Tributary say what they are. Older versions of Redis all greet alike, as do 8.0
//! to 8.6, so those are taken for the likeliest, and for an older one once they have failed twice.

use super::Greeting;
use crate::config::{Endpoint, RdbVersion};
use crate::rdb::Trailers;
use std::collections::HashMap;
use std::time::{Duration, Instant};

const FAILURES_BEFORE_STEPPING_DOWN: u32 = 2;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const PAUSE_MAX: Duration = Duration::from_secs(16);
const REMEMBERED_FOR: Duration = Duration::from_secs(600);
const REMEMBERED_MAX: usize = 1024;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Product {
    #[default]
    Unknown,
    Redis8,
    Valkey {
        major: u32,
        minor: u32,
    },
    Tributary,
}

impl Product {
    pub(super) fn trailers(self) -> Trailers {
        match self {
            Self::Valkey { major, minor } if (major, minor) >= (9, 1) => Trailers::Shortest,
            _ => Trailers::Padded,
        }
    }
}

/// How a replica's latest syncs have gone.
#[derive(Clone, Copy)]
struct Record {
    /// It hung up on a snapshot that an older server would not have read.
    failures: u32,
    refusals: u32,
    updated_at: Instant,
}

#[derive(Default)]
pub struct Readers(HashMap<String, Record>);

impl Readers {
    /// The newest version to send it, and how long it must wait first because it was refused before.
    pub fn assess(&self, address: &Endpoint, greeting: &Greeting) -> (RdbVersion, Duration) {
        let (failures, refusals) =
            self.0.get(&address.to_string()).map_or((0, 0), |record| (record.failures, record.refusals));
        let is_older = failures >= FAILURES_BEFORE_STEPPING_DOWN;
        let ceiling = match greeting.product {
            Product::Unknown if is_older => RdbVersion::V9,
            Product::Unknown => RdbVersion::V10,
            Product::Redis8 if is_older => RdbVersion::V12,
            Product::Redis8 | Product::Tributary => RdbVersion::V13,
            Product::Valkey { major: 9.., .. } if greeting.reads_end_mark => RdbVersion::Valkey80,
            Product::Valkey { .. } => RdbVersion::V11,
        };
        (ceiling, if refusals == 0 { Duration::ZERO } else { (FIRST_PAUSE * (1 << refusals.min(8))).min(PAUSE_MAX) })
    }

    /// It went away without acknowledging a snapshot of this version.
    pub fn note_failure(&mut self, address: &Endpoint, product: Product, version: RdbVersion, now: Instant) {
        if matches!((product, version), (Product::Unknown, RdbVersion::V10) | (Product::Redis8, RdbVersion::V13)) {
            self.update(address, now, |record| record.failures += 1);
        }
    }

    /// If that was for being taken for an older server, it gets the benefit of the doubt again.
    pub fn note_refusal(&mut self, address: &Endpoint, now: Instant) {
        self.update(address, now, |record| (record.failures, record.refusals) = (0, record.refusals.saturating_add(1)));
    }

    pub fn note_success(&mut self, address: &Endpoint) {
        self.0.remove(&address.to_string());
    }

    /// One that gave no port cannot be told from others on its host.
    fn update(&mut self, address: &Endpoint, now: Instant, change: impl FnOnce(&mut Record)) {
        self.0.retain(|_, record| now - record.updated_at < REMEMBERED_FOR);
        if address.port != 0 && self.0.len() < REMEMBERED_MAX {
            let record =
                self.0.entry(address.to_string()).or_insert(Record { failures: 0, refusals: 0, updated_at: now });
            record.updated_at = now;
            change(record);
        }
    }
}
