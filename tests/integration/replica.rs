//! Tributary as a replica, of a primary that the test plays.

use crate::support::*;
use std::time::{Duration, Instant};

const ID: &str = ScriptedPrimary::ID;
const MARK: &str = "0123456789012345678901234567890123456789";

fn sample_rdb() -> Vec<u8> {
    rdb(Peer::Redis70, &format!("MSET a 1 b -40000 c {}; SELECT 4; SET d text EX 9999", "abc".repeat(100)))
}

#[test]
fn the_handshake_is_ping_auth_replconf_psync() {
    let mut replica = Server::tributary(2, "--masteruser copier --masterauth secret");
    let (_, requests) = ScriptedPrimary::followed_by(&mut replica).accept();
    let port = format!("[REPLCONF listening-port {}]", replica.port);
    assert_eq!(
        requests,
        [
            "[PING]",
            "[AUTH copier secret]",
            &port,
            "[REPLCONF capa eof capa psync2 capa tributary]",
            "[REPLCONF version 9.0.0]",
            "[PSYNC ? -1]"
        ]
    );
}

#[test]
fn newlines_are_skipped_and_an_end_mark_is_found_across_reads() {
    let mut replica = Server::tributary(3, "");
    let (mut link, _) = ScriptedPrimary::followed_by(&mut replica).accept();
    let opening = format!("\n\n+FULLRESYNC {ID} 500\r\n\n\n\n$EOF:{MARK}\r\n");
    for byte in [opening.as_bytes(), &sample_rdb(), MARK.as_bytes()].concat() {
        // Seeing each byte counted makes each a read of its own.
        let received = replica.number("total_net_repl_input_bytes");
        link.send(&[byte]);
        wait_for("the byte to be read", || replica.number("total_net_repl_input_bytes") != received);
    }
    assert_eq!(link.read(), "[REPLCONF ACK 500]");
    link.send(&words("INCR a"));
    replica.wait_for_info("slave_repl_offset", &(500 + words("INCR a").len()).to_string());
    assert_eq!(replica.call("MGET a b"), "[2 -40000]");
}

#[test]
fn it_acknowledges_each_second_and_when_asked() {
    let mut replica = Server::tributary(3, "");
    let mut link = ScriptedPrimary::followed_by(&mut replica).full_sync(&sample_rdb());
    assert_eq!([link.read(), link.read()], ["[REPLCONF ACK 0]"; 2]);
    // More in a row than the once-a-second ones could account for within the test's patience.
    let (asking, start) = (words("INCR n; REPLCONF GETACK *"), Instant::now());
    for round in 1..=300 {
        link.send(&asking);
        while link.read().items()[2].number() < round * asking.len() as i64 {}
        assert_eq!(replica.call("GET n").number(), round, "an ACK came before its write");
        assert!(start.elapsed() < PATIENCE);
    }
}

#[test]
fn a_link_cut_at_any_byte_resumes_on_a_command_or_transaction_boundary() {
    let mut replica = Server::tributary(3, "");
    let primary = ScriptedPrimary::followed_by(&mut replica);
    let mut link = primary.full_sync(&sample_rdb());
    let (single, transaction) = (words("INCR x"), words("MULTI; INCR y; SELECT 1; INCR z; SELECT 0; EXEC"));
    let round = [&single[..], &transaction].concat();
    for cut in 0..round.len() {
        link.send(&round[..cut]);
        link.stream.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        let applied = if cut >= single.len() { single.len() } else { 0 };
        let (resumed, requests) = primary.accept();
        assert_eq!(*requests.last().unwrap(), &format!("[PSYNC {ID} {}]", cut * round.len() + applied + 1)[..]);
        assert_eq!(replica.call("GET y").number(), cut as i64, "half a transaction was applied");
        link = resumed;
        link.send(&[b"+CONTINUE\r\n", &round[applied..]].concat());
    }
    wait_for("the last round", || replica.call("GET y").number() == round.len() as i64);
    assert_eq!([replica.call("GET x").number(), replica.call("SELECT 1; GET z").number()], [round.len() as i64; 2]);
}

#[test]
fn a_bad_snapshot_fails_the_sync_and_under_swapdb_the_old_data_stays() {
    let good = sample_rdb();
    let with_length = |rdb: &[u8]| [format!("${}\r\n", rdb.len()).as_bytes(), rdb].concat();
    let unchecked = |items: &[u8]| with_length(&[b"REDIS0009", items, b"\xff", &[0; 8]].concat());
    let mut flipped = good.clone();
    flipped[good.windows(4).position(|bytes| bytes == b"text").unwrap()] ^= 1;
    for (transfer, cause) in [
        (with_length(&good)[..good.len() / 2].to_vec(), "cut short"),
        (with_length(&good[..good.len() - 3]), "cut short"),
        (
            [format!("$EOF:{MARK}\r\n").as_bytes(), b"REDIS0009\x00\x01k\x41\x00", MARK.as_bytes()].concat(),
            "ends inside the RDB",
        ),
        (with_length(&flipped), "checksum"),
        (with_length(&[&good[..], b"more"].concat()), "bytes follow its end"),
        (with_length(b"not an RDB at all"), "does not begin as an RDB"),
        (unchecked(b"\x00\x01k\xc3\x02\x30\xe0\x00"), "compressed string"),
        (unchecked(b"\x00\x01k\x01a\x00\x01k\x01b"), "appears twice"),
        (unchecked(b"\x07\x11jobs\r\nrole:master\x01"), "key \"jobs\\r\\nrole:master\" holds a value of module type"),
        (unchecked(b"\x02\x03set\x02\x01a\x01a"), "a member appears twice (in key \"set\")"),
        (unchecked(b"\x10\x04hash\x07\xff\xff\xff\x7f\xff\xff\xff"), "a listpack is malformed (in key \"hash\")"),
    ] {
        let mut replica = Server::tributary(3, "--repl-diskless-load swapdb");
        replica.ok("MSET old 1 data 2");
        let primary = ScriptedPrimary::followed_by(&mut replica);
        let (mut link, _) = primary.accept();
        link.send(&[format!("+FULLRESYNC {ID} 0\r\n").as_bytes(), &transfer].concat());
        if cause == "cut short" {
            link.stream.get_ref().shutdown(std::net::Shutdown::Write).unwrap();
        }
        replica.wait_for_info("master_link_error", cause);
        assert!(replica.log().contains(cause));
        assert_eq!(replica.client.pipeline(&["DBSIZE", "MGET old data"]), ["2", "[1 2]"], "after: {cause}");
        let _link = primary.full_sync(&good);
        replica.wait_for_info("master_link_status", "up");
        assert_eq!(
            (replica.call("MGET old a").to_string(), replica.info("master_link_error")),
            ("[nil 1]".into(), "".into())
        );
    }
}

#[test]
fn failed_syncs_are_retried_ever_more_slowly() {
    let mut replica = Server::tributary(2, "");
    let primary = ScriptedPrimary::followed_by(&mut replica);
    let mut link = primary.accept().0;
    for least_millis in [250, 500, 1000] {
        let sent_at = Instant::now();
        link.send(format!("+FULLRESYNC {ID} 0\r\n$9\r\nREDIS9999").as_bytes());
        link = primary.accept().0;
        assert!(sent_at.elapsed() >= Duration::from_millis(least_millis - 10));
    }
}

#[test]
fn what_clients_see_during_a_load_follows_repl_diskless_load() {
    const LOADING: &str = "-LOADING Redis is loading the dataset in memory";
    let rdb = sample_rdb();
    for (policy, during, after_failure) in
        [("disabled", "1", "1"), ("swapdb", LOADING, "1"), ("flush-before-load", LOADING, "nil")]
    {
        let mut replica = Server::tributary(3, &format!("--repl-diskless-load {policy}"));
        replica.ok("SET old 1");
        let (mut link, _) = ScriptedPrimary::followed_by(&mut replica).accept();
        link.send(&[format!("+FULLRESYNC {ID} 0\r\n${}\r\n", rdb.len()).as_bytes(), &rdb[..rdb.len() - 1]].concat());
        replica.wait_for_info(if during == LOADING { "loading" } else { "async_loading" }, "1");
        assert_eq!(replica.call("GET old"), during);
        drop(link);
        replica.wait_for_info("master_link_error", "cut short");
        assert_eq!(replica.client.pipeline(&["GET old", "GET a"]), [after_failure, "nil"]);
    }
}

#[test]
fn an_unknown_command_stops_the_link_exactly_before_it() {
    for (unknown, cause) in [
        ("JSON.SET j $ 1", "'JSON.SET'"),
        ("MULTI; SET a 3; BF.ADD f v; EXEC", "'BF.ADD'"),
        ("SELECT 16", "database 16"),
    ] {
        let mut replica = Server::tributary(3, "");
        let primary = ScriptedPrimary::followed_by(&mut replica);
        let mut link = primary.full_sync(&sample_rdb());
        link.send(&words(&format!("SET a 2; {unknown}; SET a 4")));
        replica.wait_for_info("master_link_error", cause);
        assert_eq!((replica.info("master_link_status"), replica.call("GET a").number()), ("down".into(), 2));
        assert_eq!(*primary.accept().1.last().unwrap(), &format!("[PSYNC {ID} {}]", words("SET a 2").len() + 1)[..]);
    }
}

#[test]
fn a_command_that_stops_the_link_twice_is_got_past_with_a_full_sync() {
    let (mut primary, mut replica) =
        (Server::stock(Peer::Redis70, "--rename-command SETBIT FLIP"), Server::tributary(2, ""));
    replica.follow(primary.port);
    primary.ok("FLIP bits 7 1; SET after it");
    replica.assert_equal_to(&mut primary);
    assert_eq!((primary.sync_counts()[..2].to_vec(), replica.log().matches("'FLIP'").count()), (vec![2, 1], 2));
}

#[test]
fn a_command_that_fails_here_stops_the_link_and_forces_a_full_sync() {
    for (command, cause) in [
        ("INCR c", "'incr c' failed here: ERR value is not an integer"),
        ("SETRANGE k 4611686018427387904 x", "exceeds maximum allowed size"),
    ] {
        let mut replica = Server::tributary(3, "");
        let primary = ScriptedPrimary::followed_by(&mut replica);
        let mut link = primary.full_sync(&sample_rdb());
        link.send(&words(command));
        replica.wait_for_info("master_link_error", cause);
        assert_eq!(*primary.accept().1.last().unwrap(), "[PSYNC ? -1]");
    }
}

#[test]
fn a_silent_primary_times_out_and_stale_data_can_be_withheld() {
    let mut replica = Server::tributary(2, "--replica-serve-stale-data no");
    let _link = ScriptedPrimary::followed_by(&mut replica).full_sync(&sample_rdb());
    wait_for("the data", || replica.call("GET a") == "1");
    replica.ok("CONFIG SET repl-timeout 1");
    replica.wait_for_info("master_link_status", "down");
    assert!(replica.log().contains("(repl-timeout)"));
    assert!(replica.call("GET a").to_string().starts_with("-MASTERDOWN"));
    assert_eq!(replica.call("CONFIG SET replica-serve-stale-data yes; GET a"), "1");
}

#[test]
fn a_wrong_password_is_reported_and_can_be_corrected() {
    let primary = Server::tributary(2, "--requirepass right");
    let mut replica = Server::tributary(2, &format!("--slaveof localhost {}", primary.port));
    replica.wait_for_info("master_link_error", "NOAUTH");
    replica.ok("CONFIG SET masterauth mistaken");
    replica.wait_for_info("master_link_error", "WRONGPASS");
    replica.ok("CONFIG SET masterauth right");
    replica.wait_for_info("master_link_status", "up");
    assert!(!replica.log().contains("mistaken"));
}
