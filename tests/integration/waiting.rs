//! WAIT, WAITAOF and CLIENT PAUSE.

use crate::support::*;
use nix::sys::signal::Signal;

#[test]
fn wait_counts_only_replicas_that_have_the_connection_s_writes() {
    let (mut primary, mut replicas) =
        (Server::tributary(4, ""), [Server::tributary(2, ""), Server::stock(Peer::Redis62, "")]);
    replicas.iter_mut().for_each(|replica| replica.follow(primary.port));
    let mut earlier = primary.connect();
    assert_eq!(earlier.call("SET a 1; WAIT 2 0"), "2");
    replicas[0].signal(Signal::SIGSTOP);
    assert_eq!(primary.call("SET b 2; WAIT 1 0; WAIT 2 30"), "1");
    assert_eq!(primary.call("MULTI; WAIT 2 0; EXEC"), "[1]");
    assert_eq!(earlier.call("GET b; WAIT 2 0"), "2");
    let (mut waiter, gone) = (primary.block("SET c 3; WAIT 2 0; PING"), primary.block("WAIT 3 0"));
    drop(gone);
    primary.wait_for_info("blocked_clients", "1");
    replicas[0].signal(Signal::SIGCONT);
    assert_eq!([(); 3].map(|()| waiter.read()), ["OK", "2", "PONG"]);
    assert!(replicas[0].call("WAIT 0 0").to_string().contains("cannot be used with replica instances"));
}

#[test]
fn a_wait_asks_for_acks_at_once_and_ends_on_the_one_that_it_needs() {
    let mut primary = Server::tributary(3, "");
    primary.ok("SET before backlog");
    let (mut loading, answer) = ScriptedReplica::ask(&primary, "?", -1);
    assert_eq!(
        (primary.call("WAIT 1 30").number(), ScriptedReplica::read_rdb(&mut loading).is_empty()),
        (0, false),
        "{answer}"
    );
    drop(loading);
    primary.wait_for_info("connected_slaves", "0");
    let mut replica = ScriptedReplica::attach(&primary);
    let mut waiter = primary.block("SET k v; WAITAOF 0 1 0");
    assert_eq!([(); 2].map(|()| replica.next()), ["SELECT 0", "SET k v"]);
    let offset = replica.offset;
    assert_eq!(replica.next(), "REPLCONF GETACK *");
    replica.link.send(&words(&format!("REPLCONF ACK {offset} FACK {}", offset - 1)));
    primary.wait_for_info("slave0", &format!("offset={offset}"));
    assert_eq!(primary.number("blocked_clients"), 1);
    replica.link.send(&words(&format!("REPLCONF ACK {offset} FACK {offset}")));
    assert_eq!([(); 2].map(|()| waiter.read()), ["OK", "[0 1]"]);
}

#[test]
fn waitaof_counts_nothing_before_its_fsync() {
    let flags = "--appendonly yes --appendfsync no";
    let (mut primary, mut ours, mut stock) =
        (Server::tributary(3, flags), Server::tributary(2, flags), Server::stock(Peer::Redis86, flags));
    for replica in [&mut ours, &mut stock] {
        replica.follow(primary.port);
        replica.wait_for_files();
    }
    assert_eq!(primary.call("SET k v; WAIT 2 0; WAITAOF 1 1 50"), "[0 0]");
    ours.ok("CONFIG SET appendfsync always");
    assert_eq!(primary.call("WAITAOF 0 1 0"), "[0 1]");
    [&mut primary, &mut stock].into_iter().for_each(|server| server.ok("CONFIG SET appendfsync everysec"));
    assert_eq!(primary.call("SET k w; WAITAOF 1 2 0"), "[1 2]");
    assert!(primary.call("CONFIG SET appendonly no; WAITAOF 1 0 0").to_string().contains("appendonly is disabled"));
    // The other way round.
    stock.ok("REPLICAOF NO ONE");
    ours.follow(stock.port);
    assert_eq!(stock.call("SET k x; WAITAOF 1 1 0"), "[1 1]");
}

#[test]
fn a_wait_ends_with_an_error_when_its_server_is_demoted_or_it_is_unblocked() {
    let mut server = Server::tributary(2, "");
    let mut waiter = server.block("CLIENT ID; WAIT 1 0; WAIT 1 0");
    let unblock = format!("CLIENT UNBLOCK {}", waiter.read());
    wait_for("the wait to begin", || server.call(&unblock) == "1");
    assert_eq!(waiter.read(), "0");
    server.wait_for_info("blocked_clients", "1");
    server.start_following(1);
    assert!(waiter.read().is_error());
}

#[test]
fn a_pause_holds_writes_and_expiry_back_and_lets_them_go_in_order() {
    let mut server = Server::tributary(4, "");
    let mut stream = ScriptedReplica::attach(&server);
    server.call("MULTI; SET brief v PX 20; CLIENT PAUSE 999999 WRITE; EXEC");
    let mut held =
        ["GET k; SET k 1; GET k", "PUBLISH c m", "MULTI; PING; EXEC; PFCOUNT p"].map(|requests| server.block(requests));
    let (gone, offset) = (server.block("SET never sent"), server.number("master_repl_offset"));
    drop(gone);
    server.wait_for_info("blocked_clients", "3");
    wait_for("the key to be hidden", || server.call("GET brief") == "nil");
    assert_eq!((held[0].read().number(), server.number("master_repl_offset")), (0, offset));
    server.ok("CLIENT UNPAUSE");
    assert_eq!([(); 2].map(|()| held[0].read()), ["OK", "1"]);
    wait_for("the expiry", || server.call("DBSIZE") == "1");
    assert!(stream.read_all(&mut server).contains(&"DEL brief".into()));

    let before = server.call("TIME; CLIENT PAUSE 50; TIME");
    server.ok("CLIENT PAUSE 50");
    let micros = |time: &Value| time.items()[0].number() * 1_000_000 + time.items()[1].number();
    assert!(micros(&server.call("TIME")) - micros(&before) >= 49_000);
}

#[test]
fn a_wait_is_no_easier_after_a_change_of_role_or_at_offset_zero() {
    let mut server = Server::tributary(2, "--appendonly yes --appendfsync no");
    server.ok("SET k v");
    let mut replica = ScriptedReplica::attach(&server);
    // What Redis reports while it has no AOF yet.
    replica.link.send(&words("REPLCONF ACK 0 FACK 0"));
    assert_eq!(server.call("WAIT 1 0; WAITAOF 0 1 50"), "[0 0]");
    server.ok("SET k w");
    let _silent = ScriptedPrimary::followed_by(&mut server);
    assert_eq!(server.call("REPLICAOF NO ONE; WAITAOF 1 0 50"), "[0 0]");
}
