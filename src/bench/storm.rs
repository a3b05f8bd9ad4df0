//! The storm scenario: a primary and its replicas under as many writes as they take, with one cut link.

use super::comparison::Contender;
use super::load::{self, Tally};
use super::node::Node;
use super::report::{Latencies, Report, latencies};
use crate::runtime::blocking::sleep;
use crate::runtime::{clock, executor};
use clap::value_parser;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::{self, ScopedJoinHandle};
use std::time::Duration;

const PROGRESS_PERIOD: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Options {
    /// SETs in all
    #[arg(long, default_value_t = 5_000_000, value_parser = value_parser!(u64).range(1..=1 << 50))]
    pub writes: u64,
    /// Distinct keys, picked uniformly
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=1_000_000_000_000))]
    pub keys: u64,
    /// Bytes in each value
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(1..=1 << 20))]
    pub value_bytes: u64,
    /// Writing connections, each on a thread of its own
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u64).range(1..=1024))]
    pub connections: u64,
    /// SETs that a connection sends before it reads their replies
    #[arg(long, default_value_t = 128, value_parser = value_parser!(u64).range(1..=4096))]
    pub pipeline: u64,
    /// Replicas; the first one's link is cut half-way
    #[arg(long, default_value_t = 2, value_parser = value_parser!(u64).range(1..=32))]
    pub replicas: u64,
    /// Shards in each server [default: the usable cores]
    #[arg(long, value_parser = value_parser!(u16).range(1..=i64::from(crate::config::SHARDS_MAX)))]
    pub shards: Option<u16>,
    /// The primary's repl-backlog-size. Too small a one turns the cut into a full sync
    #[arg(long, default_value = "256mb")]
    pub backlog: String,
    /// Keep the disk tier on, and first lose one more replica, so that all beyond the backlog goes to the disk
    #[arg(long)]
    pub spill: bool,
}

pub fn run(options: &Options) -> io::Result<Report> {
    let shards = options.shards.map_or_else(executor::usable_cores, usize::from);
    let server = Contender::Tributary { shards };
    let flags = "--repl-diskless-sync-delay 0 --client-output-buffer-limit replica 0 0 0";
    let sizes = format!(
        "--repl-backlog-size {} --repl-backlog-disk-size {}",
        options.backlog,
        if options.spill { "auto" } else { "0" }
    );
    let mut primary = Node::start(&server, &format!("{sizes} {flags}"))?;
    let follow = format!("--replicaof 127.0.0.1 {}", primary.port);
    let start_replica = |_| Node::start(&server, &follow);
    let mut replicas = (0..options.replicas).map(start_replica).collect::<io::Result<Vec<_>>>()?;
    replicas.iter_mut().try_for_each(|replica| replica.catch_up(&mut primary))?;
    if options.spill {
        start_replica(0)?.catch_up(&mut primary)?;
    }

    let started_at = clock::now();
    let (write_latency, lags) = drive(options, primary.port, &mut replicas)?;
    replicas.iter_mut().try_for_each(|replica| replica.catch_up(&mut primary))?;
    let elapsed = clock::now() - started_at;

    Ok(Report {
        setup: format!(
            "storm: {} SETs of {} bytes over {} keys, from {} connections at pipeline {}\n       \
             1 primary and {} replicas, {shards} shards each, sharing {} cores with the load",
            HumanCount(options.writes),
            options.value_bytes,
            HumanCount(options.keys),
            options.connections,
            options.pipeline,
            options.replicas,
            executor::usable_cores(),
        ),
        writes: options.writes,
        stream_bytes: options.writes.saturating_mul(load::write_bytes(options) as u64),
        elapsed,
        write_latency,
        lags,
        spilled_bytes: options.spill.then(|| primary.client.info_number("repl_backlog_disk_bytes")).transpose()?,
        full_syncs: primary.client.info_number("sync_full")?,
        partial_resyncs: primary.client.info_number("sync_partial_ok")?,
        refused_resyncs: primary.client.info_number("sync_partial_err")?,
        digests: (std::iter::once(&mut primary).chain(&mut replicas))
            .map(|node| node.client.call(&["DEBUG", "DIGEST"]))
            .collect::<io::Result<_>>()?,
    })
}

/// Returns the write latencies, and each replica's lags.
fn drive(options: &Options, primary_port: u16, replicas: &mut [Node]) -> io::Result<(Latencies, Vec<Latencies>)> {
    let (tally, is_over) = (&Tally::default(), &AtomicBool::new(false));
    thread::scope(|scope| {
        let probe = |port| scope.spawn(move || super::lag::probe(primary_port, port, is_over));
        let probes: Vec<_> = replicas.iter().map(|replica| probe(replica.port)).collect();
        let writers: Vec<_> =
            (0..options.connections).map(|_| scope.spawn(|| load::drive(primary_port, options, tally))).collect();
        let watched = watch(options, tally, &writers, &mut replicas[0]);
        is_over.store(true, Relaxed);
        let join = |threads: Vec<ScopedJoinHandle<_>>| -> io::Result<Vec<Latencies>> {
            threads.into_iter().map(|thread| thread.join().expect("no panic")).collect()
        };
        let write_latency = join(writers)?.iter().fold(latencies(), |all, one| all + one);
        watched.and(join(probes)).map(|lags| (write_latency, lags))
    })
}

/// Shows progress until the writers end, and cuts `victim`'s link half-way.
fn watch<T>(options: &Options, tally: &Tally, writers: &[ScopedJoinHandle<T>], victim: &mut Node) -> io::Result<()> {
    let style =
        ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} writes {msg}").expect("a valid template");
    let (bar, mut has_cut) = (ProgressBar::new(options.writes).with_style(style), false);
    loop {
        let is_finished = writers.iter().all(ScopedJoinHandle::is_finished);
        bar.set_position(tally.answered.load(Relaxed));
        if bar.position() >= options.writes / 2 && !std::mem::replace(&mut has_cut, true) {
            victim.client.call(&["CLIENT", "KILL", "TYPE", "master"])?;
            bar.set_message("(link to replica 1 cut)");
        }
        if is_finished {
            bar.finish_and_clear();
            return Ok(());
        }
        sleep(PROGRESS_PERIOD);
    }
}
