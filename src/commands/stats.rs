//! What INFO commandstats reports. Each core counts what it parses, and each shard what it runs.

use super::Command;
use hashbrown::HashTable;
use hdrhistogram::Histogram;
use std::collections::BTreeMap;
use std::time::Duration;

/// A script can make up any number of them.
const ERROR_CODES_MAX: usize = 128;
const ERROR_CODE_BYTES_MAX: usize = 32;

/// Of nanoseconds, to within 1%. It grows as it needs to.
#[derive(Clone)]
pub struct Latencies(pub Box<Histogram<u64>>);

impl Default for Latencies {
    fn default() -> Self {
        Self(Box::new(Histogram::new(2).expect("a precision that it has")))
    }
}

impl Latencies {
    /// How many of `total` took no longer than that, if the recorded ones are a fair sample.
    pub fn share_within(&self, nanos: u64, total: u64) -> u64 {
        let within = if nanos >= self.0.max() { self.0.len() } else { self.0.count_between(0, nanos) };
        (u128::from(within) * u128::from(total) / u128::from(self.0.len().max(1))) as u64
    }

    pub fn micros_at(&self, percentile: f64) -> f64 {
        self.0.value_at_percentile(percentile) as f64 / 1000.0
    }

    pub fn record(&mut self, time: Duration, count: u64) {
        const TIME_MAX: Duration = Duration::from_secs(24 * 3600);
        self.0.record_n(time.min(TIME_MAX).as_nanos() as u64, count).expect("it grows to fit");
    }
}

#[derive(Clone, Default)]
pub struct CommandCounts {
    /// It was parsed and passed on to be run.
    pub accepted: u64,
    pub rejected: u64,
    /// It was accepted, and then a shard would not run it.
    pub turned_back: u64,
    pub failed: u64,
    /// How many calls the timed ones stand for, and how long all of those took.
    timed: u64,
    time: Duration,
    pub latencies: Option<Latencies>,
}

impl CommandCounts {
    /// One call that stands for `weight` of them.
    pub fn add_time(&mut self, time: Duration, weight: u32, keeps_histograms: bool) {
        (self.timed, self.time) = (self.timed + u64::from(weight), self.time + time * weight);
        if keeps_histograms {
            self.latencies.get_or_insert_default().record(time, weight.into());
        }
    }

    pub fn calls(&self) -> u64 {
        self.accepted.saturating_sub(self.turned_back)
    }

    pub fn refusals(&self) -> u64 {
        self.rejected + self.turned_back
    }

    pub fn mean_seconds(&self) -> f64 {
        self.time.as_secs_f64() / self.timed.max(1) as f64
    }
}

type CountsByCommand = HashTable<(&'static Command, CommandCounts)>;

#[derive(Default)]
pub struct CommandStats {
    commands: CountsByCommand,
    pub error_count: u64,
    /// By code, which is safe to print.
    pub errors: BTreeMap<String, u64>,
}

impl CommandStats {
    #[inline(always)]
    pub fn of(&mut self, command: &'static Command) -> &mut CommandCounts {
        match self.commands.find_entry(hash_of(command), |(other, _)| std::ptr::eq(other.name, command.name)) {
            Ok(found) => &mut found.into_mut().1,
            Err(absent) => begin_counting(command, absent.into_table()),
        }
    }

    #[cold]
    pub fn count_error(&mut self, text: &[u8]) {
        let word =
            text.split(|byte| *byte == b' ').next().filter(|word| (1..=ERROR_CODE_BYTES_MAX).contains(&word.len()));
        let is_code = |word: &&[u8]| {
            word.len() < text.len() && word.iter().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(byte))
        };
        self.error_count += 1;
        self.add_errors(&String::from_utf8_lossy(word.filter(is_code).unwrap_or(b"ERR")), 1);
    }

    fn add_errors(&mut self, code: &str, count: u64) {
        if let Some(sum) = self.errors.get_mut(code) {
            *sum += count;
        } else if self.errors.len() < ERROR_CODES_MAX {
            self.errors.insert(code.into(), count);
        }
    }

    /// Histograms take some tens of kilobytes each.
    pub fn copy(&self, with_latencies: bool) -> Self {
        let mut copy = Self::default();
        copy.add_some(self, with_latencies);
        copy
    }

    pub fn add(&mut self, other: &Self) {
        self.add_some(other, true);
    }

    fn add_some(&mut self, other: &Self, with_latencies: bool) {
        self.error_count += other.error_count;
        other.errors.iter().for_each(|(code, count)| self.add_errors(code, *count));
        for (command, more) in &other.commands {
            let counts = self.of(command);
            if let Some(Latencies(more)) = more.latencies.as_ref().filter(|_| with_latencies) {
                counts.latencies.get_or_insert_default().0.add(&**more).expect("it grows to fit");
            }
            counts.accepted += more.accepted;
            counts.rejected += more.rejected;
            counts.turned_back += more.turned_back;
            counts.failed += more.failed;
            counts.timed += more.timed;
            counts.time += more.time;
        }
    }

    /// By name, without the server's own work.
    pub fn sorted(&self) -> Vec<(&'static str, &CommandCounts)> {
        let requested = self.commands.iter().filter(|(_, counts)| counts.accepted + counts.rejected > 0);
        let mut rows: Vec<_> = requested.map(|(command, counts)| (command.name, counts)).collect();
        rows.sort_unstable_by_key(|(name, _)| *name);
        rows
    }
}

#[inline]
fn hash_of(command: &Command) -> u64 {
    (command.name.as_ptr().addr() as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
}

#[cold]
fn begin_counting<'a>(command: &'static Command, table: &'a mut CountsByCommand) -> &'a mut CommandCounts {
    let row = (command, CommandCounts::default());
    &mut table.insert_unique(hash_of(command), row, |(other, _)| hash_of(other)).into_mut().1
}
