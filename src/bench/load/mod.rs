//! Drives requests at a primary, and measures their latency and their way to its replicas.

mod driver;
mod lag;
mod recorder;
mod requests;
mod schedule;

pub use requests::{Mix, Requests};

use super::client::Address;
use super::options::Options;
use super::outcome::{Outcome, latencies, millis_at};
use crate::runtime::blocking::sleep;
use crate::runtime::{clock, executor};
use driver::{Driver, Effort};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};
use lag::Probe;
use recorder::Recorder;
use schedule::Schedule;
use std::io;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant};

const USUAL_COUNT: u64 = 5_000_000;
const USUAL_SECONDS: f64 = 10.0;
const INTERVAL: Duration = Duration::from_millis(100);
const POLL_PERIOD: Duration = Duration::from_millis(5);
/// The generator counts as the limit past this share of a core, or if it is this late and that is most of the latency.
const BUSY_SHARE_MAX: f64 = 0.9;
const LATENESS_MILLIS_MAX: f64 = 1.0;

pub struct Load<'a> {
    options: &'a Options,
    schedule: Option<Schedule>,
    /// Requests in all, unless the time is up first.
    count: u64,
    thread_count: u64,
    started_at: Instant,
    claimed: AtomicU64,
    is_over: AtomicBool,
}

impl<'a> Load<'a> {
    pub fn new(options: &'a Options) -> io::Result<Self> {
        let &Options { burst_for, burst_every, writes, duration, .. } = options;
        let schedule = match (options.rate, options.burst_rate) {
            (Some(_), Some(_)) if burst_for > burst_every => {
                return Err(io::Error::other("--burst-for is longer than --burst-every"));
            }
            (Some(rate), Some(burst_rate)) => {
                Some(Schedule { rate, calm_for: burst_every - burst_for, burst_rate, burst_for })
            }
            (rate, _) => rate.map(Schedule::steady),
        };
        let by_time = schedule
            .zip(duration.or(writes.is_none().then_some(USUAL_SECONDS)))
            .map(|(schedule, time)| schedule.count_within(time));
        let count =
            writes.into_iter().chain(by_time).min().unwrap_or(if duration.is_some() { 1 << 60 } else { USUAL_COUNT });
        let thread_count =
            options.threads.unwrap_or(executor::usable_cores().div_ceil(2) as u64).min(options.connections);
        Ok(Self {
            options,
            schedule,
            count,
            thread_count,
            started_at: clock::now(),
            claimed: 0.into(),
            is_over: false.into(),
        })
    }

    pub fn describe(&self) -> String {
        let Options { mix, value_bytes, keys, zipf, connections, pipeline, duration, .. } = self.options;
        let amount = duration.map_or_else(|| HumanCount(self.count).to_string(), |seconds| format!("{seconds} s of"));
        let skew = zipf.map(|exponent| format!(" (Zipf {exponent})")).unwrap_or_default();
        format!(
            "{amount} {mix} of {value_bytes} bytes over {} keys{skew}, from {connections} connections at {}",
            HumanCount(*keys),
            match self.schedule {
                None => format!("pipeline {pipeline}"),
                Some(Schedule { rate, burst_for: 0.0, .. }) => format!("{rate}/s"),
                Some(Schedule { rate, burst_rate, burst_for, calm_for }) =>
                    format!("{rate}/s for {calm_for} s and {burst_rate}/s for {burst_for} s by turns"),
            }
        )
    }

    /// `watch` is told the share that is done after each interval, and at the end. It returns whether to go on.
    pub fn run(
        mut self,
        server: &str,
        primary: &Address,
        replicas: &[Address],
        mut watch: impl FnMut(f64) -> io::Result<bool>,
    ) -> io::Result<Outcome> {
        let mut streams: Vec<_> = (0..self.thread_count).map(|_| Vec::new()).collect();
        for index in 0..self.options.connections {
            streams[(index % self.thread_count) as usize].push(primary.connect()?.into_stream());
        }
        let answers: Vec<_> = streams.iter().map(|_| Mutex::new(latencies())).collect();
        let probes: Vec<_> = replicas.iter().map(|_| Probe::new()).collect();
        self.started_at = clock::now();
        let (load, bar) = (&self, progress_bar(server, 1000));
        let mut recorder = Recorder::new(server, replicas.len(), load.started_at, load.options.hdr_log.is_some());
        let efforts = thread::scope(|scope| {
            let drive = |(index, (streams, answers))| {
                scope.spawn(move || load.ending_on_error(Driver::new(load, index, streams, answers).run()))
            };
            let drivers: Vec<_> = (0..).zip(streams.into_iter().zip(&answers)).map(drive).collect();
            let probers: Vec<_> = (probes.iter().zip(replicas).enumerate())
                .map(|(index, (probe, replica))| {
                    let key = format!("{}lag{index}", load.options.prefix);
                    scope.spawn(move || load.ending_on_error(probe.run(&key, primary, replica, &load.is_over)))
                })
                .collect();
            let (mut watched, mut next_interval, mut is_finished) = (Ok(true), load.started_at + INTERVAL, false);
            while !is_finished {
                sleep(POLL_PERIOD);
                let have_drivers_ended = drivers.iter().all(ScopedJoinHandle::is_finished);
                let time_share = load
                    .options
                    .duration
                    .filter(|_| load.schedule.is_none())
                    .map_or(0.0, |all| (clock::now() - load.started_at).as_secs_f64() / all);
                load.is_over.fetch_or(have_drivers_ended || time_share >= 1.0 || !matches!(watched, Ok(true)), Relaxed);
                is_finished = have_drivers_ended && probers.iter().all(ScopedJoinHandle::is_finished);
                if is_finished || clock::now() >= next_interval {
                    next_interval = clock::now() + INTERVAL;
                    recorder.end_interval(&answers, &probes);
                    let share = time_share.max(recorder.answered() as f64 / load.count as f64);
                    bar.set_position((share * 1000.0) as u64);
                    watched = watched.and_then(|goes_on| Ok(watch(share)? && goes_on));
                }
            }
            let efforts: io::Result<Vec<_>> =
                drivers.into_iter().map(|thread| thread.join().expect("no panic")).collect();
            let probed = probers.into_iter().try_for_each(|thread| thread.join().expect("no panic"));
            efforts.and_then(|efforts| probed.and(watched).map(|_| efforts))
        })?;
        let warning = judge_generator(&efforts, &recorder.outcome);
        Ok(Outcome { warnings: warning.into_iter().collect(), ..recorder.outcome })
    }

    fn ending_on_error<T>(&self, outcome: io::Result<T>) -> io::Result<T> {
        outcome.inspect_err(|_| self.is_over.store(true, Relaxed))
    }
}

fn judge_generator(efforts: &[Effort], outcome: &Outcome) -> Option<String> {
    let lateness = millis_at(&efforts.iter().fold(latencies(), |all, effort| all + &effort.lateness), 0.99);
    let busiest = efforts.iter().map(|effort| effort.busy_share).fold(0.0, f64::max);
    if lateness > LATENESS_MILLIS_MAX && lateness > millis_at(outcome.write_latency.as_ref()?, 0.99) / 2.0 {
        return Some(format!(
            "the load generator was the limit: it sent 1% of the requests over {lateness:.1} ms late; give it more threads or cores"
        ));
    }
    (busiest > BUSY_SHARE_MAX).then(|| {
        format!(
            "the load generator was the limit: a thread of it was {:.0}% busy; give it more threads",
            busiest * 100.0
        )
    })
}

/// It shows only on a terminal, and goes when it is dropped.
pub fn progress_bar(what: &str, len: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%").expect("a valid template");
    ProgressBar::new(len).with_style(style).with_message(what.to_owned()).with_finish(ProgressFinish::AndClear)
}
