//! INFO commandstats, errorstats and latencystats.

use super::{Fields, Survey};
use crate::commands::Latencies;

pub(super) fn calls(survey: &Survey, fields: &mut Fields) {
    for (name, counts) in survey.command_stats.sorted() {
        let (calls, each, rejected, failed) =
            (counts.calls(), counts.mean_seconds() * 1e6, counts.refusals(), counts.failed);
        let micros = each * calls as f64;
        fields.add(
            format_args!("cmdstat_{name}"),
            format_args!(
                "calls={calls},usec={micros:.0},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"
            ),
        );
    }
}

pub(super) fn errors(survey: &Survey, fields: &mut Fields) {
    for (code, count) in &survey.command_stats.errors {
        fields.add(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub(super) fn latencies(survey: &Survey, fields: &mut Fields) {
    for (name, counts) in survey.command_stats.sorted() {
        if let Some(latencies) = &counts.latencies {
            fields.add(format_args!("latency_percentiles_usec_{name}"), percentiles(latencies, survey));
        }
    }
}

pub(super) fn percentiles(latencies: &Latencies, survey: &Survey) -> String {
    let each = |percentile: &f64| format!("p{percentile}={:.3}", latencies.micros_at(*percentile));
    survey.context.config.percentiles.iter().map(each).collect::<Vec<_>>().join(",")
}
