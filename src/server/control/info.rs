//! INFO. It takes a ticket, so its offset and key counts cover every write already answered.

use super::admin::Caller;
use super::attempt::Stage;
use super::upstream::Upstream;
use super::{Control, ask_cores};
use crate::commands::{Channels, Counters, Outcome, Waiter};
use crate::engine::{Availability, Shard};
use crate::keyspace::Totals;
use crate::rdb::Contents;
use crate::replication::ReplicationId;
use crate::resp::{Args, printable};
use crate::runtime::{clock, process};
use crate::server::clients::ClientCounts;
use crate::server::context::{Context, Stats};
use std::fmt::{Display, Write};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

type Section = fn(&Survey, &mut Fields);

const SECTIONS: [(&str, Section); 9] = [
    ("Server", server),
    ("Clients", clients),
    ("Memory", memory),
    ("Persistence", persistence),
    ("Stats", stats),
    ("Replication", replication),
    ("CPU", cpu),
    ("Cluster", |_, fields| fields.add("cluster_enabled", 0)),
    ("Keyspace", keyspace),
];

struct Survey<'a> {
    control: &'a Control,
    context: &'a Context,
    cores: Vec<(Stats, ClientCounts)>,
    shards: ShardCounts,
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
    let wants_all = args.len() == 1 || ["default", "all", "everything"].into_iter().any(is_named);
    let sections: Vec<_> = SECTIONS.into_iter().filter(|(title, _)| wants_all || is_named(title)).collect();
    ask_cores(
        context,
        |clients, context| (context.stats, clients.counts()),
        move |control, context, cores| {
            let count = |shard: &mut Shard| (ShardCounts::of(shard), Contents::of(shard.keyspace()));
            control.barrier(context, count, move |control, context, answers| {
                let shards = answers.iter().fold(ShardCounts::default(), |all, (shard, _)| all.plus(*shard));
                let databases = Contents::join(answers.into_iter().map(|(_, contents)| contents)).databases;
                let survey = Survey { control, context, cores, shards, databases };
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
    let backlog = coordinator.backlog_start().map_or(0, |start| coordinator.position().offset - start);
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

fn persistence(Survey { control, .. }: &Survey, fields: &mut Fields) {
    let stage = control.upstream.as_ref().map(Upstream::stage);
    let is_blocked = control.mode.availability == Availability::Loading;
    fields.add("loading", u8::from(is_blocked));
    fields.add(
        "async_loading",
        u8::from(!is_blocked && matches!(stage, Some(Stage::Loading { .. } | Stage::Draining { .. }))),
    );
    fields.add("rdb_bgsave_in_progress", u8::from(control.primary.is_snapshotting()));
    fields.add("aof_enabled", 0);
    fields.add("aof_rewrite_in_progress", 0);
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
    let counts = survey.control.primary.counts;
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

fn replication(survey @ Survey { control, context, .. }: &Survey, fields: &mut Fields) {
    fields.add("role", if control.upstream.is_some() { "slave" } else { "master" });
    if let Some(upstream) = &control.upstream {
        link(upstream, survey, fields);
    }
    fields.add("connected_slaves", control.primary.followers().len());
    if let Some(count) = control.primary.good_replica_count(&context.config, context.now) {
        fields.add("min_slaves_good_slaves", count);
    }
    for (index, follower) in control.primary.followers().iter().enumerate() {
        let (address, state, lag) = (&follower.address, follower.state(), (context.now - follower.heard_at).as_secs());
        let description =
            format!("ip={},port={},state={state},offset={},lag={lag}", address.host, address.port, follower.acked);
        fields.add(format_args!("slave{index}"), description);
    }
    let (position, fork, start) =
        (control.coordinator.position(), control.coordinator.fork(), control.coordinator.backlog_start());
    fields.add("master_failover_state", "no-failover");
    fields.add("master_replid", position.id);
    fields.add("master_replid2", fork.map_or(ReplicationId::NONE, |fork| fork.id));
    fields.add("master_repl_offset", position.offset);
    fields.add("second_repl_offset", fork.map_or(-1, |fork| fork.offset as i64 + 1));
    fields.add("repl_backlog_active", u8::from(start.is_some()));
    fields.add("repl_backlog_size", context.config.repl_backlog_size);
    fields.add("repl_backlog_first_byte_offset", start.map_or(0, |start| start + 1));
    fields.add("repl_backlog_histlen", start.map_or(0, |start| position.offset - start));
}

fn link(upstream: &Upstream, Survey { control, context, .. }: &Survey, fields: &mut Fields) {
    let seconds_since =
        |then: Option<std::time::Instant>| then.map_or(-1, |then| (context.now - then).as_secs() as i64);
    let (heard_at, offset) =
        (upstream.attempt.as_ref().map(|attempt| attempt.heard_at), control.coordinator.position().offset);
    fields.add("master_host", &upstream.primary.host);
    fields.add("master_port", upstream.primary.port);
    fields.add("master_link_status", if upstream.is_up() { "up" } else { "down" });
    fields.add("master_last_io_seconds_ago", seconds_since(heard_at.filter(|_| upstream.is_up())));
    fields.add("master_sync_in_progress", u8::from(upstream.is_syncing()));
    fields
        .add("slave_read_repl_offset", offset + upstream.attempt.as_ref().map_or(0, |attempt| attempt.unapplied_bytes));
    fields.add("slave_repl_offset", offset);
    if let Some((read, total)) = upstream.link().filter(|_| upstream.is_syncing()).map(|link| link.transfer_progress())
    {
        fields.add("master_sync_total_bytes", total.unwrap_or(0));
        fields.add("master_sync_read_bytes", read);
        fields.add("master_sync_left_bytes", total.unwrap_or(0) as i64 - read as i64);
        let percent = total.filter(|total| *total > 0).map_or(0.0, |total| read as f64 * 100.0 / total as f64);
        fields.add("master_sync_perc", format_args!("{percent:.2}"));
        fields.add("master_sync_last_io_seconds_ago", seconds_since(heard_at));
    }
    if !upstream.is_up() {
        fields.add("master_link_down_since_seconds", seconds_since(upstream.down_since));
    }
    if let Some(error) = &upstream.last_error {
        fields.add("master_link_error", error);
    }
    fields.add("slave_priority", context.config.replica_priority);
    fields.add("slave_read_only", 1);
    fields.add("replica_announced", 1);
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
