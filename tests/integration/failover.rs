//! Handing the writes over to a replica.

use crate::support::*;
use nix::sys::signal::Signal;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// Increments `n`, and counts the writes that were not refused.
fn counting_writers(server: &Server) -> (Background, Arc<AtomicI64>) {
    let answered = Arc::new(AtomicI64::new(0));
    let shared = Arc::clone(&answered);
    let writers = Background::start(server, 3, move |client, _, _| {
        for reply in client.pipeline(&["INCR n"; 20]) {
            assert!(!reply.is_error() || reply.to_string().starts_with("-READONLY"), "{reply}");
            shared.fetch_add((!reply.is_error()).into(), Relaxed);
        }
    });
    writers.run_for(20);
    (writers, answered)
}

#[test]
fn a_failover_under_load_loses_no_answered_write_and_needs_no_full_sync() {
    for target in [Server::tributary(3, ""), Server::stock(Peer::Redis70, ""), Server::stock(Peer::Valkey91, "")] {
        let mut pair = [Server::tributary(4, ""), target];
        let mut total = 0;
        let [first, second] = &mut pair;
        second.follow(first.port);
        first.wait_for_info("slave0", "state=online");
        for _ in 0..2 {
            let [old, new] = &mut pair;
            [&mut *old, &mut *new].into_iter().for_each(|server| server.ok("CONFIG RESETSTAT"));
            let (writers, answered) = counting_writers(old);
            old.ok(&format!("FAILOVER TO 127.0.0.1 {}", new.port));
            old.wait_for_info("master_failover_state", "no-failover");
            writers.run_for(5);
            writers.stop();
            total += answered.load(Relaxed);
            old.assert_equal_to(new);
            assert_eq!((new.call("GET n").number(), new.sync_counts()), (total, [0, 1, 0]));
            pair.reverse();
        }
    }
}

#[test]
fn a_failover_to_a_stopped_replica_times_out_is_aborted_or_is_forced() {
    let (mut primary, mut replica) = (Server::tributary(3, ""), Server::tributary(2, ""));
    assert_eq!(primary.call("FAILOVER"), "-ERR FAILOVER requires connected replicas.");
    replica.follow(primary.port);
    assert_eq!(primary.call("WAIT 1 0"), "1");
    replica.signal(Signal::SIGSTOP);
    primary.ok("SET k 1; FAILOVER TIMEOUT 50; SET k 2");
    assert!(primary.log().contains("Replica never caught up before timeout"));

    let forced = format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 1 FORCE", replica.port);
    for (command, state) in [("FAILOVER", "waiting-for-sync"), (&forced, "failover-in-progress")] {
        primary.ok(command);
        primary.wait_for_info("master_failover_state", state);
        assert!(primary.client.pipeline(&["FAILOVER", "REPLICAOF NO ONE"]).iter().all(Value::is_error));
        if command == "FAILOVER" {
            let mut held = primary.block("INCR k");
            primary.ok("FAILOVER ABORT");
            assert_eq!(held.read(), "3");
        }
    }
    replica.signal(Signal::SIGCONT);
    primary.assert_equal_to(&mut replica);
    assert_eq!(primary.info("master_failover_state"), "no-failover");
}

#[test]
fn a_target_that_refuses_leaves_the_primary_as_it_was() {
    let (mut primary, mut replica) = (Server::tributary(3, ""), Server::stock(Peer::Redis70, ""));
    replica.follow(primary.port);
    replica.ok("ACL SETUSER default -psync");
    primary.ok("WAIT 1 0; FAILOVER; SET k v");
    assert!(primary.log().contains("Failover target rejected psync request"));
    replica.assert_equal_to(&mut primary);
    assert_eq!(primary.number("sync_full"), 1);
}

#[test]
fn sentinel_s_transaction_changes_the_role_and_no_write_beside_it_goes_missing() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut server = Server::start(&[TRIBUTARY.into(), file.path().into()], "--shards 4", None);
    let mut follower = Server::tributary(2, "");
    follower.follow(server.port);
    let nobody = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for primary in [format!("127.0.0.1 {}", nobody.local_addr().unwrap().port()), "NO ONE".into()] {
        let (before, mut writer) = (server.call("GET n").number(), server.connect());
        let writing = std::thread::spawn(move || {
            let mut round =
                || std::io::Write::write_all(writer.stream.get_mut(), &words("INCR n")).ok().and(writer.try_read());
            std::iter::from_fn(&mut round).filter(|reply| !reply.is_error()).last().map_or(0, |reply| reply.number())
        });
        let commands = server.number("total_commands_processed");
        wait_for("some writes", || server.number("total_commands_processed") > commands + 500);
        let transaction = format!(
            "MULTI; INCR inside; SLAVEOF {primary}; CONFIG REWRITE; CLIENT KILL TYPE normal; CLIENT KILL TYPE pubsub; EXEC"
        );
        let replies =
            server.call(&if primary == "NO ONE" { transaction.replace("INCR inside", "PING") } else { transaction });
        assert_eq!(replies.items()[1..], ["OK", "OK", "1", "0"]);
        assert!(writing.join().unwrap().max(before) <= server.call("GET n").number());
        assert_eq!(std::fs::read_to_string(file.path()).unwrap().contains("replicaof 127.0.0.1"), primary != "NO ONE");
    }
    follower.assert_equal_to(&mut server);
    assert_eq!((follower.call("GET inside").number(), server.number("sync_full")), (1, 1));
}

#[test]
fn on_sigterm_under_load_a_lagging_replica_gets_every_answered_write() {
    let (mut primary, mut replica) = (Server::tributary(4, "--shutdown-timeout 100"), Server::stock(Peer::Redis70, ""));
    let proxy = Proxy::to(primary.port);
    replica.follow(proxy.port);
    proxy.hold();
    let mut writer = primary.connect();
    let writing = std::thread::spawn(move || (0..).take_while(|_| !writer.call("INCR n").is_error()).count() as i64);
    wait_for("some writes", || primary.call("GET n").number() > 1000);
    primary.signal(Signal::SIGTERM);
    let answered = writing.join().unwrap();
    primary.wait_for_log("Waiting for replicas");
    proxy.release();
    assert!(primary.wait_for_exit().success() && !primary.log().contains("Lagging"));
    assert_eq!(replica.call("GET n").number(), answered);
}

#[test]
fn a_replica_that_a_transaction_kills_gets_none_of_its_writes() {
    let mut primary = Server::tributary(3, "");
    for _ in 0..20 {
        let mut replica = ScriptedReplica::attach(&primary);
        assert_eq!(primary.call("MULTI; CLIENT KILL TYPE replica; SET a 1; EXEC"), "[1 OK]");
        assert!(replica.link.read_to_end().is_empty());
    }
}

#[test]
fn roles_are_traded_with_redis_and_back_without_a_full_sync() {
    let (mut old, mut new) = (Server::stock(Peer::Redis70, ""), Server::tributary(3, ""));
    new.follow(old.port);
    let trade = |primary: &mut Server, replica: &mut Server| {
        assert_eq!(primary.call("INCR trades; WAIT 1 0"), "1");
        primary.ok(&format!("FAILOVER TO 127.0.0.1 {}", replica.port));
        primary.wait_for_info("master_link_status", "up");
        replica.ok("SET after 1");
        primary.assert_equal_to(replica);
    };
    trade(&mut old, &mut new);
    trade(&mut new, &mut old);
    assert_eq!([old.number("sync_full"), new.number("sync_full")], [1, 0]);
}
