//! Saving the RDB, and loading it at start-up.

use crate::support::*;
use nix::sys::signal::Signal;
use std::fs;

fn temporary_files(server: &Server) -> usize {
    fs::read_dir(server.path(""))
        .unwrap()
        .filter(|file| file.as_ref().unwrap().file_name().as_encoded_bytes().starts_with(b"temp-"))
        .count()
}

#[test]
fn a_folder_moves_between_redis_and_tributary_in_both_directions() {
    for flags in ["--save 3600 1", "--appendonly yes"] {
        let mut server = Server::stock(Peer::Redis70, flags);
        for round in 0..4 {
            server.fill_with_every_type(&format!("before{round}"));
            server.call(if round % 4 < 2 { "SELECT 3; BGREWRITEAOF" } else { "SELECT 4" });
            server.wait_for_files();
            server.fill_with_every_type(&format!("after{round}"));
            let facts = server.facts();
            server.shut_down("");
            server.restart_as(&[if round % 2 == 0 { TRIBUTARY.into() } else { Peer::Redis70.server() }], flags);
            server.assert_has_facts(&facts, &["entries-read"]);
        }
    }
}

#[test]
fn what_no_old_format_holds_is_saved_too() {
    for flags in ["--save 3600 1 --rdb-version 9", "--appendonly yes"] {
        let mut server = Server::tributary(3, flags);
        server.fill_with_every_type("k");
        server.client.call_args(&["FUNCTION", "LOAD", "#!lua name=l\nredis.register_function('f', function() end)"]);
        let id = server.call("HEXPIRE k:hash 9999 FIELDS 1 a; XADD k:stream IDMP p r * f v");
        let (facts, libraries) = (server.facts(), server.call("FUNCTION LIST"));
        for step in ["PING", "BGREWRITEAOF"] {
            server.call(step);
            server.wait_for_files();
            server.shut_down("");
            server.restart_as(&[TRIBUTARY.into()], &format!("--shards 5 {flags}"));
            assert_eq!(server.call("XADD k:stream IDMP p r * f v"), id);
            assert!(server.facts() == facts && server.call("FUNCTION LIST") == libraries);
        }
    }
}

#[test]
fn a_save_is_the_data_as_it_was_when_asked_for() {
    let mut server = Server::tributary(4, "--rdb-key-save-delay 100000");
    fill(&mut server, 0..20_000);
    assert_eq!(server.number("rdb_changes_since_last_save"), 20_000);
    let digest = server.digest();
    assert_eq!(server.call("BGSAVE"), "Background saving started");
    assert_eq!(server.client.pipeline(&["BGSAVE", "SAVE"]), ["-ERR Background save already in progress"; 2]);
    assert_eq!(server.call("FLUSHALL; SET later 1; BGREWRITEAOF"), "Background append only file rewriting scheduled");
    assert!(!server.path("dump.rdb").exists() && temporary_files(&server) == 1);
    server.ok("CONFIG SET rdb-key-save-delay 0");
    server.wait_for_files();
    assert_eq!(server.call("LASTSAVE").number(), server.number("rdb_last_save_time"));
    assert!(server.number("rdb_changes_since_last_save") > 0 && temporary_files(&server) == 0);
    server.restart();
    assert_eq!((server.digest(), server.number("rdb_last_load_keys_loaded")), (digest, 20_000));
}

#[test]
fn a_rule_saves_once_its_changes_are_reached() {
    let mut server = Server::tributary(2, "--save 3600 1 --save 1 3");
    let saved_at = server.call("MSET a 1 b 2; LASTSAVE").number();
    wait_for("two seconds", || unix_millis() / 1000 > saved_at + 2);
    assert_eq!(server.number("rdb_saves"), 0);
    server.ok("SET c 3");
    server.wait_for_info("rdb_saves", "1");
    assert!(server.call("LASTSAVE").number() > saved_at);
    server.restart();
    assert_eq!(server.call("DBSIZE"), "3");
}

#[test]
fn a_reload_under_writes_loses_none() {
    for (flags, reload) in [("", "DEBUG RELOAD"), ("--appendonly yes", "DEBUG LOADAOF")] {
        let (mut primary, mut replica) = (Server::tributary(4, flags), Server::tributary(2, ""));
        replica.follow(primary.port);
        let writers = Background::start(&primary, 2, |client, _, _| assert!(!client.call("INCR n").is_error()));
        for _ in 0..5 {
            writers.run_for(50);
            primary.ok(reload);
        }
        assert_eq!(writers.stop().iter().sum::<u64>(), primary.call("GET n").number() as u64);
        replica.assert_equal_to(&mut primary);
    }
}

#[test]
fn a_load_shows_its_progress_and_lets_no_role_change_in() {
    let (mut server, mut other) = (Server::tributary(3, ""), Server::tributary(1, ""));
    fill(&mut server, 0..50_000);
    server.shut_down("SAVE");
    let saved = fs::read(server.path("dump.rdb")).unwrap();
    let begin_slow_load = |server: &mut Server| {
        server.restart_until("Server initialized", &[TRIBUTARY.into()], "--save 1 1 --key-load-delay 500");
        wait_for("some progress", || server.number("loading_loaded_bytes") > 0);
    };
    begin_slow_load(&mut server);
    assert_eq!((server.number("loading"), server.number("loading_total_bytes")), (1, saved.len() as i64));
    for command in ["GET key:1", "SET k v", &format!("REPLICAOF 127.0.0.1 {}", other.port), "BGSAVE", "PSYNC ? -1"] {
        assert!(server.call(command).to_string().starts_with("-LOADING"), "{command}");
    }
    server.signal(Signal::SIGTERM);
    assert!(server.wait_for_exit().success() && fs::read(server.path("dump.rdb")).unwrap() == saved);

    begin_slow_load(&mut server);
    server.ok("CONFIG SET key-load-delay 0");
    other.ok("SET only this");
    wait_for("the role to change", || server.call(&format!("REPLICAOF 127.0.0.1 {}", other.port)) == "OK");
    server.assert_equal_to(&mut other);
}

#[test]
fn a_corrupt_file_stops_the_start_with_its_name_and_position_and_stays_as_it_is() {
    let mut server = Server::tributary(3, "--save 1 1 --rdbcompression no");
    fill(&mut server, 0..5000);
    server.ok("SAVE");
    let (path, good) = (server.path("dump.rdb"), fs::read(server.path("dump.rdb")).unwrap());
    // A record begins with its type and the length of its key.
    let record = 300_000 + memchr::memmem::find(&good[300_000..], b"key:").unwrap() - 2;
    let damaged = |at: usize, byte: u8| [&good[..at], &[byte], &good[at + 1..]].concat();
    for (bytes, cause) in [
        (damaged(record, 99), format!("at byte {record}: it is corrupt: an item has an unknown type")),
        (good[..record + 20].into(), format!("at byte {record}: it ends at byte {}", record + 20)),
        (damaged(record + 20, !good[record + 20]), format!("at byte {}: it is corrupt: its checksum", good.len() - 9)),
        (Vec::new(), "at byte 0: it ends at byte 0".into()),
    ] {
        server.kill();
        fs::write(&path, &bytes).unwrap();
        let words = server.failed_restart("");
        assert!(words.contains(&format!("dump.rdb\", {cause}")) && fs::read(&path).unwrap() == bytes, "{words}");
    }
}

#[test]
fn on_a_full_disk_writes_are_refused_and_no_shutdown_loses_them_until_there_is_room() {
    let mut server = Server::with_full_disk("--save 3600 1");
    fill(&mut server, 0..2000);
    assert!(server.call("SAVE").to_string().contains("No space left"));
    assert!(server.call("SET k v").to_string().starts_with("-MISCONF"));
    assert_eq!((server.call("DBSIZE").number(), server.info("rdb_last_bgsave_status")), (2000, "err".into()));
    assert_eq!(server.call("SHUTDOWN"), "-ERR Errors trying to SHUTDOWN. Check logs.");
    server.make_room();
    wait_for("writes to be taken", || server.call("SET k v") == "OK");
    assert_eq!(fs::read_dir(server.own_path("")).unwrap().count(), 1);
}

#[test]
fn saves_syncs_and_role_changes_under_writes_never_stop_ping_or_sigterm() {
    for diskless in ["yes", "no"] {
        let flags = format!("--save 1 1 --appendonly yes --repl-diskless-sync {diskless}");
        let (mut server, mut source, mut replica) =
            (Server::tributary(4, &flags), Server::tributary(2, ""), Server::tributary(2, ""));
        [&mut server, &mut source].into_iter().for_each(|it| fill(it, 0..20_000));
        let clients = Background::start(&server, 2, |client, _, round| {
            let replies = client.pipeline(&[format!("SET key:{} v", round % 30_000), "PING".into()]);
            assert!(replies[1] == "PONG" && (replies[0] == "OK" || replies[0].to_string().starts_with("-READONLY")));
        });
        let (follow_source, follow_server) =
            (format!("REPLICAOF 127.0.0.1 {}", source.port), format!("REPLICAOF 127.0.0.1 {}", server.port));
        for _ in 0..120 {
            server.call(
                fastrand::choice([
                    "BGSAVE",
                    "SAVE",
                    "BGREWRITEAOF",
                    "REPLICAOF NO ONE",
                    "REPLICAOF NO ONE",
                    &follow_source,
                ])
                .unwrap(),
            );
            replica.call(fastrand::choice(["PING", "REPLICAOF NO ONE", &follow_server]).unwrap());
            clients.run_for(fastrand::u64(..20));
        }
        clients.stop();
        let digest = server.call("REPLICAOF NO ONE; BGSAVE; DEBUG DIGEST").text();
        server.signal(Signal::SIGTERM);
        assert!(server.wait_for_exit().success());
        assert_eq!(temporary_files(&server), 0);
        for flags in ["--appendonly yes", ""] {
            server.restart_as(&[TRIBUTARY.into()], flags);
            assert_eq!(server.digest(), digest, "with '{flags}'");
        }
    }
}
