//! Order first, execute second.
//!
//! A core turns what it has received into a `Job` and takes a ticket for it. Each shard runs its part
//! of each job in ticket order and appends the effects to its segment; the `Merger` reads them back
//! in the same order. Core `i` owns shard `i`, and the control core also owns the merger.

mod batch;
mod entanglement;
mod execute;
mod gauge;
mod interleave;
mod job;
mod load;
mod loan;
mod merge;
mod mode;
mod precedence;
mod prefetch;
mod replies;
mod routing;
mod scene;
mod segment;
mod sender;
mod shard;
mod snapshot;
mod sync;
pub mod tickets;
mod transaction;

pub use batch::{Batch, Request, Source};
pub use entanglement::{Entanglement, Entanglements};
pub use gauge::Pressure;
pub use job::{Job, Work};
pub use load::LoadBatch;
pub use merge::{Audience, Merger, Stream};
pub use mode::{Availability, DiskFault, Hold, Mode};
pub use replies::Replies;
pub use sender::Sender;
pub use shard::{Shard, ShardParts, Workload};
pub use snapshot::{CHUNK_BYTES, LEAD_BYTES, SnapshotFeed};
pub use tickets::Ticket;

use crate::acl;
use crate::commands::{Census, Scripts};
use crate::keyspace::{Router, ShardId};
use crate::runtime::Doorbell;
use crate::telemetry::Telemetry;
use crossbeam::utils::CachePadded;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use tickets::TicketRing;

/// The core that runs the coordinator, the link to a primary, and administration.
pub const CONTROL: ShardId = ShardId(0);
/// Tickets taken and not yet merged, at most.
const TICKETS_IN_FLIGHT_MAX: usize = 4096;

/// What all cores share.
pub struct Engine {
    pub router: Router,
    pub entanglements: Arc<Entanglements>,
    pub memory: gauge::MemoryGauge,
    pub precedence: precedence::Precedence,
    /// While nobody listens, the shards make no keyspace notifications.
    pub has_subscribers: AtomicBool,
    pub census: Census,
    pub scripts: Scripts,
    pub denials: acl::Log,
    pub telemetry: Telemetry,
    change_counts: Box<[CachePadded<AtomicU64>]>,
    tickets: Arc<TicketRing<Job>>,
    doorbells: Box<[CachePadded<(Doorbell, AtomicU64)>]>,
}

impl Engine {
    pub fn start(router: Router, databases: usize) -> io::Result<(Arc<Self>, Vec<ShardParts>, Merger)> {
        let doorbells = router.shards().map(|_| Ok(CachePadded::new((Doorbell::new()?, AtomicU64::new(0)))));
        let doorbells = doorbells.collect::<io::Result<_>>()?;
        let (tickets, readers, retirer) = TicketRing::new(TICKETS_IN_FLIGHT_MAX, router.shard_count());
        let (entanglements, memory) = (Entanglements::new(), gauge::MemoryGauge::new(router.shard_count()));
        let change_counts = router.shards().map(|_| CachePadded::default()).collect();
        let engine = Arc::new(Self {
            router,
            entanglements,
            memory,
            precedence: precedence::Precedence::new(),
            has_subscribers: false.into(),
            census: Census::default(),
            scripts: Scripts::default(),
            denials: acl::Log::default(),
            telemetry: Telemetry::default(),
            change_counts,
            tickets,
            doorbells,
        });
        let (producers, consumers): (Vec<_>, Vec<_>) = engine.router.shards().map(|_| segment::segment()).unzip();
        let shards = (engine.router.shards().zip(readers).zip(producers))
            .map(|((id, reader), producer)| ShardParts {
                id,
                engine: Arc::clone(&engine),
                reader,
                segment: producer,
                databases,
            })
            .collect();
        Ok((engine, shards, Merger::new(retirer, consumers)))
    }

    pub fn doorbell(&self, core: ShardId) -> &Doorbell {
        &self.doorbells[core.index()].0
    }

    pub fn wake(&self, core: ShardId) {
        let (doorbell, wakeups) = &*self.doorbells[core.index()];
        if doorbell.ring() {
            wakeups.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Since start-up, and a moment ago.
    pub fn change_count(&self) -> u64 {
        self.change_counts.iter().map(|count| count.load(Ordering::Relaxed)).sum()
    }

    /// Whether more of the primary's stream waits than the control core has taken.
    pub fn set_stream_backed_up(&self, is_backed_up: bool) {
        if self.precedence.set_stream_backed_up(is_backed_up) {
            self.wake_all();
        }
    }

    pub fn wake_all(&self) {
        self.router.shards().for_each(|core| self.wake(core));
    }

    /// How often one core has had to wake another, which is what sharding costs.
    pub fn wakeups(&self) -> u64 {
        self.doorbells.iter().map(|padded| padded.1.load(Ordering::Relaxed)).sum()
    }

    pub fn reset_wakeups(&self) {
        self.doorbells.iter().for_each(|padded| padded.1.store(0, Ordering::Relaxed));
    }
}
