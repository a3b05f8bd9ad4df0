//! INFO persistence.

use super::{Fields, Survey};
use crate::engine::Availability;
use crate::persistence::AofState;
use crate::server::control::attempt::Stage;
use crate::server::control::restoring::Restoring;
use crate::server::control::saving::Purpose;
use crate::server::control::upstream::Upstream;
use std::time::Duration;

pub(super) fn section(survey @ Survey { control, context, .. }: &Survey, fields: &mut Fields) {
    let stage = control.upstream.as_ref().map(Upstream::stage);
    let is_blocked = control.mode.availability == Availability::Loading;
    fields.add("loading", u8::from(is_blocked));
    fields.add(
        "async_loading",
        u8::from(!is_blocked && matches!(stage, Some(Stage::Loading { .. } | Stage::Draining { .. }))),
    );
    let (saving, rewrites, aof) = (&control.saving, &control.rewrites, &control.aof);
    let is_rewriting = saving.purpose() == Some(Purpose::AofBase);
    let running_time = saving.started_at().map(|then| context.now - then);
    fields.add("rdb_changes_since_last_save", context.shared.engine.change_count() - saving.saved_change_count);
    fields.add("rdb_bgsave_in_progress", u8::from(control.is_snapshotting() && !is_rewriting));
    fields.add("rdb_last_save_time", saving.saved_at / 1000);
    fields.add("rdb_last_bgsave_status", status(saving.has_failed()));
    fields.add("rdb_last_bgsave_time_sec", seconds(saving.last_time));
    fields.add("rdb_current_bgsave_time_sec", seconds(running_time.filter(|_| !is_rewriting)));
    fields.add("rdb_saves", saving.count);
    fields.add("rdb_last_load_keys_expired", control.startup.expired_keys);
    fields.add("rdb_last_load_keys_loaded", control.startup.loaded_keys);
    fields.add("aof_enabled", u8::from(context.config.persistence.appendonly));
    fields.add("aof_rewrite_in_progress", u8::from(is_rewriting));
    fields.add(
        "aof_rewrite_scheduled",
        u8::from(!is_rewriting && (rewrites.is_scheduled || aof.state == AofState::Pending)),
    );
    fields.add("aof_last_rewrite_time_sec", seconds(rewrites.last_time));
    fields.add("aof_current_rewrite_time_sec", seconds(running_time.filter(|_| is_rewriting)));
    fields.add("aof_last_bgrewrite_status", status(rewrites.failed_at.is_some()));
    fields.add("aof_rewrites", rewrites.count);
    fields.add("aof_last_write_status", status(aof.os_error().is_some()));
    if aof.state != AofState::Off {
        fields.add("aof_current_size", aof.size_bytes());
        fields.add("aof_base_size", aof.base_bytes);
        fields.add("aof_buffer_length", aof.end() - aof.written());
    }
    control.restoring.iter().for_each(|restoring| progress(restoring, survey, fields));
}

fn progress(restoring: &Restoring, Survey { context, .. }: &Survey, fields: &mut Fields) {
    let (total, loaded) = (restoring.source.found.total_bytes, restoring.source.loaded_bytes());
    let elapsed = context.now - restoring.started_at;
    fields.add("loading_start_time", (context.unix_millis - elapsed.as_millis() as i64) / 1000);
    fields.add("loading_total_bytes", total);
    fields.add("loading_loaded_bytes", loaded);
    fields.add("loading_loaded_perc", format_args!("{:.2}", loaded as f64 * 100.0 / total.max(1) as f64));
    fields.add("loading_eta_seconds", (elapsed.as_secs_f64() * (total - loaded) as f64 / loaded.max(1) as f64).ceil());
}

fn status(has_failed: bool) -> &'static str {
    if has_failed { "err" } else { "ok" }
}

fn seconds(time: Option<Duration>) -> i64 {
    time.map_or(-1, |time| time.as_secs() as i64)
}
