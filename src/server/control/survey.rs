//! The whole server's counters at one moment, for INFO and the metrics. It takes a ticket, so its offset
//! and key counts cover every write already answered.

use super::{Control, ask_cores};
use crate::commands::{CommandStats, Counters, Waiter};
use crate::engine::{Shard, Workload};
use crate::keyspace::{ShardId, Table, Totals};
use crate::runtime::process;
use crate::server::clients::ClientCounts;
use crate::server::context::{Context, Stats};
use std::iter::Sum;
use std::sync::Arc;

pub struct Survey<'a> {
    pub control: &'a Control,
    pub context: &'a Context,
    /// Both are in the order of the shards.
    pub cores: Vec<CoreCounts>,
    pub shards: Vec<ShardCounts>,
    pub command_stats: CommandStats,
    pub databases: Vec<Totals>,
}

pub struct CoreCounts {
    id: ShardId,
    pub stats: Stats,
    pub clients: ClientCounts,
}

pub struct ShardCounts {
    id: ShardId,
    pub counters: Counters,
    pub workload: Workload,
    databases: Vec<Totals>,
    pub keys: usize,
    pub memory_bytes: usize,
    peak_memory_bytes: usize,
    interpreter_bytes: [usize; 2],
    pub libraries: usize,
    pub functions: usize,
    pub awaited_keys: usize,
    /// Those whose loss would wake a client.
    pub guarded_keys: usize,
    pub watched_keys: usize,
    pub tracked_keys: usize,
    pub tracked_readers: usize,
}

/// In bytes.
pub struct Memory {
    pub dataset: u64,
    pub backlog: u64,
    pub clients: u64,
    pub script_texts: u64,
    /// For scripts, and for functions.
    pub interpreters: [u64; 2],
    pub peak: u64,
    pub resident: u64,
}

impl Memory {
    pub fn used(&self) -> u64 {
        self.dataset + self.backlog
    }
}

impl ShardCounts {
    fn of(shard: &mut Shard) -> Self {
        shard.note_memory();
        let (id, workload, peak_memory_bytes, store) =
            (shard.id, shard.workload, shard.peak_memory_bytes, shard.store());
        let wakes_on_loss = |waiter: &Arc<Waiter>| waiter.wait().is_some_and(|wait| wait.wakes_on_loss);
        Self {
            id,
            counters: store.counters,
            workload,
            databases: store.keyspace.tables().iter().map(Table::totals).collect(),
            keys: store.keyspace.key_count(),
            memory_bytes: store.keyspace.memory_bytes(),
            peak_memory_bytes,
            interpreter_bytes: store.interpreters.memory_bytes(),
            libraries: store.keyspace.libraries.len(),
            functions: store.interpreters.function_count(),
            awaited_keys: store.waiters.key_count(),
            guarded_keys: store.waiters.iter().filter(|(_, waiters)| waiters.iter().any(wakes_on_loss)).count(),
            watched_keys: store.watches.key_count(),
            tracked_keys: store.tracked.key_count(),
            tracked_readers: store.tracked.reader_count,
        }
    }
}

impl Survey<'_> {
    pub fn take(context: &Context, with_latencies: bool, then: impl FnOnce(&Survey) + Send + 'static) {
        let on_core = move |clients: &mut super::Clients, context: &mut Context| {
            let counts = CoreCounts { id: context.shard.id, stats: context.stats, clients: clients.counts() };
            (counts, context.command_stats.copy(with_latencies))
        };
        let on_shard =
            move |shard: &mut Shard| (ShardCounts::of(shard), shard.store().command_stats.copy(with_latencies));
        ask_cores(context, on_core, move |control, context, cores| {
            control.barrier(context, on_shard, move |control, context, shards| {
                let ((mut cores, parsed), (mut shards, run)): ((Vec<_>, Vec<_>), (Vec<_>, Vec<_>)) =
                    (cores.into_iter().unzip(), shards.into_iter().unzip());
                cores.sort_by_key(|core: &CoreCounts| core.id);
                shards.sort_by_key(|shard: &ShardCounts| shard.id);
                let (mut command_stats, mut databases) = (CommandStats::default(), shards[0].databases.clone());
                parsed.iter().chain(&run).for_each(|stats| command_stats.add(stats));
                for shard in &shards[1..] {
                    databases.iter_mut().zip(&shard.databases).for_each(|(sum, totals)| *sum += *totals);
                }
                then(&Survey { control, context, cores, shards, command_stats, databases });
            });
        });
    }

    pub fn over_shards<T: Sum>(&self, pick: impl Fn(&ShardCounts) -> T) -> T {
        self.shards.iter().map(pick).sum()
    }

    pub fn over_cores<T: Sum>(&self, pick: impl Fn(&CoreCounts) -> T) -> T {
        self.cores.iter().map(pick).sum()
    }

    pub fn memory(&self) -> Memory {
        let backlog = &self.control.coordinator.backlog;
        let backlog = backlog.end() - backlog.memory.start();
        Memory {
            dataset: self.over_shards(|shard| shard.memory_bytes as u64),
            backlog,
            clients: self.over_cores(|core| core.clients.buffer_bytes as u64),
            script_texts: self.context.shared.engine.scripts.cache.size().1 as u64,
            interpreters: [0, 1].map(|which| self.over_shards(|shard| shard.interpreter_bytes[which] as u64)),
            peak: self.over_shards(|shard| shard.peak_memory_bytes as u64) + backlog,
            resident: process::usage().resident_bytes,
        }
    }
}
