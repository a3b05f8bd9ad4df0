//! A report as text.

use super::{PERCENTILES, show};
use crate::bench::outcome::{Latencies, Outcome, Report, millis_at};
use std::io::{self, Write};

pub fn write(report: &Report, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "{}", report.setup)?;
    for outcome in
        report.outcomes.iter().filter(|outcome| outcome.write_latency.is_some() || !outcome.digests.is_empty())
    {
        if report.outcomes.len() > 1 {
            write!(out, "\n== {}", outcome.server)?;
        }
        write_details(outcome, out)?;
    }
    let widths: Vec<_> = report.outcomes.iter().map(|outcome| outcome.server.chars().count().max(10) + 2).collect();
    let cells = |texts: &mut dyn Iterator<Item = String>| {
        texts.zip(&widths).map(|(text, width)| format!("{text:>width$}")).collect::<String>()
    };
    let names = cells(&mut report.outcomes.iter().map(|outcome| outcome.server.clone()));
    writeln!(out, "\n{:<40}{names}{}", "", if widths.len() > 1 { "     ratio" } else { "" })?;
    for row in report.rows() {
        let (name, ratio) =
            (format!("{:<31}{}", row.figure.name, row.figure.unit), row.ratio.map(|ratio| format!("{ratio:>10.2}")));
        writeln!(out, "{name:<40}{}{}", cells(&mut row.values.into_iter().map(show)), ratio.unwrap_or_default())?;
    }
    Ok(())
}

fn write_details(outcome: &Outcome, out: &mut impl Write) -> io::Result<()> {
    writeln!(out)?;
    outcome.summary.iter().try_for_each(|line| writeln!(out, "{line}"))?;
    if let Some(writes) = &outcome.write_latency {
        let cells = |histogram: &Latencies| {
            PERCENTILES.map(|(_, quantile)| format!("{:>9.2}", millis_at(histogram, quantile))).concat()
        };
        writeln!(out, "\n{:<33}{}", "milliseconds", PERCENTILES.map(|(name, _)| format!("{name:>9}")).concat())?;
        writeln!(out, "{:<33}{}", "write latency", cells(writes))?;
        for (number, lags) in (1..).zip(&outcome.lags) {
            let cut = if number == 1 && outcome.was_first_link_cut { " (cut)" } else { "" };
            writeln!(out, "{:<33}{}", format!("replication lag, replica {number}{cut}"), cells(lags))?;
        }
        writeln!(out)?;
    }
    outcome.remarks.iter().try_for_each(|line| writeln!(out, "{line}"))?;
    match &outcome.digests[..] {
        [] | [_] => {}
        [first, ..] if outcome.is_equal() => writeln!(out, "digests      match ({first})")?,
        all => writeln!(out, "digests      DIFFER (primary, then replicas: {})", all.join(", "))?,
    }
    outcome.warnings.iter().try_for_each(|line| writeln!(out, "warning      {line}"))
}
