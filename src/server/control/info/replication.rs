//! INFO replication.

use super::{Fields, Survey};
use crate::replication::ReplicationId;
use crate::server::control::upstream::Upstream;

pub(super) fn section(survey @ Survey { control, context, .. }: &Survey, fields: &mut Fields) {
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
    fields.add("master_failover_state", control.failover_state());
    fields.add("master_replid", position.id);
    fields.add("master_replid2", fork.map_or(ReplicationId::NONE, |fork| fork.id));
    fields.add("master_repl_offset", position.offset);
    fields.add("second_repl_offset", fork.map_or(-1, |fork| fork.offset as i64 + 1));
    fields.add("repl_backlog_active", u8::from(start.is_some()));
    fields.add("repl_backlog_size", context.config.repl_backlog_size);
    fields.add("repl_backlog_first_byte_offset", start.map_or(0, |start| start + 1));
    fields.add("repl_backlog_histlen", start.map_or(0, |start| position.offset - start));
    super::backlog::fields(survey, fields);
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
    fields.add("slave_read_only", u8::from(context.config.replica_read_only));
    fields.add("replica_announced", u8::from(context.config.replica_announced));
}
