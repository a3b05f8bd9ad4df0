//! A report as a table, JSON, a page or an interval log.

mod chart;
mod page;
mod table;

use super::options::Options;
use super::outcome::{Latencies, Outcome, Report, millis_at};
use crate::runtime::{executor, files, process};
use indicatif::HumanCount;
use serde_json::{Value, json};
use std::io::{self, Write};
use std::path::Path;

const LOG_HEADER: &str = "#[Histogram log format version 1.3]\n\
    \"StartTimestamp\",\"Interval_Length\",\"Interval_Max\",\"Interval_Compressed_Histogram\"\n";
const PERCENTILES: [(&str, f64); 5] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

/// So that no run is wasted on a path that cannot be written.
pub fn check_destinations(options: &Options) -> io::Result<()> {
    options
        .report
        .iter()
        .chain(&options.hdr_log)
        .try_for_each(|path| files::Draft::beside(path).map(drop).map_err(blame(path)))
}

pub fn write(report: &Report, options: &Options, out: &mut impl Write) -> io::Result<()> {
    if options.json {
        writeln!(out, "{:#}", json_of(report))?;
    } else {
        table::write(report, out)?;
    }
    if let Some(path) = &options.report {
        files::replace(path, page::render(report).as_bytes()).map_err(blame(path))?;
    }
    if let Some(path) = &options.hdr_log {
        let logs = report.outcomes.iter().flat_map(|outcome| &outcome.interval_log);
        files::replace(path, &LOG_HEADER.as_bytes().iter().chain(logs).copied().collect::<Vec<_>>())
            .map_err(blame(path))?;
    }
    Ok(())
}

fn blame(path: &Path) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::other(format!("cannot write {}: {error}", path.display()))
}

fn json_of(report: &Report) -> Value {
    let percentiles = |histogram: &Latencies| {
        Value::from_iter(PERCENTILES.map(|(name, quantile)| (name, millis_at(histogram, quantile))))
    };
    let server = |outcome: &Outcome| {
        json!({
            "server": outcome.server,
            "figures": outcome.figures,
            "write_latency_ms": outcome.write_latency.as_ref().map(percentiles),
            "lag_ms": Value::from_iter(outcome.lags.iter().map(percentiles)),
            "timeline": outcome.timeline,
            "is_equal": (outcome.digests.len() > 1).then(|| outcome.is_equal()),
            "warnings": outcome.warnings,
        })
    };
    json!({ "scenario": report.scenario, "setup": report.setup, "machine": machine(), "servers": Value::from_iter(report.outcomes.iter().map(server)) })
}

fn machine() -> String {
    format!("{} cores, {}, tributary {}", executor::usable_cores(), process::operating_system(), crate::VERSION)
}

/// With about three digits that matter.
fn show(value: f64) -> String {
    match value {
        10_000.0.. => HumanCount(value as u64).to_string(),
        100.0.. => format!("{value:.0}"),
        _ if value.fract() == 0.0 => value.to_string(),
        _ => format!("{value:.2}"),
    }
}
