//! What the control core and a replica's connection, on whichever core, tell each other. It is a few
//! counters, so no replica can make messages pile up between them.

use crate::replication::Offset;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::AcqRel, Ordering::Relaxed};

/// A replica's connection is handed more once it has less than this to send.
const REFILL_BELOW_BYTES: u64 = 1 << 20;
/// Keeps the pieces, and so the sends, large.
const STREAM_REFILL_BYTES: u64 = 2 << 20;
/// The shards make up for what is handed over all at once, so a snapshot goes in smaller steps.
const SNAPSHOT_STEP_BYTES: u64 = 512 << 10;

#[derive(Default)]
pub struct Outlet {
    unsent_bytes: AtomicU64,
    carries_snapshot: AtomicBool,
    has_report: AtomicBool,
    /// One past the highest offset in the report, or zero if it has no ACK.
    after_ack: AtomicU64,
    /// The same for how far the replica's AOF is on disk, in any report so far.
    after_synced: AtomicU64,
}

impl Outlet {
    pub fn note_queued(&self, bytes: u64) {
        self.unsent_bytes.fetch_add(bytes, Relaxed);
    }

    /// Returns whether the primary must be told to look.
    pub fn note_sent(&self, bytes: u64) -> bool {
        let before = self.unsent_bytes.fetch_sub(bytes, Relaxed);
        let has_fallen_low = before >= REFILL_BELOW_BYTES && before - bytes < REFILL_BELOW_BYTES;
        // A snapshot's step may leave it low, if much was sent while the step was measured out.
        has_fallen_low || (before == bytes && self.carries_snapshot())
    }

    pub fn carries_snapshot(&self) -> bool {
        self.carries_snapshot.load(Relaxed)
    }

    pub(super) fn set_carries_snapshot(&self, carries_snapshot: bool) {
        self.carries_snapshot.store(carries_snapshot, Relaxed);
    }

    /// The replica sent an ACK, or with `None` a bare newline, as it does while it loads. Returns whether
    /// the primary must be told to look.
    pub fn note_report(&self, acked: Option<Offset>) -> bool {
        self.after_ack.fetch_max(acked.map_or(0, |offset| offset.saturating_add(1)), Relaxed);
        !self.has_report.swap(true, AcqRel)
    }

    /// Call before `note_report`.
    pub fn note_synced(&self, offset: Offset) {
        self.after_synced.fetch_max(offset.saturating_add(1), Relaxed);
    }

    pub(super) fn synced(&self) -> Option<Offset> {
        self.after_synced.load(Relaxed).checked_sub(1)
    }

    pub(super) fn take_report(&self) -> Option<Option<Offset>> {
        let has_report = self.has_report.load(Relaxed) && self.has_report.swap(false, AcqRel);
        has_report.then(|| self.after_ack.swap(0, Relaxed).checked_sub(1))
    }

    pub(super) fn unsent_bytes(&self) -> u64 {
        self.unsent_bytes.load(Relaxed)
    }

    pub(super) fn room_bytes(&self) -> u64 {
        match REFILL_BELOW_BYTES.saturating_sub(self.unsent_bytes()) {
            0 => 0,
            lacking if self.carries_snapshot() => lacking + SNAPSHOT_STEP_BYTES,
            _ => STREAM_REFILL_BYTES,
        }
    }
}

#[test]
fn a_step_that_is_overtaken_by_sends_still_leads_to_the_next() {
    let outlet = Outlet::default();
    outlet.set_carries_snapshot(true);
    outlet.note_queued(900 << 10);
    let room = outlet.room_bytes();
    assert!(!outlet.note_sent(600 << 10));
    outlet.note_queued(room);
    assert!(outlet.note_sent(outlet.unsent_bytes()));
}
