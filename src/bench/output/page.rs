//! A report as one HTML page, which loads nothing and runs no script.

use super::chart::{self, Axis, COLOURS};
use super::{machine, show};
use crate::bench::outcome::{Better, Latencies, Outcome, Report, Row, Sample, latencies, millis_at};

const STYLE: &str = include_str!("page.css");
const POINTS_PER_NINE: u32 = 20;

pub fn render(report: &Report) -> String {
    let (title, setup, machine) = (report.scenario, escape(&report.setup).replace('\n', "<br>"), escape(&machine()));
    let keyed = |(index, outcome): (usize, &Outcome)| {
        format!(r#"<span><b class="c{}">■</b> {}</span>"#, index % COLOURS, escape(&outcome.server))
    };
    let keys: Vec<_> = report.outcomes.iter().enumerate().map(keyed).collect();
    let lead = if keys.len() > 1 { "<th>first server's lead</th>" } else { "" };
    let names: String = keys.iter().map(|key| format!("<th>{key}</th>")).collect();
    let (rows, notes, charts) = (
        report.rows().map(row).collect::<String>(),
        report.outcomes.iter().map(notes).collect::<String>(),
        charts(report),
    );
    let legend = if charts.is_empty() { String::new() } else { keys.concat() };
    format!(
        r#"<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>Replication benchmark: {title}</title><style>{STYLE}</style></head><body>
<h1>Replication benchmark: {title}</h1><p class="setup">{setup}<br>{machine}</p>
<div class="scroll"><table><thead><tr><th></th>{names}{lead}</tr></thead><tbody>{rows}</tbody></table></div>
{notes}<p class="legend">{legend}</p><div class="charts">{charts}</div>
</body></html>
"#
    )
}

fn row(Row { figure, values, ratio }: Row) -> String {
    let most = values.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let cell = |(index, value): (usize, &f64)| {
        format!(
            r#"<td>{}<div class="bar c{}" style="width:{:.0}%"></div></td>"#,
            show(*value),
            index % COLOURS,
            value / most * 100.0
        )
    };
    let lead = ratio
        .map(|ratio| if figure.better == Better::Higher { ratio } else { 1.0 / ratio })
        .filter(|lead| lead.is_finite());
    let lead =
        (values.len() > 1).then(|| format!("<td>{}</td>", lead.map(|lead| format!("{lead:.2}×")).unwrap_or_default()));
    let cells: String = values.iter().enumerate().map(cell).chain(lead).collect();
    format!("<tr><th>{} <small>{}</small></th>{cells}</tr>", escape(&figure.name), figure.unit)
}

fn notes(outcome: &Outcome) -> String {
    let server = escape(&outcome.server);
    let verdict = match outcome.is_equal() {
        _ if outcome.digests.len() < 2 => String::new(),
        true => format!("<p>{server}: the replicas ended equal.</p>"),
        false => format!(r#"<p class="warning">{server}: <b>the replicas ended unequal.</b></p>"#),
    };
    outcome
        .warnings
        .iter()
        .fold(verdict, |text, warning| text + &format!(r#"<p class="warning">{server}: {}</p>"#, escape(warning)))
}

fn charts(report: &Report) -> String {
    let by_percentile = |title, pick: fn(&Outcome) -> Latencies| {
        chart::render(
            title,
            [Axis::Nines, Axis::Logarithmic],
            &report.outcomes.iter().map(|outcome| curve(&pick(outcome))).collect::<Vec<_>>(),
        )
    };
    let over_time = |title, axis, pick: fn(&Sample) -> Option<f64>| {
        let line = |outcome: &Outcome| {
            outcome.timeline.iter().filter_map(|sample| Some((sample.seconds, pick(sample)?))).collect()
        };
        chart::render(title, [Axis::Seconds, axis], &report.outcomes.iter().map(line).collect::<Vec<_>>())
    };
    [
        by_percentile("Write latency by percentile, ms", |outcome| {
            outcome.write_latency.clone().unwrap_or_else(latencies)
        }),
        by_percentile("Time until a write can be read on a replica, ms", |outcome| {
            outcome.lags.iter().fold(latencies(), |all, one| all + one)
        }),
        over_time("Requests a second", Axis::Linear, |sample| Some(sample.requests_per_second)),
        over_time("Lag of the worst replica, ms", Axis::Logarithmic, |sample| sample.lag_max_ms),
        over_time("Longest write in each interval, ms", Axis::Logarithmic, |sample| sample.latency_max_ms),
    ]
    .concat()
}

/// As far as there are samples to tell.
fn curve(histogram: &Latencies) -> Vec<(f64, f64)> {
    let all_nines = (0..).map(|step| f64::from(step) / f64::from(POINTS_PER_NINE));
    let supported = all_nines.take_while(|nines| *nines <= 6.0 && 10f64.powf(*nines) <= histogram.len() as f64);
    supported.map(|nines| (nines, millis_at(histogram, 1.0 - 10f64.powf(-nines)))).collect()
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
