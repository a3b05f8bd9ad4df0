//! What a storm measured.

use hdrhistogram::Histogram;
use indicatif::HumanCount;
use std::fmt;
use std::time::Duration;

/// In microseconds.
pub type Latencies = Histogram<u64>;

pub fn latencies() -> Latencies {
    Histogram::new(3).expect("three significant digits are allowed")
}

pub fn record(histogram: &mut Latencies, latency: Duration, count: u64) {
    histogram.record_n(latency.as_micros() as u64, count).expect("the histogram grows as needed");
}

pub struct Report {
    pub setup: String,
    pub writes: u64,
    pub stream_bytes: u64,
    /// From the first write until every replica had the last.
    pub elapsed: Duration,
    pub write_latency: Latencies,
    /// By replica. The first one's link was cut.
    pub lags: Vec<Latencies>,
    /// Set if a replica was lost on purpose.
    pub spilled_bytes: Option<u64>,
    pub full_syncs: u64,
    pub partial_resyncs: u64,
    pub refused_resyncs: u64,
    /// The primary's, then each replica's.
    pub digests: Vec<String>,
}

impl Report {
    pub fn do_digests_match(&self) -> bool {
        self.digests.iter().all(|digest| *digest == self.digests[0])
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let seconds = self.elapsed.as_secs_f64();
        writeln!(out, "{}\n", self.setup)?;
        let (rate, megabytes) =
            (HumanCount((self.writes as f64 / seconds) as u64), self.stream_bytes as f64 / seconds / 1e6);
        writeln!(out, "throughput   {rate} writes/s, {megabytes:.0} MB/s to each replica")?;
        writeln!(out, "             {seconds:.2} s, until every replica had every write\n")?;
        writeln!(out, "{:<33}{:>9}{:>9}{:>9}{:>9}{:>9}", "milliseconds", "p50", "p90", "p99", "p99.9", "max")?;
        percentiles(out, "write latency", &self.write_latency)?;
        for (number, lag) in (1..).zip(&self.lags) {
            percentiles(
                out,
                &format!("replication lag, replica {number}{}", if number == 1 { " (cut)" } else { "" }),
                lag,
            )?;
        }
        writeln!(
            out,
            "\nresyncs      {} full ({} to begin with), {} partial, {} partial refused",
            self.full_syncs,
            self.lags.len() + usize::from(self.spilled_bytes.is_some()),
            self.partial_resyncs,
            self.refused_resyncs,
        )?;
        if let Some(bytes) = self.spilled_bytes {
            writeln!(out, "spilled      {:.0} MB, for the replica that was lost", bytes as f64 / 1e6)?;
        }
        match self.do_digests_match() {
            true => writeln!(out, "digests      match ({})", self.digests[0]),
            false => writeln!(out, "digests      DIFFER (primary, then replicas: {})", self.digests.join(", ")),
        }
    }
}

fn percentiles(out: &mut fmt::Formatter, label: &str, histogram: &Latencies) -> fmt::Result {
    write!(out, "{label:<33}")?;
    for quantile in [0.5, 0.9, 0.99, 0.999, 1.0] {
        write!(out, "{:>9.2}", histogram.value_at_quantile(quantile) as f64 / 1e3)?;
    }
    writeln!(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_differing_replica_fails_the_run() {
        let report = Report {
            setup: String::new(),
            writes: 1,
            stream_bytes: 1,
            elapsed: Duration::from_secs(1),
            write_latency: latencies(),
            lags: vec![latencies(); 2],
            spilled_bytes: None,
            full_syncs: 2,
            partial_resyncs: 1,
            refused_resyncs: 0,
            digests: ["a", "a", "b"].map(String::from).into(),
        };
        assert!(!report.do_digests_match() && report.to_string().contains("DIFFER"));
    }
}
