//! What becomes of a replica set's history when its servers stop and start.

use crate::support::*;

#[test]
fn any_server_of_a_chain_resumes_after_a_clean_restart_in_the_stream_s_database() {
    for persistence in ["--save 3600 1", "--appendonly yes"] {
        let mut top = Server::tributary(4, persistence);
        let mut middle = Server::tributary(3, &format!("{persistence} --replicaof 127.0.0.1 {}", top.port));
        let mut leaf = Server::tributary(2, &format!("{persistence} --replicaof 127.0.0.1 {}", middle.port));
        let mut stock = Server::stock(Peer::Redis70, &format!("--replicaof 127.0.0.1 {}", middle.port));
        [&mut leaf, &mut stock].into_iter().for_each(|replica| replica.catch_up(&mut top));
        for stopped in [2, 1, 0, 1] {
            top.call("SELECT 5; INCR n");
            [&mut leaf, &mut stock].into_iter().for_each(|replica| replica.catch_up(&mut top));
            let mut chain = [&mut top, &mut middle, &mut leaf];
            chain.iter_mut().for_each(|server| server.ok("CONFIG RESETSTAT"));
            chain[stopped].shut_down("");
            chain[stopped].restart();
            top.call("SELECT 5; INCR n");
            for replica in [&mut middle, &mut leaf, &mut stock] {
                replica.assert_equal_to(&mut top);
                assert_eq!(replica.call("SELECT 0; DBSIZE"), "0");
            }
            assert_eq!(
                [top.number("sync_full"), middle.number("sync_full")],
                [0, 0],
                "{persistence}, server {stopped}"
            );
        }
    }
}

#[test]
fn keys_that_expire_while_a_primary_is_down_are_deleted_on_its_replica() {
    let (mut primary, mut replica) = (Server::tributary(3, "--save 3600 1"), Server::stock(Peer::Valkey91, ""));
    replica.follow(primary.port);
    let deadline = unix_millis() + 200;
    primary.ok(&format!("DEBUG SET-ACTIVE-EXPIRE 0; SET brief v PXAT {deadline}; SET lasting v"));
    primary.shut_down("");
    wait_for("the deadline", || unix_millis() > deadline);
    primary.restart();
    replica.catch_up(&mut primary);
    assert_eq!((replica.call("DBSIZE").number(), primary.sync_counts()), (1, [0, 1, 0]));
}

#[test]
fn a_primary_that_comes_back_with_an_older_snapshot_is_not_continued_from() {
    let (mut primary, mut replica) = (Server::tributary(3, ""), Server::tributary(2, ""));
    let proxy = Proxy::to(primary.port);
    replica.follow(proxy.port);
    primary.ok("SET k a; SAVE; SET k b");
    replica.catch_up(&mut primary);
    proxy.cut();
    primary.restart();
    primary.ok("SET k c; SET k d");
    proxy.release();
    replica.assert_equal_to(&mut primary);
    assert_eq!(primary.sync_counts(), [1, 0, 1]);
}

#[test]
fn after_a_crash_no_offset_is_guessed_from_the_aof() {
    let flags = "--appendonly yes --appendfsync always --repl-ping-replica-period 1";
    let mut primary = Server::tributary(3, flags);
    let mut replica = Server::tributary(2, &format!("{flags} --replicaof 127.0.0.1 {}", primary.port));
    for round in 1..=4 {
        replica.catch_up(&mut primary);
        assert_eq!(primary.call("INCR n; PUBLISH channel message; WAIT 1 0; INCR n; WAITAOF 1 1 0"), "[1 1]");
        let crashed = if round % 2 == 0 { &mut primary } else { &mut replica };
        for file in std::fs::read_dir(crashed.path("appendonlydir")).unwrap() {
            let text = String::from_utf8_lossy(&std::fs::read(file.unwrap().path()).unwrap()).into_owned();
            assert!(!["PUBLISH", "PING", "GETACK"].iter().any(|name| text.contains(name)));
        }
        crashed.restart();
        replica.assert_equal_to(&mut primary);
        assert_eq!((replica.call("GET n").number(), primary.number("sync_partial_ok")), (2 * round, 0));
    }
}

#[test]
fn when_the_top_of_a_chain_gets_a_new_dataset_all_below_follow() {
    let (mut source, mut top) = (Server::stock(Peer::Redis86, ""), Server::tributary(3, ""));
    let mut below = [Server::stock(Peer::Redis70, ""), Server::tributary(2, ""), Server::stock(Peer::Valkey91, "")];
    top.ok("SET old data");
    source.ok("SELECT 5; SET new data");
    below.iter_mut().fold(top.port, |port, server| {
        server.follow(port);
        server.port
    });
    top.start_following(source.port);
    below[2].catch_up(&mut source);
    source.ok("SET streamed too");
    below.iter_mut().for_each(|server| server.assert_equal_to(&mut source));
}

#[test]
fn the_backlog_outlives_its_ttl_on_a_replica_and_not_on_a_lone_primary() {
    let flags = "--repl-backlog-ttl 1";
    let (mut old, mut new, mut sibling) =
        (Server::tributary(2, flags), Server::tributary(3, flags), Server::stock(Peer::Redis70, ""));
    [&mut new, &mut sibling].into_iter().for_each(|replica| replica.follow(old.port));
    old.ok("SET k v");
    wait_for("the replica to be older than the ttl", || new.number("uptime_in_seconds") > 2);
    [&mut new, &mut sibling].into_iter().for_each(|replica| replica.catch_up(&mut old));
    new.ok("CONFIG SET repl-backlog-ttl 60; REPLICAOF NO ONE");
    sibling.follow(new.port);
    assert_eq!(new.sync_counts(), [0, 1, 0]);

    let id = old.info("master_replid");
    old.wait_for_info("repl_backlog_active", "0");
    let offset = old.number("master_repl_offset");
    old.ok("SET unrecorded write");
    assert_eq!(ScriptedReplica::ask(&old, &id, offset + 1).1.split(' ').next(), Some("FULLRESYNC"));
}

#[test]
fn a_writable_replica_keeps_its_own_writes_to_itself_and_expires_them() {
    let (mut top, mut middle, mut leaf) = (
        Server::tributary(2, ""),
        Server::tributary(3, "--slave-read-only no --appendonly yes"),
        Server::tributary(2, ""),
    );
    middle.follow(top.port);
    leaf.follow(middle.port);
    middle.wait_for_files();
    let offset = middle.number("master_repl_offset");
    middle.call("MSET own 1 clash text; SET brief v PX 1; RPUSH l a; RENAME l m; PUBLISH c m");
    wait_for("its key to expire", || middle.call("DBSIZE") == "3");
    assert_eq!(middle.number("master_repl_offset"), offset);
    top.call("INCR clash; SET shared 2");
    leaf.assert_equal_to(&mut top);
    assert_eq!(
        (middle.call("INCR own; MGET own clash shared").to_string(), top.number("sync_full")),
        ("[2 text 2]".into(), 1)
    );
    middle.restart();
    assert_eq!(middle.call("MGET own clash shared brief"), "[2 text 2 nil]");
}

#[test]
fn with_the_guard_on_a_replica_refuses_a_primary_that_came_back_empty() {
    for policy in ["disabled", "flush-before-load"] {
        let mut primary = Server::tributary(2, "");
        let mut replica =
            Server::tributary(3, &format!("--replica-refuse-empty-primary yes --repl-diskless-load {policy}"));
        fill(&mut primary, 0..10);
        replica.follow(primary.port);
        let (digest, saved) = (replica.digest(), || std::fs::read(replica.path("dump.rdb")).ok());
        wait_for("the file", || saved().is_some() == (policy == "disabled"));
        primary.restart();
        // First, since the error is also "Connection refused" while the primary is away.
        replica.wait_for_log("it has 0 keys and a new history, and this replica has 10");
        replica.wait_for_info("master_link_error", "refused");
        fill(&mut primary, 10..100);
        replica.wait_for_info("master_link_error", "came back without the data");
        assert_eq!(replica.digest(), digest);
        replica.call(&format!("REPLICAOF 127.0.0.1 {}", primary.port));
        replica.assert_equal_to(&mut primary);
        // One that comes back with its data is followed.
        primary.ok("SET more data; SAVE; SET lost write");
        replica.catch_up(&mut primary);
        primary.restart();
        replica.assert_equal_to(&mut primary);
    }
}
