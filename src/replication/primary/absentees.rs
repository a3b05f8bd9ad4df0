//! Replicas that have lost their links, and for whom the stream is kept.

use crate::config::Endpoint;
use crate::replication::Offset;
use std::time::{Duration, Instant};
use tracing::info;

/// Beyond this, the one that left first is forgotten.
const ABSENTEES_MAX: usize = 1024;

pub struct Absentee {
    pub address: Endpoint,
    /// It has the stream at least this far.
    pub offset: Offset,
    pub since: Instant,
}

#[derive(Default)]
pub struct Absentees(pub Vec<Absentee>);

impl Absentees {
    pub fn add(&mut self, absentee: Absentee) {
        if self.0.len() == ABSENTEES_MAX {
            self.0.remove(0);
        }
        self.0.push(absentee);
    }

    /// A replica has asked to sync, from `offset` if it named one. Behind NAT, several can share an address.
    pub fn welcome(&mut self, address: &Endpoint, offset: Option<Offset>) {
        let namesakes = self.0.iter().enumerate().filter(|(_, absentee)| absentee.address.is(address));
        let distance =
            |absentee: &Absentee| offset.map_or(absentee.offset, |offset| offset.wrapping_sub(absentee.offset));
        if let Some((index, _)) = namesakes.min_by_key(|(_, absentee)| distance(absentee)) {
            self.0.remove(index);
        }
    }

    pub fn expire(&mut self, ttl: Duration, now: Instant) {
        for Absentee { address, .. } in self.0.extract_if(.., |absentee| !ttl.is_zero() && now - absentee.since > ttl) {
            info!("The stream is no longer kept for replica {address}, which has been gone for repl-backlog-ttl");
        }
    }
}
