//! Tributary as a primary, seen from the other end of the link.

use crate::support::*;
use nix::sys::signal::Signal;
use std::io::Read;
use std::time::{Duration, Instant};

#[test]
fn a_lone_write_reaches_the_replica_without_waiting_for_a_timer() {
    let primary = Server::tributary(4, "");
    let (mut replica, mut writers) = (ScriptedReplica::attach(&primary), [(); 4].map(|()| primary.connect()));
    writers[0].call("SET first write");
    assert_eq!([replica.next(), replica.next()], ["SELECT 0", "SET first write"]);
    let time_one = |n: usize| {
        let (write, start) = (format!("SET k{n} v"), Instant::now());
        writers[n % 4].call(&write);
        assert_eq!(replica.next(), write);
        start.elapsed()
    };
    // Not a speed goal: the shortest timer is 100 ms, and a write that depended on one would take that long.
    let slow = (0..200).map(time_one).filter(|delay| *delay > Duration::from_millis(70)).count();
    assert!(slow < 20, "{slow} of 200 writes waited");
}

#[test]
fn a_value_larger_than_the_backlog_and_the_output_limit_causes_no_reconnect() {
    let mut primary = Server::tributary(3, "--repl-backlog-size 16kb --client-output-buffer-limit replica 1mb 512kb 0");
    let set_large =
        |primary: &mut Server, key: &str| primary.client.call_args(&[b"SET", key.as_bytes(), &random_bytes(30 << 20)]);
    set_large(&mut primary, "in-snapshot");
    let mut replicas = [Server::stock(Peer::Redis70, ""), Server::tributary(2, "")];
    let proxy = Proxy::to(primary.port);
    replicas.iter_mut().for_each(|replica| replica.follow(proxy.port));
    proxy.hold();
    set_large(&mut primary, "in-stream");
    primary.ok("SET after it");
    proxy.release();
    replicas.iter_mut().for_each(|replica| replica.assert_equal_to(&mut primary));
    assert_eq!(primary.sync_counts()[..2], [2, 0]);
}

#[test]
fn psync_continues_from_any_byte_in_the_backlog_and_from_no_other() {
    let mut primary = Server::tributary(2, "--repl-backlog-size 16kb --repl-backlog-disk-size 0");
    let ScriptedReplica { id, .. } = ScriptedReplica::attach(&primary);
    primary.wait_for_info("connected_slaves", "0");
    fill(&mut primary, 0..1000);
    primary.ok("SET last write");
    let (first, end) = (primary.number("repl_backlog_first_byte_offset"), primary.number("master_repl_offset"));
    assert_eq!((primary.number("repl_backlog_histlen"), end + 1 - first), (16384, 16384));
    for next_byte in [first, end - 6, end + 1] {
        let (mut link, answer) = ScriptedReplica::ask(&primary, &id, next_byte);
        assert_eq!(answer, format!("CONTINUE {id}"));
        let missed = link.read_bytes((end + 1 - next_byte) as usize);
        assert!(missed.ends_with(b"write\r\n") || missed.is_empty());
    }
    for (asked_id, next_byte) in [(&id[..], first - 1), (&id, end + 2), (ScriptedPrimary::ID, end + 1)] {
        assert_eq!(ScriptedReplica::ask(&primary, asked_id, next_byte).1, format!("FULLRESYNC {id} {end}"));
    }
    assert_eq!(primary.sync_counts(), [4, 3, 3]);
}

#[test]
fn writes_from_before_any_backlog_rule_out_a_partial_resync() {
    let mut primary = Server::tributary(2, "");
    let id = primary.info("master_replid");
    primary.ok("SET unrecorded write");
    for _ in 0..2 {
        assert!(ScriptedReplica::ask(&primary, &id, 1).1.starts_with("FULLRESYNC"));
    }
}

#[test]
fn replicas_that_wait_together_share_one_snapshot() {
    let mut primary = Server::tributary(3, "--repl-diskless-sync-delay 3600");
    fill(&mut primary, 0..20_000);
    let mut links = [(); 3].map(|()| primary.connect());
    for link in &mut links {
        link.send(&words("REPLCONF capa eof; PSYNC ? -1"));
        assert_eq!(link.read(), "OK");
    }
    primary.wait_for_info("slave2", "state=wait_bgsave");
    assert_eq!(links[0].read_bytes(1), b"\n", "a waiting replica is kept alive");
    primary.ok("CONFIG SET repl-diskless-sync-delay 1");
    let rdbs = links.map(|mut link| {
        let answer = link.read().to_string();
        ScriptedReplica::finish_sync(link, &answer).rdb
    });
    assert!(rdbs[0] == rdbs[1] && rdbs[1] == rdbs[2]);
    assert_eq!(primary.log().matches("Streaming a snapshot").count(), 1);
}

#[test]
fn a_replica_that_cannot_read_an_end_mark_gets_a_length() {
    let mut primary = Server::tributary(3, "--repl-diskless-sync-delay 3600");
    fill(&mut primary, 0..80_000);
    let mut link = primary.connect();
    link.send(b"SYNC\r\n");
    let rdb = ScriptedReplica::read_rdb(&mut link);
    assert_eq!(Server::stock_with_rdb(Peer::Redis62, "", Some(&rdb)).digest(), primary.digest());
    primary.ok("SET a b");
    assert_eq!([link.read(), link.read()], ["[SELECT 0]", "[SET a b]"]);
}

#[test]
fn rdbcompression_shrinks_the_snapshot_and_keeps_its_meaning() {
    let mut primary = Server::tributary(2, "");
    primary.client.pipeline(&(0..1000).map(|n| format!("SET k{n} {}", format!("{n}-").repeat(n))).collect::<Vec<_>>());
    let [compressed, plain] = ["yes", "no"].map(|setting| {
        primary.ok(&format!("CONFIG SET rdbcompression {setting}"));
        let rdb = ScriptedReplica::attach(&primary).rdb;
        assert_eq!(Server::stock_with_rdb(Peer::Redis70, "", Some(&rdb)).digest(), primary.digest());
        rdb.len()
    });
    assert!(compressed < plain / 10);
}

#[test]
fn sends_are_counted_by_kind_and_loopback_copies_them_all() {
    let mut primary = Server::tributary(2, "");
    fill(&mut primary, 0..200_000);
    let [never, auto, always] = ["no", "auto", "yes"].map(|policy| {
        primary.ok(&format!("CONFIG SET repl-zero-copy {policy}; CONFIG RESETSTAT"));
        let _replica = ScriptedReplica::attach(&primary);
        wait_for("the notifications", || {
            primary.number("repl_zero_copy_sends") == primary.number("repl_zero_copy_sends_copied")
        });
        (primary.number("repl_zero_copy_sends"), primary.number("repl_plain_sends"))
    });
    assert!(never.0 == 0 && never.1 > 0, "{never:?}");
    let has_zero_copy = !is_io_uring_refused();
    assert!((auto.0 > 0) == has_zero_copy && auto.0 < auto.1, "{auto:?}");
    assert_eq!(always.0 > 0, has_zero_copy, "{always:?}");
}

#[test]
fn pings_keep_an_idle_link_alive_and_a_silent_replica_times_out() {
    let mut primary = Server::tributary(2, "--repl-ping-replica-period 1");
    let mut replica = ScriptedReplica::attach(&primary);
    assert_eq!([replica.next(), replica.next()], ["PING", "PING"]);
    replica.link.send(&words("REPLCONF ACK 28"));
    primary.wait_for_info("slave0", "state=online,offset=28");
    primary.ok("CONFIG SET repl-timeout 1");
    assert!(replica.link.read_to_end().iter().all(|command| *command == "[PING]"));
    assert!(primary.log().contains("(repl-timeout)"));
}

#[test]
fn a_replica_that_stops_reading_its_snapshot_times_out() {
    let mut primary = Server::tributary(2, "--repl-timeout 1");
    fill(&mut primary, 0..250_000);
    let mut stalled = primary.connect();
    fix_receive_buffer(stalled.stream.get_ref());
    stalled.call("REPLCONF capa eof; PSYNC ? -1");
    primary.wait_for_info("connected_slaves", "0");
    primary.wait_for_info("rdb_bgsave_in_progress", "0");
    assert!(primary.log().contains("it has not read for 1 seconds"));
}

#[test]
fn a_replica_over_its_output_limit_is_dropped_and_the_others_go_on() {
    for limit in ["8mb 0 0", "0 8mb 1"] {
        let mut primary =
            Server::tributary(2, &format!("--client-output-buffer-limit replica {limit} --repl-backlog-disk-size 0"));
        let (mut stalled, mut healthy) = (ScriptedReplica::attach(&primary), Server::tributary(2, ""));
        fix_receive_buffer(stalled.link.stream.get_ref());
        healthy.follow(primary.port);
        for _ in 0..15 {
            fill(&mut primary, 0..20_000);
            healthy.catch_up(&mut primary);
        }
        primary.wait_for_info("connected_slaves", "1");
        assert!(primary.log().contains("(client-output-buffer-limit replica)"));
        assert!(stalled.link.stream.read_to_end(&mut Vec::new()).unwrap_or(0) < 30 << 20);
        assert_eq!(primary.number("mem_total_replication_buffers"), 1 << 20);
        healthy.assert_equal_to(&mut primary);
        assert_eq!(primary.sync_counts(), [2, 0, 0]);
    }
}

#[test]
fn a_stopping_primary_refuses_writes_and_waits_for_its_replica() {
    let (mut primary, mut replica) = (Server::tributary(3, "--shutdown-timeout 100"), Server::stock(Peer::Redis70, ""));
    let proxy = Proxy::to(primary.port);
    replica.follow(proxy.port);
    primary.wait_for_info("slave0", "state=online");
    proxy.hold();
    fill(&mut primary, 0..100_000);
    primary.signal(Signal::SIGTERM);
    wait_for("writes to be refused", || primary.call("DEL nothing").is_error());
    let digest = primary.digest();
    proxy.release();
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.digest(), digest);
}

#[test]
fn a_stopping_primary_first_syncs_a_replica_that_is_waiting() {
    let mut primary = Server::tributary(3, "--shutdown-timeout 100 --repl-diskless-sync-delay 3600");
    fill(&mut primary, 0..1000);
    let (digest, mut replica) = (primary.digest(), Server::tributary(2, ""));
    replica.start_following(primary.port);
    primary.wait_for_info("slave0", "state=wait_bgsave");
    primary.signal(Signal::SIGINT);
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.digest(), digest);
}

#[test]
fn a_client_that_wants_only_the_rdb_gets_one_even_if_it_could_continue() {
    let primary = Server::tributary(2, "");
    let ScriptedReplica { id, .. } = ScriptedReplica::attach(&primary);
    assert_eq!(
        primary.connect().call(&format!("REPLCONF rdb-only 1; PSYNC {id} 1")),
        &format!("FULLRESYNC {id} 0")[..]
    );
}

#[test]
fn a_flood_of_reports_from_a_replica_costs_no_memory() {
    let mut primary = Server::tributary(2, "");
    let mut replica = ScriptedReplica::attach(&primary);
    let before = primary.peak_resident_bytes();
    replica.link.send(&[vec![b'\n'; 6 << 20], words("REPLCONF ACK 7")].concat());
    primary.wait_for_info("slave0", "offset=7");
    assert!(primary.peak_resident_bytes() - before < 50 << 20);
}

#[test]
fn a_dropped_replica_that_never_reads_keeps_no_socket_open() {
    let mut primary = Server::tributary(2, "--repl-zero-copy yes");
    fill(&mut primary, 0..250_000);
    let descriptors = format!("/proc/{}/fd", primary.number("process_id"));
    let count = || std::fs::read_dir(&descriptors).unwrap().count();
    let (before, _stalled) = (count(), ScriptedReplica::ask(&primary, "?", -1));
    wait_for("sends to back up", || match is_io_uring_refused() {
        true => primary.number("total_net_repl_output_bytes") > 64 << 10,
        false => primary.number("repl_zero_copy_sends") > primary.number("repl_zero_copy_sends_copied"),
    });
    assert_eq!(primary.call("CLIENT KILL TYPE replica"), "1");
    wait_for("the socket to close", || count() == before);
}

#[test]
fn a_monitor_that_becomes_a_replica_gets_only_the_stream() {
    let mut primary = Server::tributary(2, "");
    let mut link = primary.connect();
    assert_eq!(link.call("REPLCONF capa eof; MONITOR"), "OK");
    let answer = link.call("PSYNC ? -1").to_string();
    let mut replica = ScriptedReplica::finish_sync(link, &answer);
    primary.ok("GET k; SET k 1; GET k; SET k 2");
    assert_eq!([(); 3].map(|()| replica.next()), ["SELECT 0", "SET k 1", "SET k 2"]);
}
