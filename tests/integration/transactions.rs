//! MULTI and WATCH across shards, and on their way to replicas.

use crate::support::*;

const ACCOUNTS: usize = 8;

/// Moves one unit between accounts in two databases, on any shards.
fn transfer(client: &mut Client) {
    let [from, to] = [(); 2].map(|()| fastrand::usize(..ACCOUNTS));
    let [here, there] = if fastrand::bool() { [0, 1] } else { [1, 0] };
    let commands =
        format!("MULTI; SELECT {here}; DECR account:{from}; SELECT {there}; INCR account:{to}; RPUSH log {from}; EXEC");
    assert_eq!(client.call(&commands).items().len(), 5);
}

fn total(client: &mut Client) -> i64 {
    let keys: String = (0..ACCOUNTS).map(|account| format!(" account:{account}")).collect();
    let replies = client.call(&format!("MULTI; SELECT 1; MGET{keys}; SELECT 0; MGET{keys}; EXEC"));
    [1, 3].iter().flat_map(|index| replies.items()[*index].items()).map(Value::number).sum()
}

#[test]
fn no_reader_anywhere_sees_half_a_transaction() {
    let mut primary = Server::tributary(5, "");
    let mut replicas = [Server::tributary(4, ""), Server::stock(Peer::Redis70, "")];
    replicas.iter_mut().for_each(|replica| replica.follow(primary.port));
    let writers = Background::start(&primary, 3, |client, _, _| transfer(client));
    let readers = [&primary, &replicas[0], &replicas[1]]
        .map(|server| Background::start(server, 1, |client, _, _| assert_eq!(total(client), 0)));
    writers.run_for(1500);
    writers.stop();
    readers.into_iter().for_each(|reader| assert!(reader.stop()[0] > 0));
    replicas.iter_mut().for_each(|replica| replica.assert_equal_to(&mut primary));
}

#[test]
fn a_link_that_is_cut_at_any_byte_of_a_transaction_resumes_on_a_boundary() {
    let (mut primary, mut replica) = (Server::tributary(4, ""), Server::tributary(3, ""));
    let proxy = Proxy::to(primary.port);
    replica.follow(proxy.port);
    let transaction = "MULTI; INCR a; RPUSH l x; HINCRBY h f 1; EXEC";
    primary.call(transaction);
    for (done, bytes) in (1..).zip(1..words(transaction).len()) {
        replica.catch_up(&mut primary);
        proxy.hold();
        primary.call(transaction);
        proxy.pass(bytes);
        assert_eq!(replica.call("MULTI; GET a; LLEN l; HGET h f; EXEC").to_string(), format!("[{done} {done} {done}]"));
        proxy.cut();
        proxy.release();
        wait_for("a partial resync", || primary.number("sync_partial_ok") == done);
    }
    replica.assert_equal_to(&mut primary);
    assert_eq!(primary.number("sync_full"), 1);
}

#[test]
fn only_a_transaction_with_several_effects_is_sent_as_one() {
    let mut primary = Server::tributary(4, "");
    let mut stream = ScriptedReplica::attach(&primary);
    for (requests, effects) in [
        ("MULTI; GET a; SET a 1; DEL none; EXEC", "SELECT 0; SET a 1"),
        ("MULTI; GET a; EXEC; WATCH a; INCR a; MULTI; INCR b; PUBLISH c m; EXEC", "INCR a"),
        (
            "MULTI; MSET b 1 c 2 d 3; LPUSH a x; SELECT 2; PUBLISH c m; SPOP none; EXEC",
            "MULTI; MSET b 1 c 2 d 3; SELECT 2; PUBLISH c m; EXEC",
        ),
        ("MULTI; MSETEX 2 e 1 f 2; INCR e; EXEC", "MULTI; SET e 1; SET f 2; INCR e; EXEC"),
    ] {
        primary.call(requests);
        assert_eq!(stream.read_all(&mut primary).join("; "), effects, "for {requests}");
    }
}

#[test]
fn watched_increments_on_several_shards_lose_nothing() {
    let mut server = Server::tributary(5, "");
    let clients = Background::start(&server, 4, |client, _, _| {
        loop {
            let values = client.call("WATCH a b c; MGET a b c");
            let [a, b, c] = [0, 1, 2].map(|index| values.items()[index].number() + 1);
            if client.call(&format!("MULTI; SET a {a}; MSET b {b} c {c}; INCR d; EXEC")) != "nil" {
                break;
            }
        }
    });
    clients.run_for(300);
    let rounds: u64 = clients.stop().iter().sum();
    assert_eq!(server.call("MGET a b c d").to_string(), format!("[{rounds} {rounds} {rounds} {rounds}]"));
    assert_eq!(server.number("total_watched_keys"), 0);
}

#[test]
fn a_watch_sees_every_kind_of_change_and_nothing_else() {
    let mut server = Server::tributary(4, "");
    let mut watcher = server.connect();
    for (change, aborts) in [
        ("RPUSH k x", true),
        ("EXPIRE k 9999", true),
        ("RENAME k other", true),
        ("FLUSHALL", true),
        ("SWAPDB 0 1", true),
        ("SORT none STORE k", true),
        ("LRANGE k 0 -1; LREM k 0 absent; SET other 1; SWAPDB 1 2", false),
    ] {
        server.call("FLUSHALL; RPUSH k v");
        assert_eq!(watcher.call("WATCH a b k c"), "OK");
        server.call(change);
        assert_eq!(watcher.call("MULTI; INCR n; EXEC"), if aborts { "nil" } else { "[1]" }, "after {change}");
    }
    server.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    let deadline = watcher.pipeline(&["SET k v PX 20", "WATCH k", "PEXPIRETIME k"])[2].number();
    wait_for("the deadline", || unix_millis() > deadline);
    // If it had gone before the WATCH, nothing has changed since.
    assert_eq!(watcher.call("MULTI; PING; EXEC"), if deadline > 0 { "nil" } else { "[PONG]" });
    watcher.call("WATCH a b c");
    drop(watcher);
    wait_for("the watches to go", || server.number("total_watched_keys") == 0);
}

#[test]
fn exec_is_refused_whole_if_the_server_has_changed_since() {
    let mut server = Server::tributary(3, "");
    let mut client = server.connect();
    for (change, undo, cause) in [
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "OOM"),
        ("CONFIG SET min-replicas-to-write 1", "CONFIG SET min-replicas-to-write 0", "NOREPLICAS"),
        ("REPLICAOF 127.0.0.1 1", "REPLICAOF NO ONE", "READONLY"),
    ] {
        assert_eq!(client.call("MULTI; GET a; SET a 1"), "QUEUED");
        server.ok(change);
        assert!(
            client
                .call("EXEC")
                .to_string()
                .starts_with(&format!("-EXECABORT Transaction discarded because of: {cause}"))
        );
        server.ok(undo);
        assert_eq!(client.call("GET a"), "nil");
    }
}

#[test]
fn muted_replies_are_dropped_whatever_kind_of_command_made_them() {
    let mut server = Server::tributary(3, "");
    server.client.send(&words(
        "INCR a; CLIENT REPLY OFF; INCR a; INFO; BLPOP l 0.001; MULTI; INCR a; ROLE; EXEC; nosuch; CLIENT REPLY ON; \
         CLIENT REPLY SKIP; INCR a; INCR a",
    ));
    assert_eq!([(); 3].map(|()| server.client.read()), ["1", "OK", "5"]);
}

#[test]
fn an_aborted_transaction_mutes_no_reply() {
    let mut server = Server::tributary(3, "");
    for mode in ["SKIP", "OFF"] {
        server.client.send(&words(&format!("WATCH w; INCR w; MULTI; CLIENT REPLY {mode}; EXEC; ECHO one; ECHO two")));
        let replies = [(); 7].map(|()| server.client.read());
        assert_eq!(replies[4..], ["nil", "one", "two"]);
    }
}
