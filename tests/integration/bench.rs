//! `tributary bench`, as the docs run it but smaller.

use crate::support::*;
use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use std::fs;
use std::process::{Command, Output, Stdio};

fn storm(options: &str) -> Output {
    bench(&format!("storm {options}")).output().unwrap()
}

fn bench(arguments: &str) -> Command {
    choose_backend();
    let mut command = Command::new(TRIBUTARY);
    command.arg("bench").args(arguments.split(' ')).env_remove("REDISCLI_AUTH");
    command
}

/// What it reports of each server.
fn measured(command: &mut Command) -> Vec<serde_json::Value> {
    let output = command.arg("--json").output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap()["servers"].as_array().unwrap().clone()
}

fn refusal(arguments: &str) -> String {
    let output = bench(arguments).output().unwrap();
    let text = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && text.lines().count() == 1, "{arguments}: {text}");
    text
}

#[test]
fn every_scenario_measures_both_servers() {
    let valkey = Peer::Valkey91.server();
    for (scenario, is_compared) in [
        ("storm --writes 30000 --zipf --threads 2 --mix set,get,del,incr,hset,lpush,sadd,zadd,xadd --replicas 1", true),
        ("catchup --writes 50000", true),
        ("sync", true),
        ("fanout --replicas 3", false),
        ("sync-load --rate 2k --link-speed 2mb", false),
    ] {
        let servers = measured(bench(&format!("{scenario} --keys 5000 --server tributary --server")).arg(&valkey));
        assert_eq!(servers.len(), 2);
        for server in servers {
            assert!(server["figures"][0]["value"].as_f64().unwrap() > 0.0, "{scenario}: {server}");
            assert_eq!(server["is_equal"].as_bool(), is_compared.then_some(true), "{scenario}");
        }
    }
    let swept = measured(&mut bench("scale --writes 5000 --shard-counts 1,3"));
    assert_eq!([&swept[0]["server"], &swept[1]["server"]], ["tributary --shards 1", "tributary --shards 3"]);
}

#[test]
fn running_servers_keep_their_roles_and_their_keys() {
    let [mut primary, mut replica, mut stranger] =
        [(); 3].map(|()| Server::stock(Peer::Redis70, "--requirepass pw --masterauth pw"));
    [&mut primary, &mut replica, &mut stranger].into_iter().for_each(|server| server.ok("AUTH pw; SET theirs 1"));
    replica.follow(primary.port);
    let on = |replica: &Server| {
        format!("--keys 500 --writes 5000 --primary 127.0.0.1:{} --replica 127.0.0.1:{}", primary.port, replica.port)
    };
    let (pair, strangers) = (on(&replica), on(&stranger));
    assert_eq!(measured(&mut bench(&format!("storm {pair} --password pw")))[0]["is_equal"], true);
    for (arguments, cause) in [
        (format!("storm {pair}"), "NOAUTH"),
        (format!("storm {pair} --password wrong"), "WRONGPASS"),
        (format!("storm {pair} --password pw --prefix th"), "has keys that begin with"),
        (format!("storm {strangers} --password pw"), "--allow-changes"),
        (format!("sync {pair} --password pw"), "--allow-changes"),
        (format!("catchup {pair} --password pw"), "--allow-changes"),
        (format!("storm --primary 127.0.0.1:{}", free_port()), "cannot reach"),
    ] {
        assert!(refusal(&arguments).contains(cause), "{arguments}");
    }
    assert_eq!([primary.call("KEYS *"), stranger.call("KEYS *")], ["[theirs]"; 2]);
    assert_eq!(primary.sync_counts()[..2], [1, 0]);
    stranger.ok("CONFIG SET masteruser other masterauth secret");
    for (roles, role) in [("NO ONE", "[master"), ("127.0.0.1 1", "[slave 127.0.0.1 1 ")] {
        stranger.ok(&format!("REPLICAOF {roles}"));
        assert_eq!(
            measured(&mut bench(&format!("sync {strangers} --password pw --allow-changes")))[0]["is_equal"],
            true
        );
        assert!(stranger.call("ROLE").to_string().starts_with(role));
        assert_eq!(
            ["masteruser", "masterauth"].map(|name| stranger.call(&format!("CONFIG GET {name}"))),
            ["[masteruser other]", "[masterauth secret]"]
        );
    }
}

#[test]
fn a_replica_that_ends_unequal_fails_the_run() {
    let (primary, mut replica) = (Server::tributary(2, ""), Server::tributary(2, "--replica-read-only no"));
    replica.follow(primary.port);
    replica.ok("SET tbench:stray 1");
    let output =
        storm(&format!("--writes 100 --primary 127.0.0.1:{} --replica 127.0.0.1:{}", primary.port, replica.port));
    assert!(!output.status.success() && String::from_utf8_lossy(&output.stdout).contains("DIFFER"));
}

#[test]
fn a_stall_counts_against_every_write_that_was_due_in_it() {
    let mut primary = Server::tributary(2, "");
    let mut command =
        bench(&format!("storm --rate 1000 --duration 4s --connections 1 --primary 127.0.0.1:{}", primary.port));
    let servers = std::thread::scope(|scope| {
        let run = scope.spawn(|| measured(&mut command));
        wait_for("the load", || primary.call("DBSIZE") != "0");
        primary.ok("CLIENT PAUSE 1000 WRITE");
        run.join().unwrap()
    });
    assert!(servers[0]["write_latency_ms"]["p90"].as_f64().unwrap() > 400.0, "{}", servers[0]["write_latency_ms"]);
}

#[test]
fn a_generator_that_cannot_keep_up_says_so() {
    let mut primary = Server::tributary(2, "");
    let mut command = bench(&format!("storm --rate 1000 --duration 4s --primary 127.0.0.1:{}", primary.port));
    let run = command.stdout(Stdio::piped()).spawn().unwrap();
    wait_for("the load", || primary.call("DBSIZE") != "0");
    let (id, stopped_at) = (nix::unistd::Pid::from_raw(run.id() as i32), unix_millis());
    kill(id, Signal::SIGSTOP).unwrap();
    wait_for("a second of its requests to fall due", || unix_millis() > stopped_at + 1000);
    kill(id, Signal::SIGCONT).unwrap();
    let report = String::from_utf8(run.wait_with_output().unwrap().stdout).unwrap();
    assert!(report.contains("the load generator was the limit"), "{report}");
}

#[test]
fn a_run_goes_on_after_being_suspended_in_mid_snapshot() {
    let mut command = bench("fanout --replicas 3 --keys 200000");
    let run = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let id = nix::unistd::Pid::from_raw(run.id() as i32);
    wait_for("its end", || {
        kill(id, Signal::SIGSTOP).unwrap();
        let status = waitid(Id::Pid(id), WaitPidFlag::WSTOPPED | WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT).unwrap();
        kill(id, Signal::SIGCONT).unwrap();
        !matches!(status, WaitStatus::Stopped(..))
    });
    let output = run.wait_with_output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn scenario_files_run_and_leave_a_page_and_a_log() {
    let folder = tempfile::tempdir().unwrap();
    for (name, length) in [("bursts", Some("--writes=2000")), ("mixed", Some("--writes=2000")), ("slow-sync", None)] {
        let mut command = bench("run");
        command.arg(format!("{}/perf/{name}.toml", env!("CARGO_MANIFEST_DIR"))).current_dir(&folder);
        command.args(length).args("--keys 2000 --report page.html --hdr-log log --server".split(' '));
        assert_eq!(measured(command.arg("tributary --pidfile <b>")).len(), 1);
        let page = fs::read_to_string(folder.path().join("page.html")).unwrap();
        assert!(page.contains("<polyline") && page.contains("&lt;b&gt;") && !page.contains("http"));
        let log = fs::read(folder.path().join("log")).unwrap();
        assert!(
            IntervalLogIterator::new(&log)
                .map(Result::unwrap)
                .filter(|entry| matches!(entry, LogEntry::Interval(_)))
                .count()
                > 0
        );
    }
    let path = folder.path().join("bad.toml");
    for (text, cause) in [
        ("scenario = 'storm'\nkeys = = 1", "line 2"),
        ("keys = 1", "scenario"),
        ("scenario = 'sync-load'\nwrites = 1", "takes no --writes"),
        ("scenario = 'storm'\nkyes = 1", "kyes"),
        ("scenario = 'sync'\nrate = 'lots'", "--rate"),
    ] {
        fs::write(&path, text).unwrap();
        assert!(refusal(&format!("run {}", path.display())).contains(cause), "{text}");
    }
}

#[test]
fn an_interrupt_leaves_no_server_behind() {
    let mut run = bench("storm --rate 100 --duration 10m").stdout(Stdio::null()).spawn().unwrap();
    let children = || fs::read_to_string(format!("/proc/{0}/task/{0}/children", run.id())).unwrap();
    wait_for("its servers", || children().split_whitespace().count() == 3);
    let servers = children();
    kill(nix::unistd::Pid::from_raw(run.id() as i32), Signal::SIGINT).unwrap();
    run.wait().unwrap();
    let is_gone = |id: &str| fs::read_to_string(format!("/proc/{id}/stat")).map_or(true, |stat| stat.contains(") Z "));
    wait_for("them to end", || servers.split_whitespace().all(is_gone));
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
    let report = String::from_utf8(run(&Peer::Valkey91.server()).stdout).unwrap();
    assert_eq!(report.lines().skip(1).filter(is_measured).count(), 11, "{report}");
    assert!(String::from_utf8_lossy(&run("no-such-server".as_ref()).stderr).contains("no-such-server did not start"));
}

#[test]
fn the_files_benchmark_times_a_save_and_a_load_on_each_server() {
    let mut bench = Command::new(TRIBUTARY);
    bench.args("bench files --keys 50000 --runs 1 --peer".split(' ')).arg(Peer::Valkey91.server());
    let report = String::from_utf8(bench.output().unwrap().stdout).unwrap();
    assert_eq!(report.lines().skip(1).filter(is_measured).count(), 4, "{report}");
}

#[test]
fn the_failover_benchmark_times_each_kind_of_sentinel() {
    let mut bench = Command::new(TRIBUTARY);
    bench.args("bench failover --runs 1 --peer".split(' ')).arg(Peer::Valkey91.server());
    let report = String::from_utf8(bench.output().unwrap().stdout).unwrap();
    assert_eq!(report.lines().skip(1).filter(is_measured).count(), 1, "{report}");
}

/// The row ends with two figures and their ratio.
fn is_measured(row: &&str) -> bool {
    row.rsplit(' ').filter_map(|word| word.parse::<f64>().ok()).take(3).filter(|it| *it > 0.0).count() == 3
}
