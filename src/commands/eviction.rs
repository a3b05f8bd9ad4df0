//! Evicts keys until the data fits `maxmemory`. It sees all shards at once, so the keys that go are the
//! worst of the whole server, and a little more goes than must, so that it seldom has to run.

use super::{Call, Expiry, Outcome, OwnedKey, Store, View};
use crate::config::{Candidates, Events, Ranking};
use crate::keyspace::{Address, DbIndex, Entry, ShardId, Table, UsageClock};

/// The best of the samples are kept for the following choices.
const POOL_KEYS_MAX: usize = 16;
const HEADROOM_SHARE: usize = 512;
const HEADROOM_BYTES_MAX: usize = 64 * 1024;
/// After this many keys, and once it has made up for the writes since its last run, it lets others run.
const KEYS_PER_RUN: usize = 2048;

pub fn candidate_count(store: &Store, candidates: Candidates) -> usize {
    store.keyspace.tables().iter().map(|table| candidates_in(table, candidates)).sum()
}

fn candidates_in(table: &Table, candidates: Candidates) -> usize {
    match candidates {
        Candidates::None => 0,
        Candidates::Volatile => table.totals().deadlines,
        Candidates::All => table.totals().keys,
    }
}

pub fn evict(call: &mut Call) -> Outcome {
    let view = &mut call.keys;
    let limit = view.tuning.eviction.bytes_max;
    let mut used: usize = view.router.shards().map(|shard| view.store(shard).keyspace.memory_bytes()).sum();
    let paused_at = view.store(ShardId(0)).eviction_paused_at.take().unwrap_or(used);
    if limit == 0 || used <= limit || view.expiry != Expiry::Delete {
        return Ok(());
    }
    let (goal, mut pool) = (limit - (limit / HEADROOM_SHARE).min(HEADROOM_BYTES_MAX), Pool::new(view));
    for evicted in 0.. {
        if used > goal && evicted >= KEYS_PER_RUN && used <= paused_at {
            view.store(ShardId(0)).eviction_paused_at = (used > limit).then_some(used);
            break;
        }
        let Some(victim) = (used > goal).then(|| pool.choose(view)).flatten() else { break };
        used -= view.in_db(victim.db, |view| remove(view, &victim));
    }
    Ok(())
}

/// Returns the bytes that it freed.
fn remove(view: &mut View, victim: &OwnedKey) -> usize {
    let shard = victim.address.shard;
    let (before, found) = (view.table(shard).totals().memory_bytes, view.find_quietly(victim.key()));
    view.store(shard).counters.evicted += u64::from(found.exists());
    view.discard(found, Events::EVICTED, "evicted");
    before - view.table(shard).totals().memory_bytes
}

struct Pool {
    /// Each table that has candidates, and how many are left.
    tables: Vec<(ShardId, DbIndex, usize)>,
    /// The next to go is last.
    keys: Vec<(i64, OwnedKey)>,
}

impl Pool {
    fn new(view: &mut View) -> Self {
        let (mut pool, candidates) = (Self { tables: Vec::new(), keys: Vec::new() }, view.tuning.eviction.candidates);
        for shard in view.router.shards() {
            let tables = view.stores.get(shard).keyspace.tables().iter().zip(0..=DbIndex::MAX);
            let counted = tables.map(|(table, db)| (shard, db, candidates_in(table, candidates)));
            pool.tables.extend(counted.filter(|(.., count)| *count > 0));
        }
        (0..POOL_KEYS_MAX).for_each(|_| pool.sample(view));
        pool
    }

    fn choose(&mut self, view: &mut View) -> Option<OwnedKey> {
        self.sample(view);
        let (_, victim) = self.keys.pop()?;
        let table = self.tables.iter_mut().find(|(shard, db, _)| (*shard, *db) == (victim.address.shard, victim.db));
        table.expect("it was sampled there").2 -= 1;
        Some(victim)
    }

    /// Takes a few keys of one table, chosen by its share of the candidates.
    fn sample(&mut self, view: &mut View) {
        let mut rank = fastrand::usize(..self.tables.iter().map(|(.., count)| count).sum::<usize>().max(1));
        let holds_rank = |(.., count): &&(_, _, usize)| rank.checked_sub(*count).map(|rest| rank = rest).is_none();
        let Some(&(shard, db, _)) = self.tables.iter().find(holds_rank) else { return };
        let clock = view.usage_clock();
        let only_volatile = clock.policy.candidates == Candidates::Volatile;
        view.store(shard).keyspace.sample(db, only_volatile, clock.policy.samples, |place, entry| {
            let rating = rate(entry, &clock);
            let index = self.keys.partition_point(|(other, _)| *other < rating);
            let is_known = || self.keys.iter().any(|(_, key)| key.address.place == place && key.db == db);
            if (index > 0 || self.keys.len() < POOL_KEYS_MAX) && !is_known() {
                let key = OwnedKey { db, name: entry.key().into(), address: Address { shard, place } };
                self.keys.insert(index, (rating, key));
                self.keys.drain(..self.keys.len().saturating_sub(POOL_KEYS_MAX));
            }
        });
    }
}

/// The higher, the sooner it goes.
fn rate(entry: &Entry, clock: &UsageClock) -> i64 {
    match clock.policy.ranking {
        Ranking::Recency | Ranking::Modification => clock.idle_seconds(entry.usage()).into(),
        Ranking::Frequency => -i64::from(clock.frequency(entry.usage())),
        Ranking::Deadline => entry.deadline().map_or(i64::MIN, i64::saturating_neg),
        Ranking::Random => fastrand::i64(..),
    }
}
