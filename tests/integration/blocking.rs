//! Clients that wait for a key.

use crate::support::*;
use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

#[test]
fn clients_are_served_in_the_order_they_came_whatever_their_other_keys() {
    let mut server = Server::tributary(5, "");
    let requests =
        ["BLPOP q 0", "BLPOP a b c q 0", "BLMOVE q elsewhere LEFT LEFT 0", "BLMPOP 0 2 d q LEFT", "BLPOP q 0"];
    let mut clients = requests.map(|request| server.block(request));
    assert_eq!(server.client.pipeline(&["RPUSH q 1 2 3 4", "LLEN q", "RPUSH q 5 6", "LPOP q"]), ["4", "0", "2", "6"]);
    assert_eq!(clients.each_mut().map(Client::read), ["[q 1]", "[q 2]", "3", "[q [4]]", "[q 5]"]);
    assert_eq!([server.number("blocked_clients"), server.number("total_blocking_keys")], [0, 0]);
}

#[test]
fn requests_behind_a_blocked_one_wait_for_it() {
    let mut server = Server::tributary(3, "");
    let mut client = server.block("INCR n; BLPOP q 0; INCR n; BRPOP q 0.001; PING");
    assert_eq!((client.read().number(), server.call("GET n").number()), (1, 1));
    server.call("RPUSH q x");
    assert_eq!([(); 4].map(|()| client.read()), ["[q x]", "2", "nil", "PONG"]);
}

#[test]
fn a_client_that_has_gone_takes_nothing() {
    let mut server = Server::tributary(4, "");
    drop(["BLPOP a b q 0", "BLPOP q 0; PING"].map(|request| server.block(request)));
    wait_for("both to go", || server.number("blocked_clients") == 0);
    let _killed = server.block("BZPOPMIN z 0");
    server.call("CLIENT KILL TYPE normal");
    assert_eq!(server.call("RPUSH q x; ZADD z 1 m; EXISTS q z"), "2");
    wait_for("their places to go", || server.number("total_blocking_keys") == 0);
}

#[test]
fn a_wait_can_be_ended_from_outside() {
    let mut server = Server::tributary(3, "");
    for (reason, reply) in [("TIMEOUT", "nil"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")] {
        let mut client = server.block("CLIENT ID; BLPOP a b 0");
        let unblock = format!("CLIENT UNBLOCK {} {reason}", client.read());
        assert_eq!(server.client.pipeline(&[&unblock, &unblock]), ["1", "0"]);
        assert_eq!(client.read(), reply);
    }
    server.ok("XGROUP CREATE s g $ MKSTREAM");
    let mut reader = server.block("XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
    server.ok("FLUSHALL");
    assert!(reader.read().to_string().starts_with("-NOGROUP"));
    let mut client = server.block("BLPOP q 0");
    server.start_following(1);
    assert!(matches!(&client.read_to_end()[..], [error] if error.to_string().contains("(master -> replica?)")));
}

#[test]
fn keys_that_arrive_in_other_ways_serve_too() {
    let mut server = Server::tributary(5, "");
    for arrival in [
        "RPUSH a x; RENAME a q",
        "RPUSH a x; SORT a ALPHA STORE q",
        "SELECT 1; RPUSH q x; SELECT 0; SWAPDB 0 1",
        "SELECT 1; RPUSH q x; MOVE q 0",
    ] {
        server.ok("SELECT 0; FLUSHALL");
        let mut client = server.block("BLPOP other q 0");
        server.call(&format!("SET q string; DEL q; {arrival}"));
        assert_eq!(client.read(), "[q x]", "after {arrival}");
    }
}

#[test]
fn a_reader_of_a_replica_gets_a_whole_transaction_s_entries() {
    let (mut primary, mut replica) = (Server::stock(Peer::Redis70, ""), Server::tributary(4, ""));
    replica.follow(primary.port);
    let mut readers =
        ["XREAD BLOCK 0 STREAMS s $", "XREAD BLOCK 0 STREAMS a b c s $ $ $ $"].map(|request| replica.block(request));
    primary.call("MULTI; XADD s 1 f v; XADD s 2 f w; EXEC");
    assert_eq!(readers.each_mut().map(Client::read), ["[[s [[1-0 [f v]] [2-0 [f w]]]]]"; 2]);
}

#[test]
fn under_timeouts_and_contention_each_element_is_taken_once() {
    let (mut primary, mut replica) = (Server::tributary(5, ""), Server::tributary(2, ""));
    replica.follow(primary.port);
    let taken = Arc::new(Mutex::new(BTreeSet::new()));
    let shared = Arc::clone(&taken);
    let consumers = Background::start(&primary, 4, move |client, _, _| {
        let [one, other] = [(); 2].map(|()| fastrand::u8(..6));
        client.call(&format!("BLMOVE q{one} q{other} LEFT RIGHT 0.001"));
        if let Value::Aggregate(_, popped) = client.call(&format!("BLPOP q{one} q{other} 0.001")) {
            assert!(shared.lock().unwrap().insert(popped[1].text()), "taken twice");
        }
    });
    let producers = Background::start(&primary, 2, |client, number, round| {
        _ = client.call(&format!("RPUSH q{} {number}:{round}", round % 6))
    });
    producers.run_for(1500);
    let pushed: u64 = producers.stop().iter().sum();
    wait_for("every element", || taken.lock().unwrap().len() as u64 == pushed);
    consumers.stop();
    replica.assert_equal_to(&mut primary);
    assert_eq!(primary.call("DBSIZE"), "0");
}

#[test]
fn waiters_that_share_a_key_and_need_different_shards_are_all_served() {
    let (mut primary, mut replica) = (Server::tributary(8, ""), Server::tributary(8, ""));
    replica.follow(primary.port);
    for n in 0..8 {
        let first = replica.block(&format!("XREAD BLOCK 0 STREAMS k{n} a{n} 99 $"));
        let mut second = replica.block(&format!("XREAD BLOCK 0 STREAMS k{n} b{n} $ $"));
        primary.call(&format!("MULTI; XADD k{n} 1 f v; EXEC; XDEL k{n} 1"));
        assert_eq!(second.read().to_string(), format!("[[k{n} [[1-0 [f v]]]]]"));
        drop(first);
        wait_for("the first to go", || replica.number("blocked_clients") == 0);
    }
}

#[test]
fn a_request_in_parts_wakes_its_waiters_as_it_ends() {
    let (mut primary, mut replica) = (Server::tributary(8, ""), Server::tributary(2, ""));
    replica.follow(primary.port);
    primary.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    let wait_on = |primary: &mut Server, keys: [&str; 2]| {
        keys.iter().for_each(|key| primary.ok(&format!("XGROUP CREATE {key} g $ MKSTREAM")));
        primary.block(&format!("XREADGROUP GROUP g c BLOCK 0 STREAMS {} > >", keys.join(" ")))
    };
    for (n, removal) in ["DEL other a0", "UNLINK a1", "FLUSHDB", "SWAPDB 0 1"].into_iter().enumerate() {
        let mut reader = wait_on(&mut primary, [&format!("a{n}"), &format!("b{n}")]);
        primary.call(&format!("{removal}; XGROUP CREATE a{n} g $ MKSTREAM; XGROUP CREATE b{n} g $ MKSTREAM"));
        assert!(reader.read().to_string().starts_with("-NOGROUP"), "after {removal}");
    }
    // Woken between the parts, it would find the second key expired, and its DEL would follow the MSET.
    let mut reader = wait_on(&mut primary, ["{t}2", "{t}1"]);
    let deadline = unix_millis() + 50;
    primary.call(&format!("PEXPIREAT {{t}}2 {deadline}"));
    wait_for("the deadline", || unix_millis() > deadline);
    primary.ok("MSET {t}1 v {t}2 v");
    assert!(reader.read().is_error());
    replica.assert_equal_to(&mut primary);
}
