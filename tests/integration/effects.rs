//! What goes into the stream: effects, with absolute times.

use crate::support::*;

fn primary_with_stream() -> (Server, ScriptedReplica) {
    let mut primary = Server::tributary(4, "");
    let mut stream = ScriptedReplica::attach(&primary);
    primary.ok("SET first write");
    assert_eq!(stream.read_all(&mut primary), ["SELECT 0", "SET first write"]);
    (primary, stream)
}

#[test]
fn requests_travel_as_their_effects() {
    let (mut primary, mut stream) = primary_with_stream();
    for (requests, effects) in [
        ("GET a; DEL a b; SET a 1 XX; PERSIST a; EXPIRE a 5; GETDEL a; GETEX a EX 5; INCRBY a x", ""),
        ("SET a 1 NX; SET a 2 NX; SETNX a 3; MSETNX a 1 b 2", "SET a 1 NX"),
        ("GETSET a 4; SET b 5 NX GET; SET b 6 GET KEEPTTL", "SET a 4; SET b 5; SET b 6 KEEPTTL"),
        ("INCRBYFLOAT a 0.1", "SET a 4.1 KEEPTTL"),
        ("EXPIREAT a 9999999999 NX; GETEX a PERSIST", "PEXPIREAT a 9999999999000; PERSIST a"),
        ("SET a 1 EXAT 9999999999; GETDEL a", "SET a 1 PXAT 9999999999000; DEL a"),
        ("MSET c 1 d 2 e 3 f 4 g 5; DEL c d e f x", "MSET c 1 d 2 e 3 f 4 g 5; DEL c d e f x"),
        ("SELECT 7; GET a; SELECT 3; INCR a; FLUSHALL", "SELECT 3; INCR a; FLUSHALL"),
    ] {
        primary.call(requests);
        assert_eq!(stream.read_all(&mut primary).join("; "), effects, "for {requests}");
    }
    primary.client.send(b"set \"in\\tline\" 'x y'\r\n");
    assert_eq!(primary.client.read(), "OK");
    assert_eq!(stream.next_args(), [&b"set"[..], b"in\tline", b"x y"]);
}

#[test]
fn relative_times_travel_as_absolute_ones() {
    let (mut primary, mut stream) = primary_with_stream();
    for request in
        ["SET k v EX 500", "SETEX k 500 v", "PSETEX k 500000 v", "EXPIRE k 500", "PEXPIRE k 500000", "GETEX k EX 500"]
    {
        let before = unix_millis();
        let deadline = primary.call(&format!("{request}; PEXPIRETIME k")).number();
        assert!((before..=unix_millis()).contains(&(deadline - 500_000)), "{request}");
        let effect = stream.next();
        assert!([format!("SET k v PXAT {deadline}"), format!("PEXPIREAT k {deadline}")].contains(&effect), "{effect}");
    }
}

#[test]
fn a_write_that_meets_an_expired_key_is_preceded_by_its_del() {
    let (mut primary, mut stream) = primary_with_stream();
    // Active expiry rests for 100 ms after each round, so most of these keys are met before it comes.
    for (write, key_after) in
        [("INCR k", "1"), ("APPEND k x", "x"), ("MSETNX j 1 k 2", "2"), ("RENAMENX first k", "write")].repeat(10)
    {
        let deadline = primary.call("DEL j; SET first write; SET k 41 PX 1; PEXPIRETIME k").number();
        wait_for("the deadline", || unix_millis() > deadline);
        assert_eq!(primary.call(&format!("{write}; GET k")), key_after);
        assert!(stream.read_all(&mut primary).ends_with(&["DEL k".into(), write.into()]));
    }
    assert_eq!(primary.number("expired_keys"), 40);
}

#[test]
fn untouched_keys_expire_and_are_sent_as_del() {
    let (mut primary, mut stream) = primary_with_stream();
    primary.ok("SELECT 9; SET later v EX 9999; SET soon v PX 50");
    let effects = [(); 4].map(|()| stream.next());
    assert_eq!([&effects[0], &effects[3]], ["SELECT 9", "DEL soon"]);
    assert_eq!(primary.call("KEYS *"), "[later]");
}

#[test]
fn a_deadline_in_the_past_deletes_the_key_on_both_sides() {
    let (mut primary, mut stream) = primary_with_stream();
    let mut replicas = [Server::stock(Peer::Redis62, ""), Server::tributary(2, "")];
    replicas.iter_mut().for_each(|replica| replica.follow(primary.port));
    for request in ["EXPIRE k -1", "PEXPIRE k 0", "EXPIREAT k 1", "PEXPIREAT k -5", "SET k w PXAT 1", "GETEX k EXAT 1"]
    {
        assert_eq!(primary.call(&format!("SET k v; {request}; DBSIZE")), "1");
        assert!(stream.read_all(&mut primary).ends_with(&["SET k v".into(), "DEL k".into()]), "{request}");
        for replica in &mut replicas {
            replica.catch_up(&mut primary);
            assert_eq!(replica.call("DBSIZE"), "1");
        }
    }
}

#[test]
fn a_replica_hides_an_expired_key_and_leaves_its_deletion_to_the_primary() {
    let mut replica = Server::tributary(3, "");
    let mut link = ScriptedPrimary::followed_by(&mut replica).full_sync(&rdb(Peer::Redis70, "PING"));
    link.send(&words("SET old 41 PXAT 1000; INCR old; SET gone v; PEXPIREAT gone 1000"));
    wait_for("the keys", || replica.info("db0").starts_with("keys=2,expires=2"));
    let hidden =
        replica.client.pipeline(&["GET old", "EXISTS old gone", "TTL old", "KEYS *", "SCAN 0", "TYPE old", "DBSIZE"]);
    assert_eq!(hidden, ["nil", "0", "-2", "[]", "[0 []]", "none", "2"]);
    // By the primary's clock the key is still alive.
    link.send(&words("PERSIST old"));
    wait_for("the key to return", || replica.call("GET old") == "42");
    assert_eq!((replica.number("expired_keys"), replica.call("DBSIZE").number()), (0, 2));
    replica.ok("REPLICAOF NO ONE");
    wait_for("the promoted replica to expire it", || replica.call("DBSIZE") == "1");
}
