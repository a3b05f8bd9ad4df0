//! Full syncs by way of a file, and the old SYNC.

use crate::support::*;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

#[test]
fn one_file_serves_all_who_wait_and_one_that_comes_during_the_save() {
    let mut primary =
        Server::tributary(4, "--repl-diskless-sync no --repl-diskless-sync-delay 3600 --rdb-key-save-delay 100000");
    fill(&mut primary, 0..150_000);
    let (proxy, writers) = (Proxy::holding_after(2_000_000, primary.port), Background::mixed_writes(&primary));
    let mut replicas = [Server::stock(Peer::Redis62, ""), Server::tributary(2, ""), Server::stock(Peer::Valkey91, "")];
    for (index, replica) in replicas.iter_mut().enumerate() {
        replica.start_following(if index == 0 { proxy.port } else { primary.port });
        primary.wait_for_info(&format!("slave{index}"), "state=wait_bgsave");
        writers.run_for(10);
    }
    primary.ok("CONFIG SET rdb-key-save-delay 0");
    primary.wait_for_info("slave1", "state=online");
    assert!(primary.info("slave0").contains("state=send_bulk"));
    proxy.release();
    writers.stop();
    replicas.iter_mut().for_each(|replica| replica.assert_equal_to(&mut primary));
    assert_eq!(
        (primary.number("rdb_saves"), primary.number("sync_full"), primary.path("dump.rdb").exists()),
        (1, 3, true)
    );
}

#[test]
fn a_file_that_nobody_waits_for_any_more_is_given_up() {
    let mut primary = Server::tributary(2, "--repl-diskless-sync no --rdb-key-save-delay 1000000000");
    primary.ok("SET k v");
    drop(ScriptedReplica::ask(&primary, "?", -1));
    primary.wait_for_info("rdb_bgsave_in_progress", "0");
    wait_for("the file to go", || std::fs::read_dir(primary.path("")).unwrap().count() == 1);
}

#[test]
fn a_primary_with_a_full_disk_falls_back_to_streaming() {
    let (mut primary, mut replica) = (Server::with_full_disk("--repl-diskless-sync no"), Server::tributary(2, ""));
    fill(&mut primary, 0..5000);
    replica.follow(primary.port);
    replica.assert_equal_to(&mut primary);
    assert!(primary.log().contains("its snapshot could not be saved: No space left"));
}

#[test]
fn a_replica_can_store_the_snapshot_before_it_loads_it() {
    for framing in ["--repl-diskless-sync yes", "--repl-diskless-sync no"] {
        let (mut primary, mut replica) =
            (Server::stock(Peer::Redis70, framing), Server::tributary(3, "--repl-diskless-load disabled"));
        fill(&mut primary, 0..20_000);
        primary.client.call_args(&[b"SET", &b"large"[..], &random_bytes(3 << 20)]);
        replica.ok("SET old data");
        let proxy = Proxy::holding_after(0, primary.port);
        replica.start_following(proxy.port);
        proxy.pass(1_000_000);
        replica.wait_for_log("receiving the snapshot to disk");
        assert!(replica.call("GET old") == "data" && !replica.log().contains("Loading DB in memory"));
        proxy.release();
        replica.assert_equal_to(&mut primary);
        wait_for("the file", || replica.path("dump.rdb").exists());
        // The file is a start for a partial resync.
        primary.ok("SET after snapshot");
        replica.restart_as(&[TRIBUTARY.into()], &format!("--replicaof 127.0.0.1 {}", primary.port));
        replica.assert_equal_to(&mut primary);
        assert_eq!(primary.sync_counts(), [1, 1, 0]);
    }
}

#[test]
fn by_default_a_replica_without_persistence_writes_nothing() {
    let (primary, mut replica) = (Server::tributary(2, ""), Server::tributary(2, ""));
    replica.follow(primary.port);
    replica.shut_down("");
    assert_eq!(std::fs::read_dir(replica.path("")).unwrap().count(), 1);
}

#[test]
fn a_primary_without_psync_is_followed_with_sync() {
    for diskless in ["yes", "no"] {
        let flags = format!("--rename-command PSYNC other --repl-diskless-sync {diskless}");
        let (mut primary, mut replica) = (Server::stock(Peer::Redis70, &flags), Server::tributary(3, ""));
        primary.ok("SELECT 3; SET before 1");
        replica.follow(primary.port);
        for round in 1..=2 {
            primary.call("INCR n");
            wait_for("the write", || replica.call("SELECT 3; MGET before n").to_string() == format!("[1 {round}]"));
            primary.call("CLIENT KILL TYPE replica");
        }
    }
}

#[test]
fn redis_cli_fetches_the_rdb_and_prints_the_stream() {
    for peer in [Peer::Redis62, Peer::Redis70, Peer::Redis86] {
        let mut primary = Server::tributary(3, "");
        fill(&mut primary, 0..100);
        let (program, port) = (peer.client(), primary.port.to_string());
        let cli = || {
            let mut cli = Command::new(&program);
            cli.args(["-p", &port]);
            cli
        };
        assert!(cli().arg("--rdb").arg(primary.path("copy")).output().unwrap().status.success());
        let copy = std::fs::read(primary.path("copy")).unwrap();
        assert_eq!(Server::stock_with_rdb(Peer::Redis70, "", Some(&copy)).digest(), primary.digest());

        primary.wait_for_info("connected_slaves", "0");
        let mut follower = cli().arg("--replica").stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        primary.wait_for_info("slave0", "state=online");
        // It prints to a pipe only in blocks.
        primary.ok(&format!("SET k v; SET filler {}", "x".repeat(20_000)));
        // Some versions take the SELECT for the answer to their ACK.
        let mut lines = BufReader::new(follower.stdout.take().unwrap()).lines().map(Result::unwrap);
        let first_write = lines.find(|line| line != r#""SELECT","0""#);
        follower.kill().and_then(|()| follower.wait()).unwrap();
        assert_eq!(first_write.unwrap(), r#""SET","k","v""#);
    }
}
