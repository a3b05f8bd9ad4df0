//! INFO memory.

use super::{Fields, Survey};
use crate::runtime::process;

pub(super) fn section(survey @ Survey { context, .. }: &Survey, fields: &mut Fields) {
    let (memory, config) = (survey.memory(), &context.config);
    let [for_scripts, for_functions] = memory.interpreters;
    for (name, bytes) in [
        ("used_memory", memory.used()),
        ("used_memory_rss", memory.resident),
        ("used_memory_peak", memory.peak),
        ("total_system_memory", process::system_memory_bytes()),
        ("used_memory_lua", for_scripts),
        ("used_memory_vm_total", for_scripts + for_functions),
        ("used_memory_scripts", memory.script_texts),
        ("maxmemory", config.tuning.eviction.bytes_max as u64),
    ] {
        fields.add(name, bytes);
        fields.add(format_args!("{name}_human"), human_size(bytes));
    }
    fields.add("used_memory_overhead", memory.used() - memory.dataset);
    fields.add("used_memory_dataset", memory.dataset);
    fields.add("used_memory_vm_eval", for_scripts);
    fields.add("used_memory_vm_functions", for_functions);
    fields.add("number_of_cached_scripts", context.shared.engine.scripts.cache.size().0);
    fields.add("number_of_functions", survey.over_shards(|shard| shard.functions));
    fields.add("number_of_libraries", survey.over_shards(|shard| shard.libraries));
    fields.add("maxmemory_policy", config.eviction_policy_name());
    fields.add("mem_fragmentation_ratio", format_args!("{:.2}", memory.resident as f64 / memory.used().max(1) as f64));
    fields.add("mem_fragmentation_bytes", memory.resident as i64 - memory.used() as i64);
    fields.add("mem_not_counted_for_evict", memory.backlog);
    fields.add("mem_replication_backlog", memory.backlog.min(config.repl_backlog_size));
    fields.add("mem_total_replication_buffers", memory.backlog);
    fields.add("mem_clients_normal", memory.clients);
    fields.add("mem_allocator", "mimalloc");
    fields.add("lazyfree_pending_objects", crate::runtime::memory::discarded_count());
}

fn human_size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(4) {
        0 => format!("{bytes}B"),
        power => {
            format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), ["K", "M", "G", "T"][power as usize - 1])
        }
    }
}
