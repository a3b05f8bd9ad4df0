//! One client's excess, or the server's lack of descriptors, harms nobody else.

use crate::support::*;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use std::io::Write;
use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;

#[test]
fn ten_thousand_connections_work_and_one_more_is_told_why_not() {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, hard, hard).unwrap();
    let mut server = Server::tributary(4, "");
    let mut clients = Vec::new();
    while clients.len() < 9999 {
        clients.push(server.connect());
        // A reply shows that it has been accepted, so the listener's queue never fills.
        assert_eq!(clients.last_mut().unwrap().call("INCR n").number(), clients.len() as i64);
    }
    assert_eq!(server.connect().read_to_end(), ["-ERR max number of clients reached"]);
    clients.iter_mut().for_each(|client| client.send(&words("DECR n")));
    clients.iter_mut().for_each(|client| assert!(!client.read().is_error()));
    assert_eq!(server.call("GET n"), "0");
    assert!(server.peak_resident_bytes() < 400 << 20);
}

#[test]
fn a_client_that_never_reads_is_paused_and_loses_nothing() {
    const REQUESTS: usize = 300_000;
    let mut server = Server::tributary(2, "--client-output-pause-size 1mb");
    server.client.call_args(&["SET", "k", &"v".repeat(1000)]);
    let mut deaf = server.connect();
    let mut stream = deaf.stream.get_ref().try_clone().unwrap();
    let sender = std::thread::spawn(move || stream.write_all(&words("GET k").repeat(REQUESTS)).unwrap());
    wait_for("its replies to pile up", || server.number("client_recent_max_output_buffer") > 1 << 20);
    (0..500).for_each(|_| assert_eq!(server.call("PING"), "PONG"));
    assert!(server.number("keyspace_hits") < REQUESTS as i64 / 3);
    (0..REQUESTS).for_each(|_| assert_eq!(deaf.read().bytes().len(), 1000));
    sender.join().unwrap();
    assert!(server.peak_resident_bytes() < 200 << 20);
}

#[test]
fn a_flood_of_requests_neither_starves_others_nor_piles_up() {
    let mut server = Server::tributary(1, "");
    let mut flooder = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
    flooder.write_all(&words("CLIENT REPLY OFF")).unwrap();
    let flood = std::thread::spawn(move || {
        let requests = words("INCR flood").repeat(100_000);
        while flooder.write_all(&requests).is_ok() {}
    });
    let mut turns = 0;
    wait_for("the flood", || {
        turns += 1;
        server.call("GET flood").number() > 3_000_000 && turns > 50
    });
    assert!(server.peak_resident_bytes() < 100 << 20);
    server.kill();
    flood.join().unwrap();
}

#[test]
fn without_descriptors_new_clients_wait_and_the_others_go_on() {
    let mut server = Server::start(&["prlimit", "--nofile=100", TRIBUTARY].map(Into::into), "--shards 2", None);
    let mut replica = Server::tributary(1, "");
    replica.follow(server.port);
    let mut crowd: Vec<_> = (0..120).map(|_| server.connect()).collect();
    server.wait_for_log("Too many open files");
    assert_eq!(server.call("SET a 1; WAIT 1 0"), "1");
    let mut last = crowd.pop().unwrap();
    drop(crowd);
    assert_eq!(last.call("GET a"), "1");
}

#[test]
fn a_panic_on_one_shard_ends_the_process_with_a_report() {
    let mut server = Server::start(&["prlimit", "--core=0", TRIBUTARY].map(Into::into), "--shards 4", None);
    server.client.send(&words("DEBUG PANIC"));
    assert_eq!(server.wait_for_exit().signal(), Some(libc::SIGABRT));
    assert!(server.log().contains("crashed in thread shard-3: panicked at src/server/control/debug.rs"));
}
