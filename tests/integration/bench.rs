//! `tributary bench`, as the docs run it but smaller.

use crate::support::{Peer, TRIBUTARY};
use std::process::{Command, Output};

fn storm(options: &str) -> Output {
    Command::new(TRIBUTARY).args(["bench", "storm"]).args(options.split(' ')).output().unwrap()
}

#[test]
fn a_storm_survives_its_cut_link_and_reports_what_it_measured() {
    let output = storm("--writes 100001 --keys 5000 --shards 3");
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{report}{}", String::from_utf8_lossy(&output.stderr));
    assert!(report.contains("2 full (2 to begin with), 1 partial, 0 partial refused"), "{report}");
    assert!(report.contains("digests      match") && !report.contains(&"0".repeat(40)), "{report}");
    for row in ["write latency", "replication lag, replica 1 (cut)", "replication lag, replica 2"] {
        let figures = report.lines().find_map(|line| line.strip_prefix(row)).unwrap().split_whitespace();
        let figures: Vec<f64> = figures.map(|figure| figure.parse().unwrap()).collect();
        assert!(figures.len() == 5 && figures[0] > 0.0 && figures.is_sorted(), "{report}");
    }
}

#[test]
fn a_bad_option_gets_a_line_that_names_it() {
    for (options, cause) in [("--keys 0", "--keys"), ("--backlog lots", "repl-backlog-size lots")] {
        let output = storm(options);
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
    }
}

#[test]
fn the_types_benchmark_has_a_figure_for_each_server_in_each_row() {
    let run = |peer: &std::ffi::OsStr| {
        Command::new(TRIBUTARY).args("bench types --keys 20000 --runs 1 --peer".split(' ')).arg(peer).output().unwrap()
    };
    let report = String::from_utf8(run(&Peer::Valkey91.launcher()[0]).stdout).unwrap();
    assert_eq!(report.lines().skip(1).filter(is_measured).count(), 11, "{report}");
    assert!(String::from_utf8_lossy(&run("no-such-server".as_ref()).stderr).contains("no-such-server did not start"));
}

#[test]
fn the_files_benchmark_times_a_save_and_a_load_on_each_server() {
    let mut bench = Command::new(TRIBUTARY);
    bench.args("bench files --keys 50000 --runs 1 --peer".split(' ')).arg(&Peer::Valkey91.launcher()[0]);
    let report = String::from_utf8(bench.output().unwrap().stdout).unwrap();
    assert_eq!(report.lines().skip(1).filter(is_measured).count(), 4, "{report}");
}

#[test]
fn the_failover_benchmark_times_each_kind_of_sentinel() {
    let mut bench = Command::new(TRIBUTARY);
    bench.args("bench failover --runs 1 --peer".split(' ')).arg(&Peer::Valkey91.launcher()[0]);
    let report = String::from_utf8(bench.output().unwrap().stdout).unwrap();
    assert_eq!(report.lines().skip(1).filter(is_measured).count(), 1, "{report}");
}

/// The row ends with two figures and their ratio.
fn is_measured(row: &&str) -> bool {
    row.rsplit(' ').filter_map(|word| word.parse::<f64>().ok()).take(3).filter(|it| *it > 0.0).count() == 3
}
