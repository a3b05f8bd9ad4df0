//! The ticket ring: one total order for all work, with no lock.
//!
//! Any core publishes. Each shard has a `Reader`, which yields the tickets addressed to it, in order.
//! One `Retirer` takes tickets back, in order, once all their shards have finished them. A shard that
//! is not addressed is never waited for: it may sleep through any number of laps.
#![allow(unsafe_code)]

use super::sync::{AtomicU32, AtomicU64, Ordering, UnsafeCell, fence};
use crossbeam::utils::CachePadded;
use std::sync::Arc;

/// The counter holds the latest ticket's time below the next ticket's low bits, so that one atomic
/// operation hands out both, and time never runs against ticket order. 44 bits last until 2527.
const TIME_BITS: u32 = 44;
const TIME_MASK: u64 = (1 << TIME_BITS) - 1;
const TICKET_MASK: u64 = u64::MAX >> TIME_BITS;
/// A stamp holds a slot's lap above one bit for each of this many shards, so that one load tells a
/// shard both that its next ticket is published and whether it is addressed.
const SHARDS_PER_STAMP: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

struct Slot<T> {
    unfinished: AtomicU32,
    /// The work and its time. Written before the stamps, read by the addressed shards before they
    /// finish, and taken by the retirer after they all have.
    work: UnsafeCell<Option<(Arc<T>, i64)>>,
}

pub struct TicketRing<T> {
    /// Finishing another ring's claim would free a slot that is still read.
    id: u64,
    counter: CachePadded<AtomicU64>,
    /// Every ticket below this one is retired, and its slot is free.
    retired: CachePadded<AtomicU64>,
    slots: Box<[CachePadded<Slot<T>>]>,
    stamps: Box<[AtomicU64]>,
    stamps_per_slot: usize,
}

// SAFETY: the stamps, `unfinished` and `retired` pass each `work` cell from its one writer to its
// readers and on to the retirer, and what it holds is an `Arc` of something `Send` and `Sync`.
unsafe impl<T: Send + Sync> Sync for TicketRing<T> {}

/// A shard's turn at a ticket, to be given back to `finish`.
pub struct Claim<T> {
    ring_id: u64,
    ticket: Ticket,
    pub unix_millis: i64,
    pub work: Arc<T>,
}

impl<T> Claim<T> {
    pub fn ticket(&self) -> Ticket {
        self.ticket
    }
}

impl<T> TicketRing<T> {
    pub fn new(capacity: usize, shard_count: usize) -> (Arc<Self>, Vec<Reader<T>>, Retirer<T>) {
        assert!(capacity.is_power_of_two() && (capacity as u64) < TICKET_MASK && shard_count > 0);
        let stamps_per_slot = shard_count.div_ceil(SHARDS_PER_STAMP);
        let slot = |_| CachePadded::new(Slot { unfinished: AtomicU32::new(0), work: UnsafeCell::default() });
        static RINGS_MADE: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(0);
        let ring = Arc::new(Self {
            id: RINGS_MADE.fetch_add(1, Ordering::Relaxed),
            counter: CachePadded::new(AtomicU64::new(0)),
            retired: CachePadded::new(AtomicU64::new(0)),
            slots: (0..capacity).map(slot).collect(),
            stamps: (0..capacity * stamps_per_slot).map(|_| AtomicU64::new(0)).collect(),
            stamps_per_slot,
        });
        let readers = (0..shard_count).map(|shard| Reader { ring: Arc::clone(&ring), shard, next: 0 }).collect();
        (Arc::clone(&ring), readers, Retirer { ring, next: 0 })
    }

    /// Takes the next ticket for `work`, addressed to `shards`, which ascend. `None` if the ring is
    /// full. Afterwards the caller wakes those shards, or every core if it `is_overtaken`.
    pub fn publish(&self, work: &Arc<T>, shards: &[usize], unix_millis: i64) -> Option<Ticket> {
        assert!(shards.is_sorted_by(|a, b| a < b));
        let (ticket, time) = self.take_ticket(unix_millis)?;
        let slot = self.slot(ticket);
        // SAFETY: the ticket is ours alone, and the slot's previous ticket was seen to be retired.
        slot.work.with_mut(|cell| unsafe { *cell = Some((Arc::clone(work), time)) });
        slot.unfinished.store(shards.len() as u32, Ordering::Relaxed);
        let mut shards = shards.iter().peekable();
        for group in 0..self.stamps_per_slot {
            let mut stamp = u64::from(self.lap(ticket)) << SHARDS_PER_STAMP;
            while let Some(shard) = shards.next_if(|shard| **shard / SHARDS_PER_STAMP == group) {
                stamp |= 1 << (shard % SHARDS_PER_STAMP);
            }
            self.stamp(ticket, group).store(stamp, Ordering::Release);
        }
        Some(Ticket(ticket))
    }

    /// Whether a later ticket has been taken. If so, a core that was woken for that one may have found
    /// this one not yet published, or not yet finished, and gone back to sleep.
    pub fn is_overtaken(&self, ticket: Ticket) -> bool {
        fence(Ordering::SeqCst);
        self.counter.load(Ordering::Relaxed) >> TIME_BITS != (ticket.0 + 1) & TICKET_MASK
    }

    /// Returns whether this shard was the ticket's last.
    pub fn finish(&self, claim: Claim<T>) -> bool {
        assert_eq!(claim.ring_id, self.id);
        self.slot(claim.ticket.0).unfinished.fetch_sub(1, Ordering::AcqRel) == 1
    }

    fn take_ticket(&self, unix_millis: i64) -> Option<(u64, i64)> {
        let now = unix_millis.clamp(0, TIME_MASK as i64) as u64;
        loop {
            // In this order, the counter is never behind `retired`.
            let retired = self.retired.load(Ordering::Acquire);
            let counter = self.counter.load(Ordering::Relaxed);
            let in_flight = (counter >> TIME_BITS).wrapping_sub(retired) & TICKET_MASK;
            if self.retired.load(Ordering::Relaxed) != retired {
                // A long pause between the loads could hide a wrap of the ticket's low bits.
                continue;
            }
            if in_flight >= self.slots.len() as u64 {
                return None;
            }
            let (ticket, time) = (retired + in_flight, now.max(counter & TIME_MASK));
            let advanced = (ticket + 1) << TIME_BITS | time;
            if self.counter.compare_exchange(counter, advanced, Ordering::Relaxed, Ordering::Relaxed).is_ok() {
                return Some((ticket, time as i64));
            }
        }
    }

    fn slot_index(&self, ticket: u64) -> usize {
        ticket as usize & (self.slots.len() - 1)
    }

    fn slot(&self, ticket: u64) -> &Slot<T> {
        &self.slots[self.slot_index(ticket)]
    }

    fn stamp(&self, ticket: u64, group: usize) -> &AtomicU64 {
        &self.stamps[self.slot_index(ticket) * self.stamps_per_slot + group]
    }

    /// Counts from 1, so that a new ring's stamps match no ticket.
    fn lap(&self, ticket: u64) -> u32 {
        ((ticket >> self.slots.len().trailing_zeros()) as u32).wrapping_add(1)
    }

    /// The shards of `group` that `ticket` addresses. `None` before it is published, and after its
    /// slot is reused.
    fn addressed(&self, ticket: u64, group: usize) -> Option<u32> {
        let stamp = self.stamp(ticket, group).load(Ordering::Acquire);
        ((stamp >> SHARDS_PER_STAMP) as u32 == self.lap(ticket)).then_some(stamp as u32)
    }
}

pub struct Reader<T> {
    ring: Arc<TicketRing<T>>,
    shard: usize,
    next: u64,
}

impl<T> Reader<T> {
    /// Skips the tickets for other shards, and says whether one for this shard is next.
    pub fn is_ready(&mut self) -> bool {
        loop {
            match self.ring.addressed(self.next, self.shard / SHARDS_PER_STAMP) {
                Some(shards) if shards & 1 << (self.shard % SHARDS_PER_STAMP) != 0 => return true,
                Some(_) => self.next += 1,
                // No ticket for this shard retires without it, so the jump misses none.
                None => match self.ring.retired.load(Ordering::Acquire) {
                    retired if retired > self.next => self.next = retired,
                    _ => return false,
                },
            }
        }
    }

    pub fn claim(&mut self) -> Option<Claim<T>> {
        if !self.is_ready() {
            return None;
        }
        let ticket = Ticket(self.next);
        self.next += 1;
        // SAFETY: the stamp says that the cell is written, and nobody writes it again before this
        // shard has finished the ticket.
        let work = self.ring.slot(ticket.0).work.with(|cell| unsafe { (*cell).clone() });
        let (work, unix_millis) = work.expect("a published ticket has work");
        Some(Claim { ring_id: self.ring.id, ticket, unix_millis, work })
    }
}

pub struct Retirer<T> {
    ring: Arc<TicketRing<T>>,
    next: u64,
}

impl<T> Retirer<T> {
    /// Whether the oldest ticket is finished on all its shards.
    pub fn is_ready(&self) -> bool {
        // The last stamp, since the publisher is done with the slot only after that.
        self.ring.addressed(self.next, self.ring.stamps_per_slot - 1).is_some()
            && self.ring.slot(self.next).unfinished.load(Ordering::Acquire) == 0
    }

    pub fn retire(&mut self) -> Option<(Ticket, Arc<T>)> {
        if !self.is_ready() {
            return None;
        }
        let ticket = Ticket(self.next);
        // SAFETY: the publisher and every addressed shard are done with the cell, and the next
        // publisher waits for `retired`.
        let work = self.ring.slot(ticket.0).work.with_mut(|cell| unsafe { (*cell).take() });
        self.next += 1;
        self.ring.retired.store(self.next, Ordering::Release);
        Some((ticket, work.expect("a published ticket has work").0))
    }
}
