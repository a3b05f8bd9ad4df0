//! INFO. It takes a ticket, so its offset and key counts cover every write already answered.

mod backlog;
mod persistence;
mod replication;

use super::admin::Caller;
use super::upstream::Upstream;
use super::{Control, ask_cores};
use crate::commands::{Channels, CommandStats, Counters, Outcome, Waiter};
use crate::engine::Shard;
use crate::keyspace::Totals;
use crate::rdb::Contents;
use crate::resp::{Args, printable};
use crate::runtime::{clock, process};
use crate::server::clients::ClientCounts;
use crate::server::context::{Context, Stats};
use std::fmt::{Display, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

type Section = fn(&Survey, &mut Fields);

const SECTIONS: [(&str, Section); 10] = [
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence::section),
    ("Stats", stats),
    ("Replication", replication::section),
    ("CPU", cpu),
    ("Commandstats", command_stats),
    ("Cluster", |_, fields| fields.add("cluster_enabled", 0)),
    ("Keyspace", keyspace),
];

struct Survey<'a> {
    control: &'a Control,
    context: &'a Context,
    cores: Vec<(Stats, ClientCounts)>,
    shards: ShardCounts,
    command_stats: CommandStats,
    databases: Vec<Totals>,
}

#[derive(Clone, Copy, Default)]
struct ShardCounts {
    counters: Counters,
    memory_bytes: usize,
    awaited_keys: usize,
    /// Those whose loss would wake a client.
    guarded_keys: usize,
    watched_keys: usize,
}

impl ShardCounts {
    fn of(shard: &mut Shard) -> Self {
        let store = shard.store();
        let (awaited_keys, watched_keys) = (store.waiters.key_count(), store.watches.key_count());
        let wakes_on_loss = |waiter: &Arc<Waiter>| waiter.wait().is_some_and(|wait| wait.wakes_on_loss);
        let guarded_keys = store.waiters.iter().filter(|(_, waiters)| waiters.iter().any(wakes_on_loss)).count();
        Self {
            guarded_keys,
            counters: store.counters,
            memory_bytes: store.keyspace.memory_bytes(),
            awaited_keys,
            watched_keys,
        }
    }

    fn plus(mut self, other: Self) -> Self {
        self.counters += other.counters;
        self.memory_bytes += other.memory_bytes;
        self.awaited_keys += other.awaited_keys;
        self.guarded_keys += other.guarded_keys;
        self.watched_keys += other.watched_keys;
        self
    }
}

#[derive(Default)]
struct Fields(String);

impl Fields {
    fn add(&mut self, name: impl Display, value: impl Display) {
        write!(self.0, "{name}:{value}\r\n").expect("a string takes any text");
    }
}

pub fn info(args: Args, caller: Caller, context: &mut Context) -> Outcome {
    let is_named = |name: &str| (1..args.len()).any(|index| args.is(index, name));
    let (wants_all, wants_usual) = (is_named("all") || is_named("everything"), args.len() == 1 || is_named("default"));
    let is_wanted = |title: &str| wants_all || is_named(title) || (wants_usual && title != "Commandstats");
    let sections: Vec<_> = SECTIONS.into_iter().filter(|(title, _)| is_wanted(title)).collect();
    ask_cores(
        context,
        |clients, context| ((context.stats, clients.counts()), context.command_stats.clone()),
        move |control, context, cores| {
            let count = |shard: &mut Shard| {
                ((ShardCounts::of(shard), Contents::of(shard.keyspace())), shard.store().command_stats.clone())
            };
            control.barrier(context, count, move |control, context, answers| {
                let mut command_stats = CommandStats::default();
                cores
                    .iter()
                    .map(|(_, stats)| stats)
                    .chain(answers.iter().map(|(_, stats)| stats))
                    .for_each(|stats| command_stats.add(stats));
                let shards = answers.iter().fold(ShardCounts::default(), |all, ((shard, _), _)| all.plus(*shard));
                let databases = Contents::join(answers.into_iter().map(|((_, contents), _)| contents)).databases;
                let cores = cores.into_iter().map(|(counts, _)| counts).collect();
                let survey = Survey { control, context, cores, shards, command_stats, databases };
                let texts = sections.iter().map(|(title, section)| {
                    let mut fields = Fields(format!("# {title}\r\n"));
                    section(&survey, &mut fields);
                    fields.0
                });
                caller.reply(context, |reply| reply.text(&texts.collect::<Vec<_>>().join("\r\n")));
            });
        },
    );
    Ok(())
}

fn server(Survey { control, context, .. }: &Survey, fields: &mut Fields) {
    let uptime = (context.now - control.started_at).as_secs();
    let path = |path: Option<std::path::PathBuf>| printable(path.unwrap_or_default().as_os_str().as_bytes());
    fields.add("redis_version", crate::REDIS_VERSION);
    fields.add("server_name", "tributary");
    fields.add("tributary_version", crate::VERSION);
    fields.add("redis_mode", "standalone");
    fields.add("os", process::operating_system());
    fields.add("arch_bits", usize::BITS);
    fields.add("multiplexing_api", "io_uring");
    fields.add("process_id", std::process::id());
    fields.add("run_id", control.run_id);
    fields.add("tcp_port", context.config.port);
    fields.add("server_time_usec", clock::unix_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("executable", path(process::executable().ok()));
    fields.add("config_file", path(context.config.file.clone()));
    fields.add("shards", context.config.shards);
}

fn clients(survey: &Survey, fields: &mut Fields) {
    let link = usize::from(survey.control.upstream.as_ref().is_some_and(Upstream::is_up));
    let total = |pick: fn(&ClientCounts) -> usize| survey.cores.iter().map(|(_, counts)| pick(counts)).sum::<usize>();
    fields.add("connected_clients", total(|counts| counts.connected) + link);
    fields.add("maxclients", survey.context.config.maxclients);
    fields.add("blocked_clients", total(|counts| counts.blocked));
    fields.add("pubsub_clients", survey.control.broker.client_count());
    fields.add("watching_clients", total(|counts| counts.watching));
    fields.add("total_watched_keys", survey.shards.watched_keys);
    fields.add("total_blocking_keys", survey.shards.awaited_keys);
    fields.add("total_blocking_keys_on_nokey", survey.shards.guarded_keys);
}

fn memory(survey: &Survey, fields: &mut Fields) {
    let coordinator = &survey.control.coordinator;
    let (dataset, limit) = (survey.shards.memory_bytes as u64, survey.context.config.tuning.eviction.bytes_max as u64);
    let backlog = coordinator.backlog.end() - coordinator.backlog.memory.start();
    for (name, bytes) in
        [("used_memory", dataset + backlog), ("used_memory_rss", process::usage().resident_bytes), ("maxmemory", limit)]
    {
        fields.add(name, bytes);
        fields.add(format_args!("{name}_human"), human_size(bytes));
    }
    fields.add("used_memory_dataset", dataset);
    fields.add("maxmemory_policy", survey.context.config.eviction_policy_name());
    fields.add("mem_not_counted_for_evict", backlog);
    fields.add("mem_replication_backlog", backlog.min(survey.context.config.repl_backlog_size));
    fields.add("mem_total_replication_buffers", backlog);
    fields.add("mem_allocator", "mimalloc");
}

fn human_size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0).min(4) {
        0 => format!("{bytes}B"),
        power => {
            format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), ["K", "M", "G", "T"][power as usize - 1])
        }
    }
}

fn stats(survey: &Survey, fields: &mut Fields) {
    let mut total = |name, pick: fn(&Stats) -> u64| {
        fields.add(name, survey.cores.iter().map(|(stats, _)| pick(stats)).sum::<u64>())
    };
    total("total_connections_received", |stats| stats.connections_received);
    total("total_commands_processed", |stats| stats.commands);
    total("instantaneous_ops_per_sec", |stats| stats.commands_per_second);
    total("total_net_input_bytes", |stats| stats.input_bytes);
    total("total_net_output_bytes", |stats| stats.output_bytes);
    total("total_net_repl_input_bytes", |stats| stats.replication_input_bytes);
    total("total_net_repl_output_bytes", |stats| stats.replication_output_bytes);
    total("rejected_connections", |stats| stats.connections_rejected);
    total("repl_zero_copy_sends", |stats| stats.zero_copy_sends);
    total("repl_zero_copy_sends_copied", |stats| stats.zero_copy_sends_copied);
    total("repl_plain_sends", |stats| stats.plain_sends);
    let counts = &survey.control.primary.counts;
    fields.add("sync_full", counts.full);
    fields.add("sync_partial_ok", counts.partial_ok);
    fields.add("sync_partial_err", counts.partial_err);
    fields.add("expired_keys", survey.shards.counters.expired);
    fields.add("expired_subkeys", survey.shards.counters.expired_fields);
    fields.add("evicted_keys", survey.shards.counters.evicted);
    fields.add("keyspace_hits", survey.shards.counters.hits);
    fields.add("keyspace_misses", survey.shards.counters.misses);
    fields.add("pubsub_channels", survey.control.broker.name_count(Channels::Plain));
    fields.add("pubsub_patterns", survey.control.broker.name_count(Channels::Patterns));
    fields.add("pubsubshard_channels", survey.control.broker.name_count(Channels::Sharded));
    fields.add("shard_wakeups", survey.context.shared.engine.wakeups());
}

fn cpu(_: &Survey, fields: &mut Fields) {
    let usage = process::usage();
    fields.add("used_cpu_sys", format_args!("{:.6}", usage.system_time.as_secs_f64()));
    fields.add("used_cpu_user", format_args!("{:.6}", usage.user_time.as_secs_f64()));
}

fn keyspace(survey: &Survey, fields: &mut Fields) {
    for (db, totals) in survey.databases.iter().enumerate().filter(|(_, totals)| totals.keys > 0) {
        let mean_deadline = totals.deadline_sum.checked_div(totals.deadlines as i128).unwrap_or(0);
        let mean_ttl = (mean_deadline - i128::from(survey.context.unix_millis)).max(0);
        fields.add(
            format_args!("db{db}"),
            format_args!("keys={},expires={},avg_ttl={mean_ttl}", totals.keys, totals.deadlines),
        );
    }
}

fn command_stats(survey: &Survey, fields: &mut Fields) {
    for (name, counts) in survey.command_stats.sorted() {
        let calls = counts.accepted.saturating_sub(counts.turned_back);
        let each = counts.time.as_secs_f64() * 1e6 / counts.timed.max(1) as f64;
        let (micros, rejected, failed) = (each * calls as f64, counts.rejected + counts.turned_back, counts.failed);
        fields.add(
            format_args!("cmdstat_{name}"),
            format_args!(
                "calls={calls},usec={micros:.0},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"
            ),
        );
    }
}
