//! What the server is doing, and what that takes.

use super::*;
use crate::commands::Diagnosis::{self, *};
use crate::commands::keys::object;

const fn diagnose(which: Diagnosis) -> Action {
    Action::Admin(Admin::Diagnose(which))
}

pub const COMMANDS: &[Command] = commands! {
    "monitor" 1 [ADMIN NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::Monitor),
        "Shows every command as it runs.";
    "latency" -2 [] [] "" Container,
        "Tells how long commands take." {
        "latency|doctor" 2 [ADMIN NOSCRIPT LOADING STALE] [] "" diagnose(LatencyDoctor),
            "Sums up the spikes.";
        "latency|help" 2 [LOADING STALE] [] "" HELP,
            "Lists the subcommands.";
        "latency|histogram" -2 [ADMIN NOSCRIPT LOADING STALE] [] "" diagnose(LatencyHistogram),
            "Returns each command's distribution of times.";
        "latency|history" 3 [ADMIN NOSCRIPT LOADING STALE] [] "" diagnose(LatencyHistory),
            "Lists the spikes of one kind.";
        "latency|latest" 2 [ADMIN NOSCRIPT LOADING STALE] [] "" diagnose(LatencyLatest),
            "Returns the last spike of each kind.";
        "latency|reset" -2 [ADMIN NOSCRIPT LOADING STALE] [] "" diagnose(LatencyReset),
            "Forgets spikes.";
    };
    "memory" -2 [] [] "" Container,
        "Tells of memory." {
        "memory|doctor" 2 [] [] "" diagnose(MemoryDoctor),
            "Sums up where the memory goes.";
        "memory|help" 2 [LOADING STALE] [] "" HELP,
            "Lists the subcommands.";
        "memory|purge" 2 [] [] "" diagnose(MemoryPurge),
            "Returns free pages to the system.";
        "memory|stats" 2 [] [] "" diagnose(MemoryStats),
            "Breaks the memory in use down.";
        "memory|usage" -3 [READONLY] [key(2, "RO")] "" Data(object::memory_usage, Together),
            "Returns the bytes that a key takes.";
    };
    "slowlog" -2 [] [] "" Container,
        "Keeps the commands that took long." {
        "slowlog|get" -2 [ADMIN LOADING STALE] [] "" diagnose(SlowLogGet),
            "Returns the latest entries.";
        "slowlog|help" 2 [LOADING STALE] [] "" HELP,
            "Lists the subcommands.";
        "slowlog|len" 2 [ADMIN LOADING STALE] [] "" diagnose(SlowLogLen),
            "Counts the entries.";
        "slowlog|reset" 2 [ADMIN LOADING STALE] [] "" diagnose(SlowLogReset),
            "Empties the log.";
    };
};
