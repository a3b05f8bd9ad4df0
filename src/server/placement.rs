//! Which CPUs the cores run on. Each allocates its own memory once it is pinned, which puts that on its NUMA node.

use crate::config::{Config, Policy};
use crate::runtime::executor;

/// On fewer, the shards share their cores with everything else, and one that cannot move away from
/// a busy core holds up every ticket.
const PINNED_HOST_CPUS_MIN: usize = 8;
/// From here on, the coordinator's work is more than one shard's share.
const SPARED_SHARDS_MIN: u16 = 16;

/// By shard, in a cycle. Empty if the shards are to be left to the scheduler.
pub fn cpus_to_pin_to(config: &Config) -> Result<Vec<usize>, String> {
    let cpus = executor::allowed_cpus();
    if let Some(cpu) = config.server_cpulist.iter().find(|cpu| !cpus.contains(cpu)) {
        return Err(format!("server-cpulist names CPU {cpu}, which this process may not use"));
    }
    // With fewer shards than CPUs, several servers on one host would all pin to the same few.
    let fills_a_large_host = cpus.len() == usize::from(config.shards) && cpus.len() >= PINNED_HOST_CPUS_MIN;
    Ok(match config.pin_shards {
        _ if !config.server_cpulist.is_empty() => config.server_cpulist.clone(),
        Policy::Yes => cpus,
        Policy::Auto if fills_a_large_host => cpus,
        Policy::Auto | Policy::No => Vec::new(),
    })
}

/// Whether the control core is to have no keys and no connections.
pub fn spares_coordinator(config: &Config) -> bool {
    config.dedicated_coordinator == Policy::Yes
        || (config.dedicated_coordinator == Policy::Auto && config.shards >= SPARED_SHARDS_MIN)
}
