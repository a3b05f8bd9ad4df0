//! The backlog's files: they carry a replica through what would have cost it a full sync.

use crate::support::*;
use nix::sys::signal::Signal;
use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;

/// Without the tier, a few megabytes would end any link.
const SMALL: &str = "--repl-backlog-spill-threshold 4mb --client-output-buffer-limit replica 4mb 0 0";
const MIB: i64 = 1 << 20;

/// Overwrites the same few keys, and counts the rounds in a way that shows a lost or repeated one.
fn write_megabytes(primary: &mut Server, count: usize) {
    for _ in 0..count {
        fill(primary, 0..9000);
        primary.call("INCR rounds; APPEND trail .");
    }
}

/// Its open files that have no name.
fn scratch_files(server: &Server) -> Vec<PathBuf> {
    let descriptors = fs::read_dir(server.process_path("fd")).unwrap().flatten().map(|entry| entry.path());
    descriptors.filter(|path| fs::read_link(path).is_ok_and(|to| to.to_string_lossy().ends_with("(deleted)"))).collect()
}

fn wait_for_files_to_be_written(server: &mut Server) {
    wait_for("memory to be within its share", || server.number("repl_backlog_memory_bytes") <= 6 * MIB);
}

fn wait_for_files_to_go(server: &mut Server) {
    wait_for("the files to go", || server.number("repl_backlog_disk_bytes") == 0 && scratch_files(server).is_empty());
}

/// One of the values in a field such as `repl_lag0`.
fn part(server: &mut Server, field: &str, name: &str) -> i64 {
    server.info(field).split(',').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')?.parse().ok()).unwrap()
}

#[test]
fn a_stopped_replica_costs_disk_and_not_memory_and_the_others_go_on() {
    let mut primary = Server::tributary(3, SMALL);
    let [mut stopped, mut healthy] = [Server::stock(Peer::Redis70, ""), Server::tributary(2, "")];
    [&mut stopped, &mut healthy].into_iter().for_each(|replica| replica.follow(primary.port));
    write_megabytes(&mut primary, 10);
    stopped.catch_up(&mut primary);
    let before = primary.peak_resident_bytes();
    stopped.signal(Signal::SIGSTOP);
    write_megabytes(&mut primary, 200);
    healthy.assert_equal_to(&mut primary);
    assert!(part(&mut primary, "repl_lag0", "bytes") > 200 * MIB);
    wait_for("the stream to be spilled", || primary.number("repl_backlog_disk_bytes") > 190 * MIB);
    wait_for_files_to_be_written(&mut primary);
    wait_for("no lag", || primary.info("repl_lag1").ends_with("bytes=0,ms=0"));
    assert!(part(&mut primary, "repl_lag0", "ms") > 0 && primary.number("repl_stream_peak_bytes_per_sec") > MIB);
    let files = scratch_files(&primary);
    assert!(!files.is_empty() && files.iter().all(|file| fs::metadata(file).unwrap().permissions().mode() & 0o77 == 0));
    assert_eq!(fs::read_dir(primary.path("")).unwrap().count(), 1, "only the log has a name");

    stopped.signal(Signal::SIGCONT);
    stopped.assert_equal_to(&mut primary);
    assert_eq!(primary.sync_counts()[..2], [2, 0]);
    assert!(primary.peak_resident_bytes() - before < 100 << 20);
    wait_for_files_to_go(&mut primary);
}

#[test]
fn a_lost_replica_continues_from_the_disk_of_a_primary_or_of_a_middle_replica() {
    for peer in [Peer::Redis62, Peer::Redis86, Peer::Valkey91] {
        let (mut top, mut middle) = (Server::tributary(2, SMALL), Server::tributary(3, SMALL));
        let (mut leaf, links) = (Server::stock(peer, ""), [top.port, middle.port].map(Proxy::to));
        middle.follow(links[0].port);
        leaf.follow(links[1].port);
        top.ok("SELECT 3; SET first write");
        leaf.catch_up(&mut top);
        links.iter().for_each(Proxy::cut);
        write_megabytes(&mut top, 20);
        assert!(top.number("repl_lost_replicas") == 1 && part(&mut top, "repl_lost0", "bytes") > 20 * MIB);
        links[0].release();
        middle.catch_up(&mut top);
        wait_for("the middle to spill", || middle.number("repl_backlog_disk_bytes") > 10 * MIB);
        links[1].release();
        leaf.assert_equal_to(&mut top);
        for server in [&mut top, &mut middle] {
            assert_eq!((&server.sync_counts()[..2], server.number("repl_lost_replicas")), (&[1, 1][..], 0));
            wait_for_files_to_go(server);
        }
    }
}

#[test]
fn what_a_replica_was_sent_and_did_not_acknowledge_is_kept_past_its_timeout() {
    let mut primary = Server::tributary(2, SMALL);
    let mut replica = ScriptedReplica::attach(&primary);
    write_megabytes(&mut primary, 10);
    replica.read_all(&mut primary);
    primary.ok("CONFIG SET repl-timeout 1");
    primary.wait_for_info("repl_lost_replicas", "1");
    assert!(ScriptedReplica::ask(&primary, &replica.id, 1).1.starts_with("CONTINUE"));
}

#[test]
fn a_lost_replica_is_forgotten_after_the_ttl_or_when_the_tier_is_turned_off() {
    for setting in ["repl-backlog-ttl 1", "repl-backlog-disk-size 0"] {
        let (mut primary, mut healthy) = (Server::tributary(2, SMALL), Server::tributary(2, ""));
        healthy.follow(primary.port);
        let id = ScriptedReplica::attach(&primary).id;
        write_megabytes(&mut primary, 10);
        assert!(primary.number("repl_backlog_disk_bytes") > 0);
        primary.ok(&format!("CONFIG SET {setting}"));
        wait_for_files_to_go(&mut primary);
        healthy.catch_up(&mut primary);
        wait_for("the usual backlog", || primary.number("repl_backlog_histlen") == MIB);
        let missing = primary.number("repl_backlog_first_byte_offset") - 1;
        assert!(ScriptedReplica::ask(&primary, &id, 1).1.starts_with("FULLRESYNC"));
        assert_eq!(primary.number("repl_last_psync_missing_bytes"), missing);
        assert!(primary.info("repl_last_full_sync_cause").contains("it is at offset 0, and the backlog holds"));
        assert!(primary.log().contains(&format!("a backlog of {}, in memory or on disk", missing + MIB)));
    }
}

#[test]
fn replicas_that_keep_up_never_touch_the_disk() {
    let mut primary = Server::tributary(2, "--repl-backlog-spill-threshold 8mb");
    let mut replica = ScriptedReplica::attach(&primary);
    // It acknowledges only when asked, as a stock replica does for a second at a time.
    for _ in 0..30 {
        write_megabytes(&mut primary, 1);
        if replica.read_all(&mut primary).iter().any(|command| command == "REPLCONF GETACK *") {
            replica.link.send(&words(&format!("REPLCONF ACK {}", replica.offset)));
        }
        assert_eq!(primary.number("repl_backlog_disk_bytes"), 0);
    }
}

/// The first of the two replicas takes a snapshot of 50 MB, and its link holds after the first megabyte.
fn held_in_mid_snapshot(flags: &str, together: bool) -> (Server, [Server; 2], Proxy) {
    let wait = format!("--repl-diskless-sync-delay 3600 --repl-diskless-sync-max-replicas {}", 1 + u8::from(together));
    let mut primary = Server::tributary(3, &format!("{SMALL} {wait} {flags}"));
    let mut replicas = [Server::stock(Peer::Redis70, ""), Server::tributary(2, "")];
    fill(&mut primary, 0..450_000);
    let proxy = Proxy::holding_after(0, primary.port);
    replicas[0].start_following(proxy.port);
    if together {
        replicas[1].start_following(primary.port);
    }
    proxy.pass(1_000_000);
    (primary, replicas, proxy)
}

#[test]
fn more_than_the_output_limit_is_written_during_a_full_sync_and_the_first_sync_finishes() {
    let (mut primary, [mut slow, _], proxy) = held_in_mid_snapshot("", false);
    assert_eq!(primary.number("repl_backlog_disk_bytes"), 0, "a lone slow replica only slows its snapshot");
    let before = primary.peak_resident_bytes();
    (0..3).for_each(|_| fill(&mut primary, 0..450_000));
    // The stream, and the old values that it pushed out.
    wait_for("them to be spilled", || primary.number("repl_backlog_disk_bytes") > 170 * MIB);
    proxy.release();
    slow.assert_equal_to(&mut primary);
    assert_eq!(primary.sync_counts()[..2], [1, 0]);
    assert!(primary.peak_resident_bytes() - before < 100 << 20);
    wait_for_files_to_go(&mut primary);
}

#[test]
fn a_replica_that_is_slow_in_mid_snapshot_holds_up_none_that_came_with_it_or_after_it() {
    for together in [true, false] {
        let (mut primary, [mut slow, mut fast], proxy) = held_in_mid_snapshot("", together);
        let writers = Background::mixed_writes(&primary);
        if !together {
            fast.start_following(primary.port);
        }
        // It goes on reading, and so never counts as stalled.
        wait_for("the other replica", || {
            proxy.pass(200);
            fast.info("master_link_status") == "up"
        });
        assert!(primary.call("INFO replication").text().contains(&format!("port={},state=wait_bgsave", slow.port)));
        wait_for("its snapshot to be spilled", || primary.number("repl_backlog_disk_bytes") > 20 * MIB);
        proxy.release();
        writers.stop();
        [&mut slow, &mut fast].into_iter().for_each(|replica| replica.assert_equal_to(&mut primary));
        assert_eq!(primary.sync_counts()[..2], [2, 0]);
    }
}

#[test]
fn a_snapshot_s_overflow_counts_against_the_limit() {
    let (mut primary, [_slow, mut fast], _proxy) = held_in_mid_snapshot("--repl-backlog-disk-size 8mb", true);
    fast.assert_equal_to(&mut primary);
    assert!(primary.log().contains("have reached their limit of 8388608 bytes"));
    wait_for_files_to_go(&mut primary);
}

#[test]
fn at_the_limit_the_replica_furthest_behind_goes_and_the_log_says_what_was_needed() {
    let mut primary = Server::tributary(2, &format!("{SMALL} --repl-backlog-disk-size 40mb"));
    let mut replicas = [(); 3].map(|()| Server::tributary(2, ""));
    // What a socket takes needs no disk, and a stopped replica's own may take tens of megabytes.
    let links = [primary.port; 3].map(Proxy::to);
    replicas.iter_mut().zip(&links).for_each(|(replica, link)| replica.follow(link.port));
    links[0].cut();
    for index in [1, 2] {
        write_megabytes(&mut primary, 20);
        replicas[index].catch_up(&mut primary);
        links[index].hold();
    }
    for _ in 0..38 {
        wait_for_files_to_be_written(&mut primary);
        write_megabytes(&mut primary, 1);
        assert!(primary.number("repl_backlog_disk_bytes") <= 40 * MIB);
    }
    let log = primary.log();
    for start in [
        format!("Giving up on lost replica 127.0.0.1:{}", replicas[0].port),
        format!("Disconnecting replica 127.0.0.1:{}", replicas[1].port),
    ] {
        let line = log.lines().find(|line| line.contains(&start)).unwrap();
        let needed: i64 = line
            .split_once("limit of 41943040 bytes. Up to now, ")
            .unwrap()
            .1
            .split(' ')
            .next()
            .unwrap()
            .parse()
            .unwrap();
        assert!((40 * MIB..45 * MIB).contains(&needed), "{line}");
    }
    links.iter().for_each(Proxy::release);
    replicas.iter_mut().for_each(|replica| replica.assert_equal_to(&mut primary));
    assert_eq!(primary.sync_counts(), [5, 0, 2]);
}

#[test]
fn on_a_full_disk_the_lagging_replica_goes_and_the_primary_serves_on() {
    let mut primary = Server::with_full_disk(&format!("{SMALL} --repl-backlog-disk-size 1gb"));
    let [mut stopped, mut healthy] = [(); 2].map(|()| Server::tributary(2, ""));
    [&mut stopped, &mut healthy].into_iter().for_each(|replica| replica.follow(primary.port));
    stopped.signal(Signal::SIGSTOP);
    while primary.number("connected_slaves") == 2 {
        write_megabytes(&mut primary, 1);
        healthy.catch_up(&mut primary);
    }
    assert!(primary.log().contains("the backlog's files cannot be written: No space left on device"));
    stopped.signal(Signal::SIGCONT);
    [&mut stopped, &mut healthy].into_iter().for_each(|replica| replica.assert_equal_to(&mut primary));
    assert_eq!(primary.sync_counts(), [3, 0, 1]);
    wait_for_files_to_go(&mut primary);
}

#[test]
fn the_default_limit_is_a_tenth_of_the_free_space() {
    assert!((1..=9830).contains(&Server::with_full_disk("").number("repl_backlog_disk_limit")));
}

#[test]
fn a_damaged_file_is_never_sent() {
    let (mut primary, mut replica) = (Server::tributary(2, SMALL), Server::tributary(2, ""));
    let link = Proxy::to(primary.port);
    replica.follow(link.port);
    link.cut();
    write_megabytes(&mut primary, 12);
    wait_for_files_to_be_written(&mut primary);
    fs::File::options()
        .write(true)
        .open(&scratch_files(&primary)[0])
        .unwrap()
        .write_all_at(b"damage", 500_000)
        .unwrap();
    link.release();
    replica.assert_equal_to(&mut primary);
    assert!(primary.log().contains("the disk returned other bytes"));
    assert_eq!(primary.sync_counts(), [2, 1, 1]);
}

#[test]
fn a_value_larger_than_memory_s_share_and_the_limit_causes_no_reconnect() {
    let mut primary = Server::tributary(2, &format!("{SMALL} --repl-backlog-disk-size 2mb"));
    let mut replica = Server::stock(Peer::Redis70, "");
    primary.client.call_args(&[b"SET", &b"in-snapshot"[..], &random_bytes(30 << 20)]);
    replica.follow(primary.port);
    primary.client.call_args(&[b"SET", &b"in-stream"[..], &random_bytes(30 << 20)]);
    replica.assert_equal_to(&mut primary);
    assert_eq!(primary.sync_counts()[..2], [1, 0]);
}

#[test]
fn resizing_the_backlog_under_a_lost_replica_moves_it_to_the_disk_and_harms_no_other() {
    let mut primary = Server::tributary(2, &format!("{SMALL} --repl-backlog-size 200mb"));
    let [mut lost, mut slow] = [(); 2].map(|()| Server::tributary(2, ""));
    let link = Proxy::to(primary.port);
    lost.follow(link.port);
    slow.follow(primary.port);
    link.cut();
    write_megabytes(&mut primary, 120);
    // All of it is due on the disk at once, and that is no sign of a slow disk.
    primary.ok("CONFIG SET repl-backlog-size 1mb");
    wait_for_files_to_be_written(&mut primary);
    assert_eq!(primary.number("repl_lost_replicas"), 1);

    slow.catch_up(&mut primary);
    primary.ok("CONFIG SET repl-backlog-size 200mb");
    slow.signal(Signal::SIGSTOP);
    write_megabytes(&mut primary, 30);
    primary.ok("CONFIG SET repl-backlog-disk-size 10mb");
    wait_for_files_to_go(&mut primary);
    slow.signal(Signal::SIGCONT);
    slow.assert_equal_to(&mut primary);
    assert_eq!((primary.sync_counts(), primary.number("repl_lost_replicas")), ([2, 0, 0], 0));
}

#[test]
fn a_hurried_snapshot_of_large_values_spills_them_as_far_as_there_is_room() {
    for (limit, has_room) in [("1gb", true), ("8mb", false)] {
        let mut primary =
            Server::tributary(2, &format!("{SMALL} --repl-backlog-disk-size {limit} --rdbcompression no"));
        for key in 0..1000 {
            primary.client.call_args(&[b"SET", key.to_string().as_bytes(), &random_bytes(100_000)]);
        }
        let [mut slow, mut fast] = [(); 2].map(|()| Server::tributary(2, ""));
        let proxy = Proxy::holding_after(0, primary.port);
        slow.start_following(proxy.port);
        proxy.pass(1_000_000);
        fast.start_following(primary.port);
        if has_room {
            fast.assert_equal_to(&mut primary);
            wait_for("the values to be spilled", || primary.number("repl_backlog_disk_bytes") > 60 * MIB);
        } else {
            primary.wait_for_info("connected_slaves", "2");
            // Each round trip gives every shard's walk a turn, and the whole walk would take about 500.
            (0..1000).for_each(|_| _ = primary.call("DBSIZE"));
            assert_eq!((primary.number("connected_slaves"), primary.number("rdb_bgsave_in_progress")), (2, 1));
        }
        proxy.release();
        [&mut slow, &mut fast].into_iter().for_each(|replica| replica.assert_equal_to(&mut primary));
        assert_eq!(primary.sync_counts(), [2, 0, 0]);
    }
}

#[test]
fn after_a_failover_nothing_is_kept_for_the_new_primary() {
    let [mut old, mut new] = [(); 2].map(|()| Server::tributary(2, SMALL));
    new.follow(old.port);
    old.ok("FAILOVER");
    old.wait_for_info("master_link_status", "up");
    write_megabytes(&mut new, 10);
    old.catch_up(&mut new);
    old.wait_for_info("repl_lost_replicas", "0");
    wait_for_files_to_go(&mut old);
}
