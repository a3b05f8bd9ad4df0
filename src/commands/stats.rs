//! What INFO commandstats reports. Each core counts what it parses, and each shard what it runs.

use super::Command;
use hashbrown::HashTable;
use std::time::Duration;

#[derive(Clone, Copy, Default)]
pub struct CommandCounts {
    /// It was parsed and passed on to be run.
    pub accepted: u64,
    pub rejected: u64,
    /// It was accepted, and then a shard would not run it.
    pub turned_back: u64,
    pub failed: u64,
    pub timed: u64,
    pub time: Duration,
}

#[derive(Clone, Default)]
pub struct CommandStats(HashTable<(&'static Command, CommandCounts)>);

impl CommandStats {
    #[inline]
    pub fn of(&mut self, command: &'static Command) -> &mut CommandCounts {
        let hash = |command: &Command| {
            (command.name.as_ptr().addr() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
        };
        let found =
            self.0.entry(hash(command), |(other, _)| std::ptr::eq(other.name, command.name), |(other, _)| hash(other));
        &mut found.or_insert_with(|| (command, CommandCounts::default())).into_mut().1
    }

    pub fn add(&mut self, other: &Self) {
        for (command, more) in &other.0 {
            let counts = self.of(command);
            counts.accepted += more.accepted;
            counts.rejected += more.rejected;
            counts.turned_back += more.turned_back;
            counts.failed += more.failed;
            counts.timed += more.timed;
            counts.time += more.time;
        }
    }

    /// By name, without the server's own work.
    pub fn sorted(&self) -> Vec<(&'static str, CommandCounts)> {
        let requested = self.0.iter().filter(|(_, counts)| counts.accepted + counts.rejected > 0);
        let mut rows: Vec<_> = requested.map(|(command, counts)| (command.name, *counts)).collect();
        rows.sort_unstable_by_key(|(name, _)| *name);
        rows
    }
}
