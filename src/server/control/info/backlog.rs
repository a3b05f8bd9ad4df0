//! The end of INFO replication: what it takes to size a backlog.

use super::{Fields, Survey};
use crate::replication::primary::Absentee;

pub(super) fn fields(survey @ Survey { control, context, .. }: &Survey, fields: &mut Fields) {
    let (primary, backlog, meter) = (&control.primary, &control.coordinator.backlog, &control.coordinator.meter);
    let (config, limit) = (&context.config, primary.disk_limit_bytes(&context.config));
    let capacity =
        if limit == 0 { config.repl_backlog_size } else { config.backlog_memory_bytes().saturating_add(limit) };
    fields.add("repl_stream_bytes_per_sec", meter.bytes_per_second);
    fields.add("repl_stream_peak_bytes_per_sec", meter.peak_bytes_per_second);
    fields.add("repl_backlog_memory_bytes", backlog.end() - backlog.memory.start());
    fields.add("repl_backlog_disk_bytes", primary.disk_bytes(backlog));
    fields.add("repl_backlog_disk_limit", limit);
    fields.add("repl_backlog_held_seconds", seconds(backlog.end() - backlog.start(), meter.bytes_per_second));
    fields.add("repl_backlog_outage_seconds", seconds(capacity, meter.bytes_per_second));
    fields.add("repl_backlog_outage_seconds_at_peak", seconds(capacity, meter.peak_bytes_per_second));
    let lag = |offset| {
        let millis = meter.age_after(offset, context.now).as_millis();
        format!("bytes={},ms={millis}", backlog.end().saturating_sub(offset))
    };
    for (index, follower) in primary.followers().iter().enumerate() {
        let (address, lag) = (&follower.address, lag(follower.confirmed_offset().unwrap_or(backlog.end())));
        fields.add(format_args!("repl_lag{index}"), format_args!("ip={},port={},{lag}", address.host, address.port));
    }
    if !meter.ack_lags.0.is_empty() {
        fields.add("repl_ack_lag_percentiles_usec", super::commands::percentiles(&meter.ack_lags, survey));
    }
    fields.add("repl_lost_replicas", primary.absentees().len());
    for (index, Absentee { address, offset, since }) in primary.absentees().iter().enumerate() {
        let (lag, gone) = (lag(*offset), (context.now - *since).as_secs());
        let description = format!("ip={},port={},{lag},lost_seconds={gone}", address.host, address.port);
        fields.add(format_args!("repl_lost{index}"), description);
    }
    fields.add("repl_last_full_sync_cause", &primary.counts.last_full_cause);
    fields.add("repl_last_psync_missing_bytes", primary.counts.last_missing_bytes.map_or(-1, |bytes| bytes as i64));
}

/// At no rate at all, there is no such time.
fn seconds(bytes: u64, bytes_per_second: u64) -> String {
    if bytes_per_second == 0 { "-1".into() } else { format!("{:.1}", bytes as f64 / bytes_per_second as f64) }
}
