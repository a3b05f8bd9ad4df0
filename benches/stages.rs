//! What each stage of a write costs alone, with warm caches: `cargo bench --features stages`.

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use std::hint::black_box;
use std::time::{Duration, Instant};
use tributary::stages::{Follower, Storm, Tickets, encode_rdb, frame_rdb};

const BATCH_WRITES: usize = 1024;

type Stage = (&'static str, fn(&mut Storm));

const STAGES: [Stage; 3] =
    [("parse-and-route", Storm::submit), ("execute", Storm::execute), ("merge", |storm| _ = black_box(storm.merge()))];

/// Each stage needs the ones before it, so all of them run and one is timed.
fn time_stage(storm: &mut Storm, timed: &str, iterations: u64) -> Duration {
    let run = |(name, stage): &Stage| {
        let start = Instant::now();
        stage(storm);
        if *name == timed { start.elapsed() } else { Duration::ZERO }
    };
    (0..iterations).flat_map(|_| &STAGES).map(run).sum()
}

fn writes(criterion: &mut Criterion) {
    for (name, _) in STAGES {
        let mut group = criterion.benchmark_group(name);
        group.throughput(Throughput::Elements(BATCH_WRITES as u64));
        for shards in [2, 16, 64] {
            let mut storm = Storm::new(shards, BATCH_WRITES);
            group.bench_function(format!("{shards}-shards"), |bencher| {
                bencher.iter_custom(|count| time_stage(&mut storm, name, count))
            });
        }
    }
}

/// Times `stage` alone, with `prepare` before each run of it.
fn time_at_each_size<T>(
    criterion: &mut Criterion,
    name: &str,
    new: fn(u16, usize) -> T,
    prepare: fn(&mut T),
    stage: fn(&mut T),
) {
    let mut group = criterion.benchmark_group(name);
    group.throughput(Throughput::Elements(BATCH_WRITES as u64));
    for shards in [2, 16, 64] {
        let mut subject = new(shards, BATCH_WRITES);
        let mut run = |_| {
            prepare(&mut subject);
            let start = Instant::now();
            stage(&mut subject);
            start.elapsed()
        };
        group.bench_function(format!("{shards}-shards"), |bencher| {
            bencher.iter_custom(|count| (0..count).map(&mut run).sum())
        });
    }
}

fn serial_stages(criterion: &mut Criterion) {
    time_at_each_size(criterion, "ticket", Tickets::new, Tickets::retire_all, Tickets::take_all);
    time_at_each_size(criterion, "replica-parse", Follower::new, Follower::receive, |follower| {
        _ = black_box(follower.parse())
    });
}

fn snapshots(criterion: &mut Criterion) {
    let rdb = encode_rdb(BATCH_WRITES);
    let mut group = criterion.benchmark_group("rdb");
    group.throughput(Throughput::Elements(BATCH_WRITES as u64));
    group.bench_function("frame", |bencher| bencher.iter(|| frame_rdb(black_box(&rdb))));
}

criterion_group!(benches, writes, serial_stages, snapshots);
criterion_main!(benches);
