//! INFO clients, stats and shards.

use super::{Fields, Survey};
use crate::commands::Channels;
use crate::engine::Workload;
use crate::server::clients::ClientCounts;
use crate::server::context::Stats;
use crate::server::control::upstream::Upstream;

pub(super) fn clients(survey @ Survey { control, .. }: &Survey, fields: &mut Fields) {
    let link = usize::from(control.upstream.as_ref().is_some_and(Upstream::is_up));
    let largest =
        |pick: fn(&ClientCounts) -> usize| survey.cores.iter().map(|core| pick(&core.clients)).max().unwrap_or(0);
    fields.add("connected_clients", survey.over_cores(|core| core.clients.connected) + link);
    fields.add("maxclients", survey.context.config.maxclients);
    fields.add("client_recent_max_input_buffer", largest(|clients| clients.input_bytes_max));
    fields.add("client_recent_max_output_buffer", largest(|clients| clients.output_bytes_max));
    fields.add("blocked_clients", survey.over_cores(|core| core.clients.blocked));
    fields.add("tracking_clients", control.broker.trackers.client_count());
    fields.add("pubsub_clients", control.broker.client_count());
    fields.add("watching_clients", survey.over_cores(|core| core.clients.watching));
    fields.add("total_watched_keys", survey.over_shards(|shard| shard.watched_keys));
    fields.add("total_blocking_keys", survey.over_shards(|shard| shard.awaited_keys));
    fields.add("total_blocking_keys_on_nokey", survey.over_shards(|shard| shard.guarded_keys));
}

pub(super) fn stats(survey @ Survey { control, context, .. }: &Survey, fields: &mut Fields) {
    let total = |pick: fn(&Stats) -> u64| survey.over_cores(|core| pick(&core.stats));
    let kilobytes = |pick| format!("{:.2}", total(pick) as f64 / 1024.0);
    let (syncs, engine) = (&control.primary.counts, &context.shared.engine);
    fields.add("total_connections_received", total(|stats| stats.connections_received));
    fields.add(
        "total_commands_processed",
        total(|stats| stats.commands) + survey.over_shards(|shard| shard.counters.scripted),
    );
    fields.add("instantaneous_ops_per_sec", total(|stats| stats.commands_per_second));
    fields.add("total_net_input_bytes", total(|stats| stats.input_bytes));
    fields.add("total_net_output_bytes", total(|stats| stats.output_bytes));
    fields.add("total_net_repl_input_bytes", total(|stats| stats.replication_input_bytes));
    fields.add("total_net_repl_output_bytes", total(|stats| stats.replication_output_bytes));
    fields.add("instantaneous_input_kbps", kilobytes(|stats| stats.input_bytes_per_second));
    fields.add("instantaneous_output_kbps", kilobytes(|stats| stats.output_bytes_per_second));
    fields.add("rejected_connections", total(|stats| stats.connections_rejected));
    fields.add("repl_zero_copy_sends", total(|stats| stats.zero_copy_sends));
    fields.add("repl_zero_copy_sends_copied", total(|stats| stats.zero_copy_sends_copied));
    fields.add("repl_plain_sends", total(|stats| stats.plain_sends));
    fields.add("sync_full", syncs.full);
    fields.add("sync_partial_ok", syncs.partial_ok);
    fields.add("sync_partial_err", syncs.partial_err);
    fields.add("expired_keys", survey.over_shards(|shard| shard.counters.expired));
    fields.add("expired_subkeys", survey.over_shards(|shard| shard.counters.expired_fields));
    fields.add("evicted_keys", survey.over_shards(|shard| shard.counters.evicted));
    fields.add("keyspace_hits", survey.over_shards(|shard| shard.counters.hits));
    fields.add("keyspace_misses", survey.over_shards(|shard| shard.counters.misses));
    fields.add("pubsub_channels", control.broker.name_count(Channels::Plain));
    fields.add("pubsub_patterns", control.broker.name_count(Channels::Patterns));
    fields.add("pubsubshard_channels", control.broker.name_count(Channels::Sharded));
    fields.add("latest_fork_usec", 0);
    fields.add("total_forks", 0);
    fields.add("tracking_total_keys", survey.over_shards(|shard| shard.tracked_keys));
    fields.add("tracking_total_items", survey.over_shards(|shard| shard.tracked_readers));
    fields.add("tracking_total_prefixes", control.broker.trackers.prefix_count());
    fields.add("total_error_replies", survey.command_stats.error_count);
    fields.add("client_query_buffer_limit_disconnections", total(|stats| stats.closed_for_input));
    fields.add("client_output_buffer_limit_disconnections", total(|stats| stats.closed_for_output));
    for (kind, count) in ["auth", "cmd", "key", "channel"].into_iter().zip(engine.denials.counts()) {
        fields.add(format_args!("acl_access_denied_{kind}"), count);
    }
    fields.add("shard_wakeups", engine.wakeups());
}

pub(super) fn shards(survey: &Survey, fields: &mut Fields) {
    for (index, (shard, core)) in survey.shards.iter().zip(&survey.cores).enumerate() {
        let (Workload { operations, tickets, loans, busy_time }, clients) = (shard.workload, core.clients.connected);
        let (keys, bytes, busy) = (shard.keys, shard.memory_bytes, busy_time.as_micros());
        fields.add(
            format_args!("shard{index}"),
            format_args!("keys={keys},memory={bytes},ops={operations},batches={tickets},busy_usec={busy},loans={loans},clients={clients}"),
        );
    }
}
