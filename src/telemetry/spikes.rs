//! The latency monitor: for each kind of event, the seconds in which one passed `latency-monitor-threshold`.

use crate::resp::Reply;
use crate::runtime::clock;
use std::collections::{BTreeMap, VecDeque};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

const SAMPLES_MAX: usize = 160;

#[derive(Default)]
struct Series {
    /// Unix seconds, each with its longest time in milliseconds. Never empty.
    samples: VecDeque<(i64, u64)>,
    worst_millis: u64,
}

#[derive(Default)]
pub struct Spikes(Mutex<BTreeMap<&'static str, Series>>);

impl Spikes {
    #[cold]
    pub(super) fn add(&self, event: &'static str, time: Duration) {
        let (mut all, second, millis) = (self.lock(), clock::unix_millis() / 1000, time.as_millis() as u64);
        let series = all.entry(event).or_default();
        let earlier = series.samples.pop_back_if(|(then, _)| *then == second).map_or(0, |(_, millis)| millis);
        series.samples.push_back((second, millis.max(earlier)));
        series.samples.drain(..series.samples.len().saturating_sub(SAMPLES_MAX));
        series.worst_millis = series.worst_millis.max(millis);
    }

    pub fn write_latest(&self, reply: &mut Reply) {
        let all = self.lock();
        reply.array(all.len());
        for (event, series) in all.iter() {
            let (second, millis) = series.samples[series.samples.len() - 1];
            reply.array(4);
            reply.named(event).integer(second);
            [millis, series.worst_millis].into_iter().for_each(|millis| reply.integer(millis));
        }
    }

    pub fn write_history(&self, event: &[u8], reply: &mut Reply) {
        let all = self.lock();
        let samples = str::from_utf8(event).ok().and_then(|event| all.get(event)).map(|series| &series.samples);
        reply.array(samples.map_or(0, VecDeque::len));
        for (second, millis) in samples.into_iter().flatten() {
            reply.array(2);
            reply.integer(*second);
            reply.integer(*millis);
        }
    }

    /// A line for each kind of event.
    pub fn summary(&self) -> String {
        let line = |(event, series): (&&str, &Series)| {
            format!("{event}: spikes in {} seconds, the worst of {} ms.\n", series.samples.len(), series.worst_millis)
        };
        self.lock().iter().map(line).collect()
    }

    /// Returns how many kinds it forgot.
    pub fn forget(&self, is_named: impl Fn(&str) -> bool) -> usize {
        self.lock().extract_if(.., |event, _| is_named(event)).count()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<&'static str, Series>> {
        self.0.lock().expect("no panic")
    }
}
