//! Bytes on a client's connection, good and bad.

use crate::support::*;
use std::collections::BTreeSet;
use std::io::Write;
use std::net::Shutdown;

/// Sends `bytes`, closes the sending half, and returns every reply.
fn exchange(server: &Server, bytes: &[u8]) -> Vec<Value> {
    let mut client = server.connect();
    client.send(bytes);
    let _ = client.stream.get_ref().shutdown(Shutdown::Write);
    client.read_to_end()
}

#[test]
fn odd_and_malformed_requests_are_treated_as_redis_treats_them() {
    let (mut ours, theirs) = (Server::tributary(2, ""), Server::stock(Peer::Redis70, ""));
    let endless = |start: &str| format!("{start}{}", "1".repeat(65_537 - start.len() + start.rfind('$').unwrap_or(0)));
    let (long_inline, long_count, long_length) = (endless(""), endless("*"), endless("*1\r\n$"));
    for request in [
        "PING\r\n\r\n\nECHO  a \nSET \"k\\x41\\n\" 'it\\'s'\r\nGET \"kA\\n\"\r\n",
        "*0\r\n*-1\r\n*1\r\n$4\r\nPING\r\n",
        "*2\r\n$4\r\nECHO\r\n$2\r\nabXYPING\r\n",
        "QUIT\r\nPING\r\n",
        "PING\r\n*x\r\nPING\r\n",
        "*3000000000\r\n",
        "*+1\r\n",
        "*1\r\nPING\r\n",
        "*1\r\n\r\n",
        "*1\r\n$-1\r\n",
        "*1\r\n$04\r\nPING\r\n",
        "*1\r\n$536870913\r\n",
        "ECHO \"open\r\n",
        "ECHO \"a\"b\r\n",
        "POST / HTTP/1.1\r\nSET smuggled 1\r\n",
        &long_inline,
        &long_count,
        &long_length,
    ] {
        assert_eq!(
            exchange(&ours, request.as_bytes()),
            exchange(&theirs, request.as_bytes()),
            "for {:?}",
            &request[..request.len().min(60)]
        );
    }
    assert_eq!(ours.call("EXISTS smuggled"), "0", "the bystander's connection lives on");
}

#[test]
fn a_protocol_error_closes_the_connection_after_the_replies_before_it() {
    let server = Server::tributary(3, "");
    let mut client = server.connect();
    client.send(&[&words("INCR a; INCR b")[..], b"*1\r\n:1\r\n", &words("INCR a")].concat());
    assert_eq!(client.read_to_end(), ["1", "1", "-ERR Protocol error: expected '$', got ':'"]);
}

#[test]
fn a_declared_length_reserves_no_memory() {
    let mut server = Server::tributary(2, "");
    let before = server.memory_bytes("VmSize:");
    let mut clients: Vec<_> = (0..40).map(|_| server.connect()).collect();
    for client in &mut clients {
        client.send(b"*2000000000\r\n$3\r\nSET\r\n$536870912\r\nonly this");
    }
    wait_for("the requests to be read", || server.call("CLIENT LIST").text().matches("qbuf=43 ").count() == 40);
    assert!(server.memory_bytes("VmSize:") < before + (2 << 30), "20 GiB were declared");
}

#[test]
fn a_client_without_the_password_can_send_only_small_requests() {
    let server = Server::tributary(2, "--requirepass secret");
    assert_eq!(exchange(&server, b"*11\r\n"), ["-ERR Protocol error: unauthenticated multibulk length"]);
    assert_eq!(exchange(&server, b"*1\r\n$16385\r\n"), ["-ERR Protocol error: unauthenticated bulk length"]);
    assert_eq!(exchange(&server, &words("AUTH secret; DEL 1 2 3 4 5 6 7 8 9 10 11")), ["OK", "0"]);
}

#[test]
fn a_long_pipeline_that_is_read_only_afterwards_keeps_its_order() {
    let server = Server::tributary(5, "");
    let request = |n: usize| match n % 1000 {
        0 => "CONFIG SET timeout 0".into(),
        1..100 => format!("ECHO {n}"),
        _ => format!("INCRBY k{n} {n}"),
    };
    let replies = exchange(&server, &(0..300_000).flat_map(|n| words(&request(n))).collect::<Vec<_>>());
    assert_eq!(replies.len(), 300_000);
    assert!((0..).zip(replies).all(|(n, reply)| if n % 1000 == 0 { reply == "OK" } else { reply.number() == n }));
}

#[test]
fn large_values_survive_being_shared_and_then_edited() {
    let mut server = Server::tributary(3, "");
    let values = [2049, 20_000, 300_000, 9 << 20].map(random_bytes);
    for (n, value) in values.iter().enumerate() {
        let key = format!("k{n}");
        let requests = [
            encode(&[b"SET", key.as_bytes(), value]),
            words(&format!("GET {key}; SETRANGE {key} 0 ab; APPEND {key} z")),
        ];
        server.client.send(&requests.concat());
        let replies = [(); 4].map(|()| server.client.read());
        assert!(replies[1].bytes() == value, "a later write changed an earlier reply");
    }
    let edited = server.call("RENAME k3 moved; MGET k0 k1 k2 moved");
    assert!(edited.items().iter().zip(values).all(|(got, value)| got.bytes() == [b"ab", &value[2..], b"z"].concat()));
}

#[test]
fn scan_returns_every_key_while_others_come_and_go() {
    for shards in [1, 11] {
        let mut server = Server::tributary(shards, "");
        fill(&mut server, 0..3000);
        let (mut cursor, mut seen, mut calls) = ("0".to_owned(), BTreeSet::new(), 0);
        while calls == 0 || cursor != "0" {
            let page = server.call(&format!("SCAN {cursor} MATCH key:* COUNT 100 TYPE string"));
            assert!(page.items()[1].items().iter().all(|key| seen.insert(key.text())), "a key came twice");
            (cursor, calls) = (page.items()[0].text(), calls + 1);
            let verb = if calls < 20 { "MSET" } else { "DEL" };
            server.call(&(0..500).fold(verb.into(), |command, n| format!("{command} other:{}:{n} v", calls % 20)));
        }
        assert_eq!(seen.len(), 3000);
        assert!(calls >= 30);
    }
}

#[test]
fn buffer_limits_close_only_the_offender() {
    let mut server =
        Server::tributary(2, "--client-query-buffer-limit 1mb --client-output-buffer-limit normal 1mb 0 0");
    let mut talker = server.connect();
    let _ = talker.stream.get_mut().write_all(&encode(&[b"SET", &b"k"[..], &vec![0; 5 << 20]]));
    assert_eq!(talker.try_read(), None);
    server.call("SETRANGE k 500000 x");
    let mut hoarder = server.connect();
    hoarder.send(&words("GET k").repeat(200));
    wait_for("the limit", || server.log().contains("output buffer limits"));
    assert_eq!(server.number("connected_clients"), 1);
}

#[test]
fn replies_share_a_large_value_instead_of_copying_it() {
    let mut server = Server::tributary(2, "");
    server.call("SETRANGE k 8000000 x");
    let (before, mut hoarder) = (server.peak_resident_bytes(), server.connect());
    hoarder.send(&[words("GETRANGE k 0 3000000; MGET k k").repeat(100), words("SET done 1")].concat());
    wait_for("the replies to be made", || server.call("EXISTS done") == "1");
    assert!(server.peak_resident_bytes() - before < 50 << 20);
}

#[test]
fn more_connections_than_the_ring_has_entries_are_all_served() {
    let server = Server::tributary(2, "");
    let mut clients: Vec<_> = (0..700).map(|_| server.connect()).collect();
    for round in 1..=5 {
        clients.iter_mut().enumerate().for_each(|(n, client)| client.send(&words(&format!("INCR k{n}"))));
        assert!(clients.iter_mut().all(|client| client.read().number() == round));
    }
}
