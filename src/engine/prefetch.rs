//! Warms the cache for the ops that are about to run.
//!
//! In a large table nearly every prefetch also misses the TLB, and holds its core up until the page is
//! found. Those walks overlap only if the prefetches stand close together, so each step is taken for a
//! whole group of ops at once.

use super::Batch;
use super::batch::{NONE, Op};
use crate::commands::Flag;
use crate::keyspace::{Entry, Table};
use crate::runtime::memory;

const GROUP_OPS: usize = 8;

/// Call before running each of `items`, with its index.
#[inline(always)]
pub(super) fn warm_up<'t, T>(
    items: &[T],
    index: usize,
    op_of: impl Fn(&T) -> &Op,
    batch: &Batch,
    table_of: impl Fn(&Op) -> &'t Table,
) {
    if !index.is_multiple_of(GROUP_OPS) {
        return;
    }
    let group =
        |ahead: usize| items.get(index + ahead * GROUP_OPS..).unwrap_or_default().iter().take(GROUP_OPS).map(&op_of);
    let fetch_buckets = |ahead| group(ahead).for_each(|op| table_of(op).prefetch_bucket(op.address.place));
    let fetch_entries = |ahead| {
        let mut entries = [None; GROUP_OPS];
        entries
            .iter_mut()
            .zip(group(ahead))
            .for_each(|(entry, op)| *entry = table_of(op).likely_entry(op.address.place));
        entries.into_iter().flatten().for_each(Entry::prefetch);
        // Another core may have received the requests.
        for op in group(ahead).filter(|op| op.input != NONE) {
            let name = batch.spans[op.args.range().start];
            memory::prefetch_run(batch.inputs[op.input as usize].as_ptr().wrapping_add(name.range().end));
        }
    };
    if index == 0 {
        fetch_buckets(0);
        fetch_buckets(1);
        fetch_entries(0);
    }
    for op in group(0).filter(|op| !op.command.flags.contains(Flag::ON_STRINGS)) {
        table_of(op).likely_entry(op.address.place).inspect(|entry| entry.prefetch_rest());
    }
    fetch_buckets(2);
    fetch_entries(1);
}
