//! Connections, INFO, ROLE and SHUTDOWN.

use crate::support::*;

#[test]
fn hello_and_info_name_the_server() {
    let mut server = Server::tributary(3, "");
    let id = server.call("CLIENT ID");
    let hello = server.call("HELLO 3 SETNAME me");
    assert_eq!(
        hello,
        &format!("[server redis version 7.2.4 proto 3 id {id} mode standalone role master modules []]")[..]
    );
    assert!(matches!((hello, server.call("INFO")), (Value::Aggregate(b'%', _), Value::Bulk(b'=', _))));
    assert_eq!(["redis_version", "server_name", "shards"].map(|field| server.info(field)), ["7.2.4", "tributary", "3"]);
    server.call("MSET a 1 b 2; EXPIRE a 1000; MGET a b c");
    assert_eq!(["keyspace_hits", "keyspace_misses"].map(|field| server.number(field)), [2, 1]);
    assert!(server.info("db0").starts_with("keys=2,expires=1,avg_ttl="));
    assert_eq!(server.call("INFO cpu KEYSPACE").text().matches("# ").count(), 2);
}

#[test]
fn connections_are_spread_evenly_and_listed_and_killed_on_every_core() {
    let mut server = Server::tributary(4, "");
    let mut others: Vec<_> = (0..11).map(|_| server.connect()).collect();
    for (n, client) in others.iter_mut().enumerate() {
        assert_eq!(client.call(&format!("SELECT 2; CLIENT SETINFO LIB-NAME lib{n}; CLIENT SETNAME c{n}")), "OK");
    }
    let list = server.call("CLIENT LIST").text();
    assert!((0..4).all(|shard| list.matches(&format!(" shard={shard}\n")).count() == 3), "{list}");
    let line = others[7].call("CLIENT INFO").text();
    assert!(
        [" name=c7 ", " db=2 ", " lib-name=lib7 ", " cmd=client|info "].iter().all(|part| line.contains(part)),
        "{line}"
    );
    assert!(server.client.call_args(&["CLIENT", "SETINFO", "lib-ver", "1\nid=2"]).is_error());

    let address = others[0].stream.get_ref().local_addr().unwrap();
    server.ok(&format!("CLIENT KILL {address}"));
    let id = others[1].call("CLIENT ID");
    assert_eq!(others[1].call(&format!("CLIENT KILL ID {id} SKIPME no")), "1");
    assert!(others[..2].iter_mut().all(|killed| killed.try_read().is_none()));
    assert_eq!(server.call("CLIENT KILL TYPE normal"), "9");
    assert_eq!(server.number("connected_clients"), 1);
}

#[test]
fn role_and_client_kill_know_both_ends_of_a_link() {
    let (mut primary, mut replica) = (Server::tributary(2, ""), Server::tributary(3, ""));
    replica.follow(primary.port);
    primary.ok("SET a b");
    replica.catch_up(&mut primary);
    wait_for("the ACK", || primary.call("ROLE") == &format!("[master 50 [[127.0.0.1 {} 50]]]", replica.port)[..]);
    assert_eq!(replica.call("ROLE"), &format!("[slave 127.0.0.1 {} connected 50]", primary.port)[..]);
    assert_eq!(
        replica.call(&format!("REPLICAOF 127.0.0.1 {}", primary.port)),
        "OK Already connected to specified master"
    );
    assert_eq!(replica.call("CONFIG GET replicaof"), &format!("[replicaof 127.0.0.1 {}]", primary.port)[..]);
    assert_eq!(replica.call("REPLICAOF bad\r\nrole:master 1"), "-ERR Invalid master host");

    assert_eq!(replica.call("CLIENT KILL TYPE master"), "1");
    primary.wait_for_info("sync_partial_ok", "1");
    replica.wait_for_info("master_link_status", "up");
    wait_for("the old link to go", || primary.call("CLIENT LIST TYPE replica").text().matches("flags=S").count() == 1);
    assert_eq!(primary.call("CLIENT KILL TYPE slave"), "1");
    primary.wait_for_info("sync_partial_ok", "2");
}

#[test]
fn maxclients_and_the_idle_timeout_apply() {
    let mut server = Server::tributary(2, "--maxclients 2");
    let mut idle = server.connect();
    assert_eq!(idle.call("PING"), "PONG");
    assert_eq!(server.connect().read_to_end(), ["-ERR max number of clients reached"]);
    server.ok("CONFIG SET timeout 1");
    assert_eq!(idle.try_read(), None);
}

#[test]
fn shutdown_exits_cleanly_and_can_be_aborted_while_it_waits() {
    let mut server = Server::tributary(3, "--shutdown-timeout 100");
    let _lagging = ScriptedReplica::attach(&server);
    server.ok("SET a b");
    let mut stopper = server.connect();
    stopper.send(&words("SHUTDOWN"));
    wait_for("the shutdown to begin", || server.call("SHUTDOWN ABORT") == "OK");
    assert!(stopper.read().is_error());
    server.ok("SET a c");
    stopper.send(&words("SHUTDOWN NOSAVE NOW"));
    assert_eq!(stopper.try_read(), None);
    assert!(server.wait_for_exit().success());
}

#[test]
fn debug_can_be_turned_off() {
    let mut server = Server::tributary(1, "--enable-debug-command no");
    assert!(server.call("DEBUG DIGEST").to_string().starts_with("-ERR DEBUG command not allowed"));
}
