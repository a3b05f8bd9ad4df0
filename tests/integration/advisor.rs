//! `tributary bench backlog`.

use crate::support::*;
use std::process::Command;

/// Whether it succeeded, and all that it printed.
fn advise(options: &str) -> (bool, String) {
    let mut command = Command::new(TRIBUTARY);
    let output =
        command.args(["bench", "backlog"]).args(options.split(' ')).env_remove("REDISCLI_AUTH").output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn settings(report: &str) -> Vec<&str> {
    report.lines().filter(|line| !line.is_empty() && !line.starts_with('#')).collect()
}

#[test]
fn a_profile_s_advice_is_a_config_file_and_shows_its_reasoning() {
    // 21 s of the burst at 100 MB/s are missed, after 9 s in which it gained 50 MB/s on the link.
    let (has_succeeded, report) = advise(
        "--base-rate 1k --burst-rate 102,400 --burst-length 30s --write-size 1KB --link-speed 50mb/s --outage 20s",
    );
    assert!(has_succeeded && report.contains("450mb behind when its link fails, and misses 2.1gb more"), "{report}");
    assert!(report.contains("gives 2.9gb."), "{report}");
    assert_eq!(
        settings(&report),
        ["repl-backlog-size 3188mb", "client-output-buffer-limit replica 3188mb 0 0", "repl-backlog-disk-size 3188mb"]
    );
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, report).unwrap();
    let mut server = Server::start(&[TRIBUTARY.into(), file.path().into()], "", None);
    assert_eq!(server.number("repl_backlog_disk_limit"), 3188 << 20);
    assert!(settings(&advise("--base-rate 1 --outage 2h").1).contains(&"repl-backlog-ttl 9002"));
}

#[test]
fn a_profile_that_the_link_can_never_drain_gets_no_size() {
    for profile in ["--base-rate 10k", "--burst-rate 100k --burst-length 10s --burst-every 1m"] {
        let (has_succeeded, report) = advise(&format!("{profile} --write-size 1kb --link-speed 50Mbps"));
        assert!(!has_succeeded && report.contains("can never drain") && settings(&report).is_empty(), "{report}");
    }
}

#[test]
fn bad_input_is_named() {
    let server = Server::tributary(1, "");
    server.connect().call("CONFIG SET requirepass secret");
    for (options, cause) in [
        ("--base-rate lots", "--base-rate"),
        ("--base-rate 1 --outage=-5s", "--outage"),
        ("--base-rate 1 --link-speed 0", "--link-speed"),
        ("--base-rate 1 --write-size 0", "--write-size"),
        ("--burst-rate 5", "--burst-length"),
        ("--burst-rate 5 --burst-length 2m --burst-every 1m", "--burst-every"),
        ("--outage 5s", "--base-rate"),
        ("--watch 127.0.0.1:port", "its port is not a number"),
        (&format!("--watch 127.0.0.1:{}", server.port), "NOAUTH"),
        (&format!("--watch 127.0.0.1:{} --password wrong", server.port), "WRONGPASS"),
    ] {
        let (has_succeeded, report) = advise(options);
        assert!(!has_succeeded && report.contains(cause), "{options}: {report}");
    }
}

#[test]
fn watching_a_server_changes_nothing_and_finds_its_rate() {
    for has_replica in [true, false] {
        let mut server = Server::stock(Peer::Redis70, "");
        let _replica = has_replica.then(|| ScriptedReplica::attach(&server));
        let writers = Background::start(&server, 1, |client, _, _| _ = client.call("SET k v"));
        server.ok("CONFIG RESETSTAT");
        let (has_succeeded, report) = advise(&format!("--watch localhost:{} --duration 500ms", server.port));
        writers.stop();
        assert!(has_succeeded && settings(&report).len() == 3 && !report.contains(" 0b/s"), "{report}");
        assert_eq!(report.contains("reads too"), !has_replica);
        let stats = server.call("INFO commandstats").text();
        let names = stats.lines().filter_map(|line| line.strip_prefix("cmdstat_")?.split(':').next());
        assert!(names.into_iter().all(|name| ["set", "info", "config|resetstat"].contains(&name)), "{stats}");
    }
}

#[test]
fn on_real_servers_the_advised_size_continues_and_a_quarter_of_it_does_not() {
    let profile =
        "--base-rate 500 --burst-rate 5k --burst-length 1.5s --write-size 1kb --link-speed 4mb --outage 200ms --verify";
    let redis = Peer::Redis62.server();
    for (server, rows) in [(format!(" --server {}", redis.to_str().unwrap()), 3), (String::new(), 4)] {
        let (has_succeeded, report) = advise(&format!("{profile}{server}"));
        let outcomes: Vec<_> =
            report.lines().filter_map(|line| line.strip_suffix(" resync")?.rsplit(' ').next()).collect();
        assert!(has_succeeded && outcomes == ["full", "full", "partial", "partial"][..rows], "{report}");
    }
}
