//! What the cores share, and what every part of one core works with.

use super::clients::{Clients, ConnectionId};
use super::control::Control;
use crate::acl::Users;
use crate::commands::CommandStats;
use crate::config::Config;
use crate::engine::{CONTROL, Engine, Shard};
use crate::keyspace::{ShardId, UnixMillis};
use crate::runtime::Ring;
use crossbeam::queue::SegQueue;
use crossbeam::utils::CachePadded;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

/// Whose socket a completion is for.
#[derive(Clone, Copy)]
pub enum Token {
    Listener(usize),
    Client(ConnectionId),
    /// One attempt to reach the primary, by its number.
    Upstream(u64),
    MetricsListener(usize),
    Scraper(u64),
}

type Errand<Part> = Box<dyn FnOnce(&mut Part, &mut Context) + Send>;

/// Cores never touch each other's state. They send code to run where the state lives.
pub enum Mail {
    ForClients(Errand<Clients>),
    ForControl(Errand<Control>),
}

#[derive(Default)]
struct Mailbox {
    messages: SegQueue<Mail>,
    connection_count: AtomicUsize,
}

pub struct Shared {
    pub engine: Arc<Engine>,
    mailboxes: Box<[CachePadded<Mailbox>]>,
    last_client_id: AtomicU64,
    replica_holds: AtomicUsize,
}

/// While one exists, replicas are sent nothing and none is taken on.
pub struct ReplicaHold(Arc<Shared>);

impl Drop for ReplicaHold {
    fn drop(&mut self) {
        self.0.replica_holds.fetch_sub(1, Relaxed);
        self.0.nudge_control();
    }
}

impl Shared {
    pub fn new(engine: Arc<Engine>) -> Self {
        Self {
            mailboxes: engine.router.shards().map(|_| CachePadded::default()).collect(),
            engine,
            last_client_id: 0.into(),
            replica_holds: 0.into(),
        }
    }

    /// Messages from one core to another arrive in order.
    pub fn tell_clients(&self, core: ShardId, errand: impl FnOnce(&mut Clients, &mut Context) + Send + 'static) {
        self.post(core, Mail::ForClients(Box::new(errand)));
    }

    pub fn tell_control(&self, errand: impl FnOnce(&mut Control, &mut Context) + Send + 'static) {
        self.post(CONTROL, Mail::ForControl(Box::new(errand)));
    }

    /// Makes the control core look at its replicas' outlets, as any message does.
    pub fn nudge_control(&self) {
        self.tell_control(|_, _| {});
    }

    /// The control core sees it by the time that it merges a ticket taken after this.
    pub fn hold_replicas(self: &Arc<Self>) -> ReplicaHold {
        self.replica_holds.fetch_add(1, Relaxed);
        ReplicaHold(Arc::clone(self))
    }

    pub fn are_replicas_held(&self) -> bool {
        self.replica_holds.load(Relaxed) > 0
    }

    pub fn messages(&self, core: ShardId) -> &SegQueue<Mail> {
        &self.mailboxes[core.index()].messages
    }

    pub fn next_client_id(&self) -> u64 {
        self.last_client_id.fetch_add(1, Relaxed) + 1
    }

    /// Picks the core with the fewest connections, and an id. Ties go to the last core, since the
    /// control core has other duties.
    pub fn assign_connection(&self) -> (ShardId, u64) {
        let count = |core: ShardId| &self.mailboxes[core.index()].connection_count;
        let core =
            self.engine.router.keyed_shards().rev().min_by_key(|core| count(*core).load(Relaxed)).expect("a core");
        count(core).fetch_add(1, Relaxed);
        (core, self.next_client_id())
    }

    pub fn release_connection(&self, core: ShardId) {
        self.mailboxes[core.index()].connection_count.fetch_sub(1, Relaxed);
    }

    pub fn connection_count(&self) -> usize {
        self.mailboxes.iter().map(|mailbox| mailbox.connection_count.load(Relaxed)).sum()
    }

    fn post(&self, core: ShardId, message: Mail) {
        self.messages(core).push(message);
        self.engine.wake(core);
    }
}

/// One core's counters. INFO adds them up.
#[derive(Clone, Copy, Default)]
pub struct Stats {
    pub connections_received: u64,
    pub connections_rejected: u64,
    pub commands: u64,
    pub commands_per_second: u64,
    pub input_bytes_per_second: u64,
    pub output_bytes_per_second: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub replication_input_bytes: u64,
    pub replication_output_bytes: u64,
    pub zero_copy_sends: u64,
    pub zero_copy_sends_copied: u64,
    pub plain_sends: u64,
    pub closed_for_input: u64,
    pub closed_for_output: u64,
}

/// Owned by its core.
pub struct Context {
    pub shared: Arc<Shared>,
    pub config: Arc<Config>,
    pub users: Arc<Users>,
    pub ring: Ring<Token>,
    pub shard: Shard,
    pub stats: Stats,
    pub command_stats: CommandStats,
    /// Both clocks are read once a turn.
    pub now: Instant,
    pub unix_millis: UnixMillis,
}
