//! What a scenario measured.

use hdrhistogram::Histogram;
use serde::Serialize;
use std::time::Duration;

/// In microseconds.
pub type Latencies = Histogram<u64>;

pub fn latencies() -> Latencies {
    Histogram::new(3).expect("three significant digits are allowed")
}

pub fn record(histogram: &mut Latencies, latency: Duration, count: u64) {
    histogram.record_n(latency.as_micros() as u64, count).expect("the histogram grows as needed");
}

pub fn millis_at(histogram: &Latencies, quantile: f64) -> f64 {
    histogram.value_at_quantile(quantile) as f64 / 1e3
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Better {
    Higher,
    Lower,
    Neither,
}

#[derive(Clone, Serialize)]
pub struct Figure {
    pub name: String,
    pub unit: &'static str,
    pub value: f64,
    pub better: Better,
}

/// One interval of a load.
#[derive(Serialize)]
pub struct Sample {
    /// Its end.
    pub seconds: f64,
    pub requests_per_second: f64,
    pub latency_max_ms: Option<f64>,
    /// Of the worst replica, counting a write that has yet to arrive.
    pub lag_max_ms: Option<f64>,
}

/// One server's run.
#[derive(Default)]
pub struct Outcome {
    pub server: String,
    pub figures: Vec<Figure>,
    pub write_latency: Option<Latencies>,
    /// By replica.
    pub lags: Vec<Latencies>,
    pub was_first_link_cut: bool,
    pub timeline: Vec<Sample>,
    pub interval_log: Vec<u8>,
    /// Lines of text before the percentiles, and after them.
    pub summary: Vec<String>,
    pub remarks: Vec<String>,
    /// Why the figures may understate the server.
    pub warnings: Vec<String>,
    /// The primary's, then each replica's.
    pub digests: Vec<String>,
}

impl Outcome {
    pub fn add(&mut self, name: impl Into<String>, value: f64, unit: &'static str, better: Better) {
        self.figures.push(Figure { name: name.into(), unit, value, better });
    }

    pub fn is_equal(&self) -> bool {
        self.digests.iter().all(|digest| *digest == self.digests[0])
    }

    /// Each figure is the median of its own. The rest is from the run with the median first figure, or from
    /// one that ended unequal.
    pub fn median_of(mut runs: Vec<Self>) -> Self {
        let medians: Vec<_> = (0..runs[0].figures.len())
            .map(|index| median(runs.iter().map(|run| run.figures[index].value).collect()).expect("there is a run"))
            .collect();
        let is_typical = |run: &Self| run.figures[0].value == medians[0];
        let chosen = runs.iter().position(|run| !run.is_equal()).or_else(|| runs.iter().position(is_typical));
        let mut outcome = runs.swap_remove(chosen.unwrap_or(0));
        outcome.figures.iter_mut().zip(medians).for_each(|(figure, value)| figure.value = value);
        outcome
    }
}

pub fn median(mut figures: Vec<f64>) -> Option<f64> {
    figures.sort_by(f64::total_cmp);
    figures.get(figures.len() / 2).copied()
}

pub struct Report {
    pub scenario: &'static str,
    pub setup: String,
    pub outcomes: Vec<Outcome>,
}

/// One figure, for each server.
pub struct Row<'a> {
    pub figure: &'a Figure,
    pub values: Vec<f64>,
    /// The first server's over the best of the others'.
    pub ratio: Option<f64>,
}

impl Report {
    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.outcomes[0].figures.iter().enumerate().map(|(index, figure)| {
            let values: Vec<_> = self.outcomes.iter().map(|outcome| outcome.figures[index].value).collect();
            let best =
                values[1..].iter().copied().reduce(if figure.better == Better::Higher { f64::max } else { f64::min });
            let ratio =
                best.filter(|best| *best > 0.0 && figure.better != Better::Neither).map(|best| figure.value / best);
            Row { figure, values, ratio }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_unequal_run_fails_them_all() {
        let run = |(value, digests): (f64, [&str; 3])| {
            let mut outcome = Outcome { digests: digests.map(String::from).into(), ..Outcome::default() };
            outcome.add("speed", value, "", Better::Higher);
            outcome
        };
        let outcome = Outcome::median_of([(1.0, ["a", "a", "b"]), (2.0, ["a"; 3]), (9.0, ["a"; 3])].map(run).into());
        assert!(!outcome.is_equal() && outcome.figures[0].value == 2.0);
    }
}
