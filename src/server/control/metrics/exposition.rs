//! A survey in Prometheus's text format.

use crate::commands::{CommandCounts, Latencies};
use crate::server::control::info;
use crate::server::control::survey::{ShardCounts, Survey};
use std::collections::{BTreeMap, HashMap};
use std::fmt::{Display, Write};

/// On each line: a field of INFO, its metric's name, and the help.
const FROM_INFO: &str = include_str!("from_info.txt");
/// From a microsecond to about a minute, each four times the last.
const BUCKET_COUNT: u32 = 14;

#[derive(Default)]
struct Page(String);

impl Page {
    /// Each sample has its labels, whose values need no escapes.
    fn add<V: Display>(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, V)>) {
        self.open(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
        samples.into_iter().for_each(|(labels, value)| self.sample(name, &labels, value));
    }

    fn open(&mut self, name: &str, kind: &str, help: &str) {
        write!(self.0, "# HELP tributary_{name} {help}\n# TYPE tributary_{name} {kind}\n")
            .expect("a string takes any text");
    }

    fn sample(&mut self, name: &str, labels: &str, value: impl Display) {
        let [opening, closing] = if labels.is_empty() { ["", ""] } else { ["{", "}"] };
        writeln!(self.0, "tributary_{name}{opening}{labels}{closing} {value}").expect("a string takes any text");
    }

    /// Its count is the samples' weights. Scaled to the true count, a bucket could shrink between scrapes.
    fn histogram(&mut self, name: &str, labels: &str, latencies: &Latencies) {
        let (count, mean_seconds) = (latencies.0.len(), latencies.0.mean() / 1e9);
        let (bucket, comma) = (format!("{name}_bucket"), if labels.is_empty() { "" } else { "," });
        for nanos in (0..BUCKET_COUNT).map(|step| 1000 << (2 * step)) {
            self.sample(
                &bucket,
                &format!("{labels}{comma}le=\"{}\"", nanos as f64 / 1e9),
                latencies.share_within(nanos, count),
            );
        }
        self.sample(&bucket, &format!("{labels}{comma}le=\"+Inf\""), count);
        self.sample(&format!("{name}_sum"), labels, mean_seconds * count as f64);
        self.sample(&format!("{name}_count"), labels, count);
    }
}

pub fn write(survey: &Survey) -> String {
    let mut page = Page::default();
    page.add("build_info", "The server's version.", [(format!("version=\"{}\"", crate::VERSION), 1)]);
    [plain_fields, keyspace, commands, shards, replicas].into_iter().for_each(|add| add(survey, &mut page));
    page.0
}

fn plain_fields(survey: &Survey, page: &mut Page) {
    let text = info::usual_text(survey);
    let fields: HashMap<_, _> = text.lines().filter_map(|line| line.split_once(':')).collect();
    for line in FROM_INFO.lines() {
        let [field, name, help] = line.splitn(3, ' ').collect::<Vec<_>>()[..] else {
            unreachable!("a line has all three")
        };
        let value = fields.get(field).map(|value| match *value {
            "ok" | "up" | "master" => "1",
            "err" | "down" | "slave" => "0",
            number => number,
        });
        value.inspect(|value| page.add(name, help, [(String::new(), value)]));
    }
}

fn keyspace(survey: &Survey, page: &mut Page) {
    let used = || {
        survey
            .databases
            .iter()
            .enumerate()
            .filter(|(_, totals)| totals.keys > 0)
            .map(|(db, totals)| (format!("db=\"{db}\""), totals))
    };
    page.add("keys", "Keys in a database.", used().map(|(labels, totals)| (labels, totals.keys)));
    page.add("expiring_keys", "Keys with a deadline.", used().map(|(labels, totals)| (labels, totals.deadlines)));
}

fn commands(survey: &Survey, page: &mut Page) {
    let rows: Vec<_> = survey
        .command_stats
        .sorted()
        .into_iter()
        .map(|(name, counts)| (format!("command=\"{name}\""), counts))
        .collect();
    let each =
        |pick: fn(&CommandCounts) -> u64| rows.iter().map(move |(labels, counts)| (labels.clone(), pick(counts)));
    page.add("command_calls_total", "Calls of a command.", each(CommandCounts::calls));
    page.add("command_rejections_total", "Calls that were refused before they ran.", each(CommandCounts::refusals));
    page.add("command_failures_total", "Calls that ran and gave an error.", each(|counts| counts.failed));
    let errors = survey.command_stats.errors.iter().map(|(code, count)| (format!("code=\"{code}\""), count));
    page.add("errors_total", "Error replies.", errors);
    page.open("command_duration_seconds", "histogram", "How long a command ran. The shortest kinds are sampled.");
    for (labels, counts) in &rows {
        if let Some(latencies) = &counts.latencies {
            page.histogram("command_duration_seconds", labels, latencies);
        }
    }
}

fn shards(survey: &Survey, page: &mut Page) {
    let each = |pick: fn(&ShardCounts) -> f64| {
        survey.shards.iter().enumerate().map(move |(index, shard)| (format!("shard=\"{index}\""), pick(shard)))
    };
    page.add("shard_keys", "Keys on a shard.", each(|shard| shard.keys as f64));
    page.add("shard_memory_bytes", "Memory of a shard's data.", each(|shard| shard.memory_bytes as f64));
    page.add(
        "shard_operations_total",
        "Commands, or parts of them, that a shard ran.",
        each(|shard| shard.workload.operations as f64),
    );
    page.add(
        "shard_busy_seconds_total",
        "Time that a shard spent working.",
        each(|shard| shard.workload.busy_time.as_secs_f64()),
    );
    page.add("shard_loans_total", "Times that a shard lent its keys.", each(|shard| shard.workload.loans as f64));
}

fn replicas(Survey { control, context, .. }: &Survey, page: &mut Page) {
    let (meter, end) = (&control.coordinator.meter, control.coordinator.backlog.end());
    // Two that announce one address are one series.
    let mut offsets = BTreeMap::new();
    for follower in control.primary.followers() {
        let offset = offsets.entry(format!("replica=\"{}\"", follower.address)).or_insert(end);
        *offset = follower.confirmed_offset().unwrap_or(end).min(*offset);
    }
    let bytes = offsets.iter().map(|(labels, offset)| (labels.clone(), end - offset));
    page.add("replica_lag_bytes", "Stream that a replica has not acknowledged.", bytes);
    let ages =
        offsets.iter().map(|(labels, offset)| (labels.clone(), meter.age_after(*offset, context.now).as_secs_f64()));
    page.add("replica_lag_seconds", "Age of the oldest write that a replica has not acknowledged.", ages);
    page.open("replication_ack_lag_seconds", "histogram", "Time from a write to a replica's acknowledgement of it.");
    page.histogram("replication_ack_lag_seconds", "", &meter.ack_lags);
}
