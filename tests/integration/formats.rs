//! RDB versions and encodings, in snapshots and in DUMP payloads.

use crate::support::*;
use std::time::{Duration, Instant};

const PEERS: [Peer; 4] = [Peer::Redis62, Peer::Redis70, Peer::Redis86, Peer::Valkey91];
const LIBRARY: &str = "#!lua name=greetings\nredis.register_function{function_name='hello', callback=function() return 'hi' end, flags={'no-writes'}}";

/// Adds a version and a checksum that are right.
fn seal(body: &[u8], version: u16) -> Vec<u8> {
    let covered = [body, &version.to_le_bytes()].concat();
    [&covered[..], &crc_fast::checksum(crc_fast::CrcAlgorithm::Crc64Redis, &covered).to_le_bytes()].concat()
}

fn restore(server: &mut Server, key: &str, payload: &[u8]) -> Value {
    server.client.call_args(&[b"RESTORE", key.as_bytes(), b"0", payload, b"REPLACE"])
}

fn keys(server: &mut Server) -> Vec<String> {
    server.call("KEYS *").sorted().items().iter().map(Value::text).collect()
}

fn with_every_type(mut server: Server) -> Server {
    server.fill_with_every_type("k");
    // The older servers refuse these.
    server.call("HPEXPIREAT k:hash 9000000000000 FIELDS 1 a; HPEXPIREAT k:large-hash 9000000000001 FIELDS 2 1 2");
    server
}

#[test]
fn every_peer_s_snapshot_loads_and_its_payloads_go_both_ways() {
    for peer in PEERS {
        let (mut theirs, mut ours) =
            (with_every_type(Server::stock(peer, "--list-compress-depth 1")), Server::tributary(3, ""));
        ours.follow(theirs.port);
        ours.assert_holds_all_of(&mut theirs);
        let version = [(Peer::Redis62, "9"), (Peer::Valkey91, "80")]
            .iter()
            .find(|(it, _)| *it == peer)
            .map_or("auto", |(_, it)| it);
        let mut other = Server::tributary(2, &format!("--rdb-version {version}"));
        for key in keys(&mut theirs) {
            assert_eq!(restore(&mut other, &key, theirs.call(&format!("DUMP {key}")).bytes()), "OK");
            theirs.call(&format!("PERSIST {key}; COPY {key} before REPLACE"));
            assert_eq!(restore(&mut theirs, &key, other.call(&format!("DUMP {key}")).bytes()), "OK", "{peer:?} {key}");
            let digests = theirs.call(&format!("DEBUG DIGEST-VALUE before {key}"));
            assert_eq!(digests.items()[0], digests.items()[1], "{peer:?} {key}");
        }
        ours.assert_holds_all_of(&mut theirs);
    }
}

/// No server at hand writes these any more, so they are made here, and Redis says what they hold.
#[test]
fn retired_encodings_read_as_redis_reads_them() {
    let (mut theirs, mut ours) = (Server::stock(Peer::Redis86, ""), Server::tributary(1, ""));
    for (body, version) in [
        (&b"\x09\x10\x02\x01a\x01\x00x\x02bb\x02\x02yz..\xff"[..], 3),
        (b"\x0a\x1a\x1a\x00\x00\x00\x14\x00\x00\x00\x04\x00\x00\x01a\x03\xf3\x02\xf0\x00\x00\x80\x05\x03end\xff", 6),
        (b"\x03\x03\x01a\x031.5\x01b\xfe\x01c\xff", 6),
        (b"\x01\x02\xc1\x39\x30\x01x", 6),
        (b"\x12\x01\x01\x05plain", 10),
        (b"\x16\x02\x81\x00\x00\x08\x2f\x79\xcd\x90\x00\x01a\x01x\x00\x01b\x01y", 12),
    ] {
        let [ours, theirs] =
            [&mut ours, &mut theirs].map(|server| (restore(server, "k", &seal(body, version)), server.digest()));
        assert!(ours == theirs && ours.0 == "OK", "{ours:?} and {theirs:?} for type {}", body[0]);
    }
}

#[test]
fn a_damaged_payload_is_an_error_or_a_usable_value() {
    let (mut ours, mut random) = (Server::tributary(2, ""), fastrand::Rng::with_seed(1));
    let uses = "LRANGE k 0 -1; RPOP k; SPOP k; ZPOPMIN k; HGETALL k; HSET k a b; XINFO STREAM k FULL; XADD k MAXLEN 1 * f v; \
        XREADGROUP GROUP g one STREAMS k >; XAUTOCLAIM k g one 0 0; XGROUP DELCONSUMER k g one; DEBUG RELOAD";
    for peer in PEERS {
        let mut theirs = with_every_type(Server::stock(peer, "--rdbcompression no"));
        theirs.call(
            "XTRIM k:stream MAXLEN 3; DEL k:large-list k:large-set k:large-zset k:large-hash k:bits k:large-sketch",
        );
        for payload in keys(&mut theirs).iter().map(|key| theirs.call(&format!("DUMP {key}"))).collect::<Vec<_>>() {
            let (body, footer) = payload.bytes().split_at(payload.bytes().len() - 10);
            assert_eq!(
                restore(&mut ours, "k", &[&[payload.bytes()[0] ^ 1], &payload.bytes()[1..]].concat()),
                "-ERR DUMP payload version or checksum are wrong"
            );
            assert_eq!(
                restore(&mut ours, "k", &seal(&body[..body.len() - 1], footer[0].into())),
                "-ERR Bad data format"
            );
            for _ in 0..150 {
                let mut damaged = body.to_vec();
                damaged[random.usize(..body.len())] = [0, 0x7f, 0x80, 0x81, 0xff, random.u8(..)][random.usize(..6)];
                match restore(&mut ours, "k", &seal(&damaged, footer[0].into())) {
                    reply if reply == "OK" => ours.ok(uses),
                    reply => assert_eq!(reply, "-ERR Bad data format"),
                }
            }
        }
    }
    assert!(ours.peak_resident_bytes() < 200 << 20);
}

#[test]
fn a_snapshot_has_the_lowest_version_that_holds_the_data_for_its_reader() {
    let mut primary = Server::tributary(3, "");
    let greetings = [
        "capa eof",
        "capa eof capa rdb-channel-repl",
        "capa eof version 8.1.0",
        "capa eof version 9.1.0",
        "rdb-only 1",
    ];
    for (commands, magics) in [
        ("HSET h f v; XADD s 1 f v; ZADD z 1 m", "REDIS0009 REDIS0009 REDIS0009 REDIS0009 REDIS0009"),
        ("XGROUP CREATE s g 0", "REDIS0010 REDIS0011 REDIS0011 REDIS0011 REDIS0010"),
        ("HEXPIRE h 9999 FIELDS 1 f", "refused REDIS0012 refused VALKEY080 REDIS0012"),
        ("XADD s IDMP p r * f v", "refused REDIS0013 refused VALKEY080 REDIS0013"),
        ("CONFIG SET rdb-version 12", "REDIS0012 REDIS0012 REDIS0012 REDIS0012 REDIS0012"),
        ("CONFIG SET rdb-version 11", "refused refused refused refused refused"),
        ("HPERSIST h FIELDS 1 f", "REDIS0011 REDIS0011 REDIS0011 REDIS0011 REDIS0011"),
    ] {
        primary.call(commands);
        let found = greetings.map(|greeting| {
            let mut link = primary.connect();
            match link.call(&format!("REPLCONF {greeting}; PSYNC ? -1")).is_error() {
                true => "refused".into(),
                false => String::from_utf8_lossy(&ScriptedReplica::read_rdb(&mut link)[..9]).into_owned(),
            }
        });
        assert_eq!(found.join(" "), magics, "after {commands}");
    }
}

#[test]
fn a_replica_that_cannot_hold_the_data_is_told_which_key_and_keeps_its_own() {
    let (mut primary, mut replica) = (Server::tributary(3, ""), Server::stock(Peer::Redis70, ""));
    primary.call("HSET session:1 f v; HEXPIRE session:1 9999 FIELDS 1 f");
    replica.ok("SET own data");
    replica.start_following(primary.port);
    let cause = "key \"session:1\" has hash field TTLs, which RDB version 10 cannot hold";
    wait_for("both logs to name the key", || primary.log().contains(cause) && replica.log().contains(cause));
    assert_eq!(replica.call("GET own"), "data");
    for least_millis in [0, 500, 1000] {
        let (mut link, asked_at) = (primary.connect(), Instant::now());
        assert!(link.call("REPLCONF listening-port 1 capa eof; PSYNC ? -1").to_string().contains("session:1"));
        assert!(asked_at.elapsed() >= Duration::from_millis(least_millis));
    }
    primary.call("HPERSIST session:1 FIELDS 1 f");
    replica.assert_equal_to(&mut primary);
}

#[test]
fn redis_6_is_found_out_and_gets_streams_without_their_counters() {
    let (mut primary, mut replica) = (Server::tributary(3, ""), Server::stock(Peer::Redis62, ""));
    primary.fill_with_every_type("k");
    replica.follow(primary.port);
    replica.assert_holds_all_of(&mut primary);
    assert!(primary.log().contains("gets RDB version 9, without the streams' counters"));
}

#[test]
fn function_libraries_pass_through_to_a_sub_replica() {
    let (mut top, mut middle, mut leaf) =
        (Server::stock(Peer::Redis86, ""), Server::tributary(3, ""), Server::stock(Peer::Redis70, ""));
    top.client.call_args(&["FUNCTION", "LOAD", LIBRARY]);
    middle.follow(top.port);
    let payload = top.call("FUNCTION DUMP");
    for (step, is_there) in [
        ("PING", true),
        ("FUNCTION DELETE greetings", false),
        ("RESTORE", true),
        ("FUNCTION FLUSH", false),
        ("LOAD", true),
    ] {
        match step {
            "RESTORE" => top.client.call_args(&[b"FUNCTION", &b"RESTORE"[..], payload.bytes()]),
            "LOAD" => top.client.call_args(&["FUNCTION", "LOAD", "REPLACE", LIBRARY]),
            step => top.call(step),
        };
        middle.catch_up(&mut top);
        // By a snapshot, each time.
        leaf.follow(middle.port);
        assert_eq!(leaf.call("FCALL_RO hello 0") == "hi", is_there, "after {step}");
        leaf.ok("REPLICAOF NO ONE");
    }
    middle.ok("REPLICAOF NO ONE");
    assert!(middle.call("FUNCTION LIST").to_string().contains("greetings"));
}

#[test]
fn a_client_s_library_is_taken_only_if_redis_would_load_it() {
    let (mut ours, mut theirs, mut replica) =
        (Server::tributary(2, ""), Server::stock(Peer::Redis70, ""), Server::stock(Peer::Redis70, ""));
    replica.follow(ours.port);
    let bodies = [
        "redis.register_function('f', function() end)",
        "redis.register_function('hello', function() end)",
        "redis.register_function{function_name='g', callback=function() end, flags={'bad'}}",
        "redis.register_function('a b', function() end)",
        "redis.register_function('h')",
        "local x = ",
        "return 1",
        "x = 1 redis.register_function('i', function() end)",
        "os.exit() redis.register_function('j', function() end)",
        "while true do end",
    ];
    let sources = bodies.iter().enumerate().map(|(index, body)| format!("#!lua name=l{index}\n{body}"));
    for source in [LIBRARY, LIBRARY, "#!js name=x\n", "no header"].map(String::from).into_iter().chain(sources) {
        let [ours, theirs] =
            [&mut ours, &mut theirs].map(|server| server.client.call_args(&["FUNCTION", "LOAD", &source]));
        assert!(ours == theirs || (ours.is_error() && theirs.is_error()), "{ours} and {theirs} for {source}");
    }
    replica.catch_up(&mut ours);
    assert_eq!(ours.call("FUNCTION LIST").sorted(), replica.call("FUNCTION LIST").sorted());
}

#[test]
fn how_keys_have_been_used_travels_with_them() {
    for (policy, option, amount) in [("allkeys-lru", "IDLETIME", "5000"), ("allkeys-lfu", "FREQ", "77")] {
        let flags = format!("--maxmemory-policy {policy} --lfu-decay-time 0");
        let (mut top, mut middle, mut leaf) =
            (Server::stock(Peer::Redis70, &flags), Server::tributary(2, &flags), Server::stock(Peer::Valkey91, &flags));
        let payload = top.call("RPUSH sample v; DUMP sample");
        top.client.call_args(&[b"RESTORE", &b"k"[..], b"0", payload.bytes(), option.as_bytes(), amount.as_bytes()]);
        middle.follow(top.port);
        leaf.follow(middle.port);
        let drift = leaf.call(&format!("OBJECT {option} k")).number() - amount.parse::<i64>().unwrap();
        assert!(if option == "FREQ" { drift == 0 } else { drift.abs() < 600 }, "{drift}");
    }
}

#[test]
fn a_stream_value_of_any_length_passes_between_redis_and_valkey() {
    for peers in [[Peer::Redis86, Peer::Valkey91], [Peer::Valkey91, Peer::Redis70]] {
        let flags = "--repl-diskless-sync-delay 1";
        let (mut top, mut middle) = (Server::stock(peers[0], ""), Server::tributary(2, flags));
        // Their listpacks differ where an entry's length just fills a number of bytes.
        for len in [7, 14, 21].into_iter().flat_map(|bits| (1 << bits) - 8..(1 << bits) - 1) {
            top.client.call_args(&[b"XADD", &b"s"[..], b"*", b"f", &random_bytes(len), b"g", b"after"]);
        }
        middle.follow(top.port);
        let mut leaves = peers.map(|peer| Server::stock(peer, ""));
        leaves.iter_mut().for_each(|leaf| leaf.start_following(middle.port));
        for leaf in &mut leaves {
            leaf.assert_equal_to(&mut top);
            assert!(leaf.call("XREVRANGE s + -") == top.call("XREVRANGE s + -"));
        }
    }
}

#[test]
fn a_restored_value_reaches_every_replica_whatever_its_payload_s_version() {
    let (mut source, mut primary) = (Server::stock(Peer::Redis86, ""), Server::tributary(3, ""));
    let mut replicas = PEERS.map(|peer| Server::stock(peer, ""));
    replicas.iter_mut().for_each(|replica| replica.follow(primary.port));
    source.fill_with_every_type("k");
    let id = source.call("XADD k:stream IDMP p r * f v");
    for key in keys(&mut source) {
        assert_eq!(restore(&mut primary, &key, source.call(&format!("DUMP {key}")).bytes()), "OK");
    }
    replicas.iter_mut().for_each(|replica| replica.assert_holds_all_of(&mut primary));
    assert_eq!(replicas[2].call("REPLICAOF NO ONE; XADD k:stream IDMP p r * f v"), id);
    assert_eq!(primary.number("sync_full"), 4);
}

#[test]
fn a_replica_without_field_deadlines_is_not_left_to_pass_over_one() {
    let (mut primary, mut replica) = (Server::tributary(3, ""), Server::stock(Peer::Redis70, ""));
    replica.follow(primary.port);
    primary.call("HSET h f v; HEXPIRE h 9999 FIELDS 1 f");
    wait_for("the refusal", || replica.log().contains("key \"h\" has hash field TTLs"));
    assert!(primary.log().contains("it does not know the primary's 'hpexpireat'"));
    assert!(replica.info("master_link_status") == "down" && !replica.log().contains("CRITICAL"));
    primary.call("HPERSIST h FIELDS 1 f");
    replica.assert_equal_to(&mut primary);
}
