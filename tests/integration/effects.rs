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

#[test]
fn what_is_random_approximate_or_inexact_travels_as_its_outcome() {
    let (mut primary, mut stream) = primary_with_stream();
    primary.ok("CONFIG SET stream-node-max-entries 2");
    for (setup, request, effect) in [
        ("SADD s a b c d", "SPOP s", "SREM s {}"),
        ("PING", "SPOP s 9", "DEL s"),
        ("PING", "XADD x * f v", "XADD x {} f v"),
        ("XADD y 1 f v; XADD y 2 f v; XADD y 3 f v", "XADD y MAXLEN ~ 1 4-* f v", "XADD y MAXLEN = 2 4-0 f v"),
        ("XADD y 5 f v", "XTRIM y MINID ~ 9 LIMIT 2", "XTRIM y MAXLEN = 1"),
        ("RPUSH l a b c", "LMPOP 2 none l RIGHT COUNT 9", "RPOP l 3"),
        ("ZADD z 1 a 2 b", "ZMPOP 2 none z MIN", "ZPOPMIN z 1"),
        ("HSET h f 0.1", "HINCRBYFLOAT h f 0.2", "HSET h f 0.3"),
        ("PING", "ZINCRBY z 0.5 b", "ZADD z 2.5 b"),
        ("PING", "GEOADD g 1 1 a", "ZADD g 3377822707026402 a"),
        ("RPUSH l a", "BLMOVE l m LEFT RIGHT 0", "LMOVE l m LEFT RIGHT"),
        ("SET k v", "SET k w IFEQ v", "SET k w"),
        ("PING", "HEXPIREAT h 9000000000 NX FIELDS 2 f none", "HPEXPIREAT h 9000000000000 FIELDS 1 f"),
        ("PING", "HINCRBYFLOAT h f 1", "MULTI; HSET h f 1.3; HPEXPIREAT h 9000000000000 FIELDS 1 f; EXEC"),
        ("PING", "HEXPIRE h 0 FIELDS 1 f", "HDEL h f"),
        ("MSET a c b a", "BITOP ANDOR bits a b k", "SET bits c"),
        ("PING", "ZADD z CH 0x10 0x10", "ZADD z CH 16 0x10"),
        ("RPUSH l 2 1", "SORT l STORE m", "MULTI; DEL m; RPUSH m 1 2; EXEC"),
        ("PING", "XADD x IDMP p r * f v", "XADD x {} f v; XIDMPRECORD x p r {}"),
        ("PING", "XSETID y 9 ENTRIESADDED 7", "XSETID y 9-0; XSETID y 9-0 ENTRIESADDED 7 MAXDELETEDID 0-0"),
        (
            "XADD y 10 f v; XADD y 11 f v; XGROUP CREATE y g 0; XREADGROUP GROUP g c STREAMS y >; XACK y g 5 11",
            "XTRIM y MAXLEN 0 ACKED",
            "MULTI; XTRIM y MAXLEN = 2; XDEL y 11-0; EXEC",
        ),
        ("PING", "XTRIM y MAXLEN 0 DELREF", "MULTI; XTRIM y MAXLEN = 0; XACK y g 10-0; EXEC"),
    ] {
        primary.call(setup);
        stream.read_all(&mut primary);
        let reply = primary.call(request).to_string();
        assert_eq!(stream.read_all(&mut primary).join("; "), effect.replace("{}", &reply), "for {request}");
    }
}

#[test]
fn a_served_pop_follows_the_write_or_the_transaction_that_served_it() {
    let (mut primary, mut stream) = primary_with_stream();
    let _waiting = ["BRPOPLPUSH a b 0", "BLPOP c d b 0", "BZPOPMAX y z 0"].map(|request| primary.block(request));
    primary.call("MULTI; RPUSH a 1; SET k v; EXEC; ZADD z 1 m; SET k w");
    let expected = "MULTI; RPUSH a 1; SET k v; EXEC; RPOPLPUSH a b; LPOP b; ZADD z 1 m; ZPOPMAX z; SET k w";
    // A pop that only another pop set off may need a ticket of its own.
    let (mut effects, mut expected) = (stream.read_all(&mut primary), expected.split("; ").collect::<Vec<_>>());
    assert!(effects.iter().position(|effect| effect == "LPOP b") > Some(4));
    effects.retain(|effect| effect != "LPOP b");
    expected.retain(|effect| *effect != "LPOP b");
    assert_eq!(effects, expected);
}

#[test]
fn a_past_deadline_in_any_command_deletes_on_both_sides() {
    let (mut primary, mut replicas) =
        (Server::tributary(4, ""), [Peer::Redis86, Peer::Valkey91].map(|peer| Server::stock(peer, "")));
    replicas.iter_mut().for_each(|replica| replica.follow(primary.port));
    let payload = primary.call("SET k v; DUMP k");
    assert_eq!(primary.client.call_args(&[b"RESTORE", &b"k"[..], b"1", payload.bytes(), b"ABSTTL", b"REPLACE"]), "OK");
    primary.call("MSET a 1 b 2; MSETEX 2 a 3 b 4 PXAT 1; RPUSH l v; MULTI; EXPIRE l -1; EXEC");
    primary.call(
        "HSET h f v g w i x; HPEXPIREAT h 1 FIELDS 1 f; HGETEX h EXAT 1 FIELDS 1 g; HSETEX h PXAT 1 FIELDS 2 i y j z",
    );
    for replica in &mut replicas {
        replica.catch_up(&mut primary);
        assert_eq!([replica.call("DBSIZE"), primary.call("DBSIZE")], ["0", "0"]);
    }
}

#[test]
fn a_replica_that_lags_across_a_field_s_expiry_ends_equal() {
    let (mut primary, mut replicas) = (
        Server::tributary(4, ""),
        [Server::stock(Peer::Redis86, ""), Server::stock(Peer::Valkey91, ""), Server::tributary(2, "")],
    );
    let proxy = Proxy::to(primary.port);
    replicas.iter_mut().for_each(|replica| replica.follow(proxy.port));
    proxy.hold();
    // One transaction runs at one instant, so each write finds its field alive.
    primary.call(
        "MULTI; HSETEX h PX 50 FIELDS 6 a 1 b 1 c 1 d 1 e 1 f 1; HINCRBY h a 1; HINCRBYFLOAT h b 0.5; \
         HSETEX h KEEPTTL FIELDS 1 c 7; HPERSIST h FIELDS 2 a b; HEXPIRE h 9999 GT FIELDS 1 c; HGETEX h PERSIST FIELDS 1 d; EXEC",
    );
    wait_for("two fields to expire", || primary.number("expired_subkeys") == 2);
    assert_eq!(primary.call("HINCRBY h e 5; HMGET h a b c d e f"), "[2 1.5 7 1 5 nil]");
    proxy.release();
    replicas.iter_mut().for_each(|replica| replica.assert_holds_all_of(&mut primary));
}

#[test]
fn a_replica_hides_an_expired_field_and_leaves_its_deletion_to_the_primary() {
    for flags in ["", "--hash-max-listpack-entries 0"] {
        let mut replica = Server::tributary(3, flags);
        let mut link = ScriptedPrimary::followed_by(&mut replica).full_sync(&rdb(Peer::Redis70, "PING"));
        link.send(&words("HSET h old 41 new 1; HPEXPIREAT h 1000 FIELDS 1 old; HINCRBY h old 1; SET done 1"));
        wait_for("the writes", || replica.call("GET done") == "1");
        let hidden =
            replica.client.pipeline(&["HGETALL h", "HLEN h", "HGET h old", "HRANDFIELD h -2", "HTTL h FIELDS 1 old"]);
        assert_eq!(hidden, ["[new 1]", "1", "nil", "[new new]", "[-2]"]);
        link.send(&words("HPERSIST h FIELDS 1 old"));
        wait_for("the field to return", || replica.call("HGET h old") == "42");
    }
}

#[test]
fn groups_are_equal_on_replicas_however_they_were_read_or_claimed() {
    let mut primary = Server::tributary(4, "");
    let mut replicas = [Peer::Redis62, Peer::Redis70, Peer::Redis86, Peer::Valkey91]
        .map(|peer| Server::stock(peer, ""))
        .into_iter()
        .collect::<Vec<_>>();
    replicas.push(Server::tributary(2, ""));
    replicas.iter_mut().for_each(|replica| replica.follow(primary.port));
    primary.ok("XGROUP CREATE s g 0 MKSTREAM");
    let _waiting = primary.block("XREADGROUP GROUP g waiting BLOCK 0 STREAMS s >");
    (1..=9).for_each(|id| _ = primary.call(&format!("XADD s {id} f v")));
    for step in [
        "XREADGROUP GROUP g a COUNT 3 STREAMS s >",
        "XREADGROUP GROUP g b COUNT 1 NOACK STREAMS s >",
        "XREADGROUP GROUP g a STREAMS s 0",
        "XREADGROUP GROUP g empty-handed STREAMS s 0",
        "XCLAIM s g c 0 2",
        "XCLAIM s g too-soon 9999999 3",
        "XCLAIM s g d 0 3 8 FORCE JUSTID IDLE 500 LASTID 6",
        "XCLAIM s g d 0 99 LASTID 7",
        "XDEL s 4; XAUTOCLAIM s g e 0 0",
        "XREADGROUP GROUP g f STREAMS s >",
    ] {
        assert!(!primary.call(step).is_error());
        replicas.iter_mut().for_each(|replica| replica.assert_holds_all_of(&mut primary));
    }
}
