//! Whole servers on the simulated runtime, under clients and faults that follow from one seed.
//!
//! `SEEDS=0..10000` chooses the seeds. With one, `SEEDS=7 cargo test --lib histories -- --nocapture` shows the logs.

mod clients;
mod cluster;
mod connection;
mod history;

use crate::runtime::simulated;
use cluster::Cluster;
use std::ops::Range;
use std::panic::catch_unwind;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::FormatTime;

const USUAL_SEEDS: Range<u64> = 0..100;
const FAULTS: usize = 10;

/// Returns the run's trace.
fn run(seed: u64) -> u64 {
    simulated::begin(seed);
    let mut cluster = Cluster::start();
    (0..FAULTS).for_each(|_| cluster.cause_a_fault());
    cluster.converge();
    cluster.traffic.history.borrow().check().unwrap_or_else(|violation| panic!("{violation}"));
    simulated::trace()
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return USUAL_SEEDS };
    let number = |text: &str| text.parse::<u64>().expect("SEEDS is N or N..M");
    text.split_once("..").map_or_else(|| number(&text)..number(&text) + 1, |(first, end)| number(first)..number(end))
}

struct Stamp;

impl FormatTime for Stamp {
    fn format_time(&self, line: &mut Writer) -> std::fmt::Result {
        write!(line, "{:>9} µs, host {}", simulated::now(), simulated::current_host())
    }
}

#[test]
fn histories_are_serial_and_replicas_hold_prefixes_and_converge() {
    let log =
        || tracing::subscriber::set_default(tracing_subscriber::fmt().with_timer(Stamp).with_target(false).finish());
    let _log = (seeds().count() == 1).then(log);
    let failed: Vec<_> = seeds()
        .filter(|seed| catch_unwind(|| run(*seed)).inspect_err(|_| eprintln!("seed {seed} failed")).is_err())
        .collect();
    simulated::begin(0);
    assert_eq!(failed, [0; 0], "replay one with SEEDS=N");
}

#[test]
fn a_seed_replays_exactly() {
    let traces = [1, 2, 3, 3, 2, 1].map(run);
    assert!(traces.iter().eq(traces.iter().rev()) && traces[0] != traces[1], "{traces:?}");
}
