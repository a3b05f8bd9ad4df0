//! Statistics, the slow log, MONITOR, tracking and the metrics page.

use crate::support::*;
use std::io::{Read, Write};
use std::net::TcpStream;

fn row(server: &mut Server, name: &str) -> String {
    server
        .call("INFO all")
        .text()
        .lines()
        .find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
        .unwrap_or_default()
        .into()
}

#[test]
fn calls_and_errors_are_counted_once_whatever_the_shards() {
    let mut server = Server::tributary(4, "");
    server.call("MSET a x b 2 c 3 d 4; INCR a; INCR b; INCR");
    assert!(row(&mut server, "cmdstat_mset").starts_with("calls=1,"));
    let incr = row(&mut server, "cmdstat_incr");
    assert!(incr.starts_with("calls=2,") && incr.ends_with("rejected_calls=1,failed_calls=1"), "{incr}");
    assert_eq!(row(&mut server, "errorstat_ERR"), "count=2");
    assert!(row(&mut server, "latency_percentiles_usec_mset").starts_with("p50="));
    assert_eq!(server.call("LATENCY HISTOGRAM mset").pairs()["mset"].pairs()["calls"], "1");
    server.ok("CONFIG RESETSTAT");
    assert_eq!(row(&mut server, "cmdstat_incr"), "");
}

#[test]
fn a_hot_shard_shows() {
    let mut server = Server::tributary(4, "");
    server.client.pipeline(&["INCR hot"; 1000]);
    let mut rows: Vec<_> = (0..4).map(|shard| row(&mut server, &format!("shard{shard}"))).collect();
    rows.sort();
    assert!(rows[3].starts_with("keys=1,") && rows[3].contains("=1000,") && rows[2].starts_with("keys=0,"), "{rows:?}");
}

#[test]
fn a_slow_command_is_logged_with_its_client() {
    let mut server = Server::tributary(4, "--slowlog-log-slower-than 1000");
    server.ok("CLIENT SETNAME me");
    server.client.call_args(&["EVAL", "for i = 1, 3e6 do end", "0"]);
    let log = server.call("SLOWLOG GET -1");
    assert!(log.items().iter().any(|entry| entry.items()[3].items()[0] == "EVAL" && entry.items()[5] == "me"), "{log}");
}

#[test]
fn a_monitor_sees_a_pipeline_in_order_and_as_text() {
    let mut server = Server::tributary(4, "");
    let mut monitor = server.connect();
    assert_eq!(monitor.call("MONITOR"), "OK");
    let keys: Vec<_> = (0..50).map(|number| format!("k\r\n{number}")).collect();
    server.client.pipeline(&keys.iter().map(|key| format!("GET {key}")).collect::<Vec<_>>());
    for key in keys {
        assert!(monitor.read().text().ends_with(&format!("\"GET\" {key:?}")));
    }
}

#[test]
fn a_tracking_client_hears_of_changes_once() {
    let mut server = Server::tributary(4, "");
    let mut reader = server.connect();
    reader.call("HELLO 3; CLIENT TRACKING ON; MGET a b");
    server.call("SET a 1; SET a 2; SET c 1; SET b 1");
    assert_eq!([reader.read(), reader.read(), reader.call("PING")], ["[invalidate [a]]", "[invalidate [b]]", "PONG"]);
}

#[test]
fn the_metrics_page_has_counters_and_lag() {
    let port = free_port();
    let (mut primary, mut replica) =
        (Server::tributary(2, &format!("--metrics-port {port}")), Server::tributary(1, ""));
    replica.follow(primary.port);
    assert_eq!(primary.call("SET a 1; WAIT 1 0"), "1");
    let get = |request: &str| {
        let (mut stream, mut page) = (TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut page).unwrap();
        page
    };
    assert!(get("\0\r\n\r\n").starts_with("HTTP/1.1 400") && get("GET / HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
    let page = get("GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n");
    for line in [
        "tributary_keys{db=\"0\"} 1",
        "tributary_command_calls_total{command=\"set\"} 1",
        "tributary_replication_replicas 1",
    ] {
        assert!(page.lines().any(|other| other == line), "{line} is not in {page}");
    }
    wait_for("a lag", || {
        primary.call("SET a 1; WAIT 1 0");
        !get("GET /metrics HTTP/1.1\r\n\r\n").contains("tributary_replication_ack_lag_seconds_count 0\n")
    });
}

#[test]
fn resetstat_forgets_saves_and_rewrites_as_redis_does() {
    let counts = [Server::tributary(2, ""), Server::stock(Peer::Redis86, "")].map(|mut server| {
        server.call("SET k v; SAVE; BGREWRITEAOF");
        server.wait_for_files();
        let count = |server: &mut Server| ["rdb_saves", "aof_rewrites"].map(|field| server.number(field));
        let before = count(&mut server);
        server.ok("CONFIG RESETSTAT");
        (before, count(&mut server))
    });
    assert_eq!(counts[0], counts[1]);
}
