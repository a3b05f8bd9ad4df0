//! Gathers what a load's threads have measured, an interval at a time.

use super::lag::Probe;
use crate::bench::outcome::{Latencies, Outcome, Sample, latencies, millis_at};
use crate::runtime::clock;
use hdrhistogram::serialization::V2DeflateSerializer;
use hdrhistogram::serialization::interval_log::{IntervalLogWriterBuilder, Tag};
use std::sync::Mutex;
use std::time::{Duration, Instant};

pub struct Recorder {
    pub outcome: Outcome,
    started_at: Instant,
    /// Of the last interval.
    end: Duration,
    keeps_log: bool,
}

impl Recorder {
    pub fn new(server: &str, replica_count: usize, started_at: Instant, keeps_log: bool) -> Self {
        let (write_latency, lags) = (Some(latencies()), vec![latencies(); replica_count]);
        Self {
            outcome: Outcome { server: server.into(), write_latency, lags, ..Outcome::default() },
            started_at,
            end: Duration::ZERO,
            keeps_log,
        }
    }

    pub fn answered(&self) -> u64 {
        self.outcome.write_latency.as_ref().map_or(0, Latencies::len)
    }

    pub fn end_interval(&mut self, answers: &[Mutex<Latencies>], probes: &[Probe]) {
        let take = |shared: &Mutex<Latencies>| std::mem::replace(&mut *shared.lock().expect("no panic"), latencies());
        let (now, writes) = (clock::now(), answers.iter().map(take).fold(latencies(), |all, one| all + one));
        let (start, end) = (self.end, now - self.started_at);
        self.end = end;
        self.log("writes", &writes, start);
        let mut lag_max_ms = None;
        for (index, probe) in probes.iter().enumerate() {
            let lags = take(&probe.lags);
            let waited = probe.waiting_since.lock().expect("no panic").map_or(Duration::ZERO, |then| now - then);
            lag_max_ms = Some(millis_at(&lags, 1.0).max(waited.as_secs_f64() * 1e3).max(lag_max_ms.unwrap_or(0.0)));
            self.log(&format!("lag{}", index + 1), &lags, start);
            self.outcome.lags[index] += lags;
        }
        self.outcome.timeline.push(Sample {
            seconds: end.as_secs_f64(),
            requests_per_second: writes.len() as f64 / (end - start).as_secs_f64(),
            latency_max_ms: (!writes.is_empty()).then(|| millis_at(&writes, 1.0)),
            lag_max_ms,
        });
        *self.outcome.write_latency.get_or_insert_with(latencies) += writes;
    }

    fn log(&mut self, measure: &str, histogram: &Latencies, start: Duration) {
        if !self.keeps_log {
            return;
        }
        let tag = format!("{}/{measure}", self.outcome.server)
            .replace(|letter: char| !letter.is_ascii_graphic() || letter == ',', "_");
        let mut serializer = V2DeflateSerializer::new();
        let writer = IntervalLogWriterBuilder::new().begin_log_with(&mut self.outcome.interval_log, &mut serializer);
        let written = writer.expect("a vector takes any write").write_histogram(
            histogram,
            start,
            self.end - start,
            Tag::new(&tag),
        );
        written.expect("a vector takes any write");
    }
}
