//! The append-only file.

use crate::support::templates::*;
use crate::support::*;
use std::fs;
use std::path::PathBuf;

fn file_names(server: &Server) -> Vec<String> {
    let files = fs::read_dir(server.path("appendonlydir")).unwrap();
    let mut names: Vec<_> = files.map(|file| file.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn last_increment(server: &Server) -> PathBuf {
    let name = file_names(server).into_iter().rfind(|name| name.ends_with(".incr.aof")).unwrap();
    server.path("appendonlydir").join(name)
}

#[test]
fn random_commands_come_back_from_a_primary_s_aof_and_from_a_replica_s() {
    let (mut primary, mut replica) =
        (Server::tributary(5, "--appendonly yes"), Server::tributary(3, "--appendonly yes"));
    replica.follow(primary.port);
    let mut generator = Generator::new(7, &[COMMON, EFFECTS, FIELD_DEADLINES, REDIS_8]);
    for round in 0..200 {
        primary.client.pipeline(&generator.commands(100));
        if round == 100 {
            [&mut primary, &mut replica].into_iter().for_each(|server| _ = server.call("BGREWRITEAOF"));
        }
    }
    assert_eq!(primary.call("INCR last; WAITAOF 1 1 0"), "[1 1]");
    let facts = primary.facts();
    for server in [&mut replica, &mut primary] {
        server.restart();
        server.assert_has_facts(&facts, &["max-deleted-entry-id"]);
        assert!(!server.log().contains("failed here"));
    }
}

#[test]
fn a_kill_at_any_moment_loses_no_answered_write() {
    for policy in ["always", "everysec"] {
        let flags = format!(
            "--appendonly yes --appendfsync {policy} --auto-aof-rewrite-min-size 20kb --auto-aof-rewrite-percentage 1"
        );
        let mut server = Server::tributary(4, &flags);
        for _ in 0..10 {
            let write = |number| {
                let (mut client, transaction) =
                    (server.connect(), words(&format!("MULTI; INCR a{number}; INCR b{number}; EXEC")));
                std::thread::spawn(move || {
                    let mut round = || {
                        std::io::Write::write_all(client.stream.get_mut(), &transaction)
                            .ok()
                            .and((0..6).map_while(|_| client.read_line()).nth(5))
                    };
                    std::iter::from_fn(&mut round).last().map_or(0, |line| line[1..].parse::<i64>().unwrap())
                })
            };
            let writers = [0, 1, 2].map(write);
            let goal = server.call("GET a0").number() + fastrand::i64(20..300);
            wait_for("some writes", || server.call("BGREWRITEAOF; GET a0").number() >= goal);
            server.kill();
            let answered = writers.map(|writer| writer.join().unwrap());
            server.restart();
            for (number, answered) in answered.into_iter().enumerate() {
                let [a, b] = ["a", "b"].map(|key| server.call(&format!("GET {key}{number}")).number());
                assert!(a == b && a >= answered, "{a} and {b} after {answered}, under {policy}");
            }
        }
    }
}

#[test]
fn it_is_rewritten_as_it_grows_and_the_old_files_go() {
    let mut server = Server::tributary(3, "--appendonly yes --auto-aof-rewrite-min-size 200kb");
    assert_eq!(
        file_names(&server),
        ["appendonly.aof.1.base.rdb", "appendonly.aof.1.incr.aof", "appendonly.aof.manifest"]
    );
    (0..3).for_each(|_| fill(&mut server, 0..1000));
    wait_for("a rewrite", || server.number("aof_rewrites") == 2);
    assert_eq!(
        file_names(&server),
        ["appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof", "appendonly.aof.manifest"]
    );
    let sizes = file_names(&server)
        .into_iter()
        .take(2)
        .map(|name| fs::metadata(server.path("appendonlydir").join(name)).unwrap().len());
    assert_eq!(sizes.sum::<u64>(), server.number("aof_current_size") as u64);
    let digest = server.digest();
    server.restart();
    assert_eq!(server.digest(), digest);
}

#[test]
fn it_can_be_turned_on_and_off_under_writes() {
    let mut server = Server::tributary(4, "");
    fill(&mut server, 0..10_000);
    let writers = Background::mixed_writes(&server);
    for setting in ["yes", "no", "yes", "no", "yes"] {
        server.ok(&format!("CONFIG SET appendonly {setting}"));
        writers.run_for(fastrand::u64(..20));
    }
    server.wait_for_files();
    writers.run_for(10);
    writers.stop();
    let digest = server.digest();
    assert_eq!(file_names(&server).len(), 3);
    server.restart_as(&[TRIBUTARY.into()], "--appendonly yes");
    assert_eq!(server.digest(), digest);
}

#[test]
fn a_full_sync_replaces_it() {
    let (mut primary, mut replica) = (Server::stock(Peer::Redis70, ""), Server::tributary(3, "--appendonly yes"));
    replica.ok("SET old data");
    primary.ok("SET synced 1");
    replica.follow(primary.port);
    primary.ok("SELECT 2; SET streamed 2");
    replica.catch_up(&mut primary);
    replica.wait_for_files();
    replica.wait_for_info("aof_buffer_length", "0");
    replica.call("REPLICAOF NO ONE; SET local 1; DEL local");
    replica.restart();
    assert_eq!(replica.digest(), primary.digest());
}

#[test]
fn redis_6_s_single_file_and_a_lone_rdb_are_taken_over() {
    for flags in ["--appendonly yes --aof-use-rdb-preamble no", "--appendonly yes", "--save 3600 1"] {
        let mut server = Server::stock(Peer::Redis62, flags);
        server.fill_with_every_type("before");
        server.call(if flags.contains("append") { "BGREWRITEAOF" } else { "PING" });
        server.wait_for_files();
        server.ok("SELECT 7");
        server.fill_with_every_type("after");
        // Its own files do not hold all that it had: a rewrite drops pending entries that were deleted.
        server.shut_down("");
        server.restart();
        let facts = server.facts();
        server.shut_down("");
        for _ in 0..2 {
            server.restart_as(&[TRIBUTARY.into()], "--appendonly yes");
            server.assert_has_facts(&facts, &[]);
            assert!(!server.path("appendonly.aof").exists() && file_names(&server).len() == 3);
        }
    }
}

#[test]
fn a_torn_tail_is_cut_only_if_that_is_allowed() {
    let mut server = Server::tributary(3, "--appendonly yes");
    server.ok("SET a 1");
    let (path, whole) = (last_increment(&server), fs::read(last_increment(&server)).unwrap());
    let transaction = words("MULTI; INCR a; INCR b; EXEC");
    for len in [1, 9, 15, 36, transaction.len() - 14, transaction.len() - 1] {
        server.kill();
        let torn = [&whole[..], &transaction[..len]].concat();
        fs::write(&path, &torn).unwrap();
        let words = server.failed_restart("--aof-load-truncated no");
        assert!(words.contains(&format!("1.incr.aof\", at byte {}: it ends in the middle", whole.len())), "{words}");
        assert_eq!(fs::read(&path).unwrap(), torn);
        server.restart();
        assert_eq!(server.call("INCR c; MGET a b"), "[1 nil]");
        server.restart();
        assert_eq!(server.call("MGET a b c"), "[1 nil 1]");
    }
}

#[test]
fn a_corrupt_aof_stops_the_start_with_the_file_and_position_and_stays_as_it_is() {
    let mut server = Server::tributary(3, "--appendonly yes");
    server.ok("SET a 1");
    server.kill();
    let (increment, manifest) = (last_increment(&server), server.path("appendonlydir/appendonly.aof.manifest"));
    let end = fs::read(&increment).unwrap().len();
    for (path, addition, cause) in [
        (
            &increment,
            [&b"garbage\r\n"[..], &words("SET b 2")].concat(),
            format!("incr.aof\", at byte {end}: \"garbage"),
        ),
        (&increment, words("NOSUCH x; SET b 2"), format!("incr.aof\", at byte {end}: 'NOSUCH'")),
        (&increment, b"*2\r\n$x\r\n".into(), format!("incr.aof\", at byte {end}: invalid bulk length")),
        (&increment, vec![0; 99], format!("incr.aof\", at byte {end}: no command begins")),
        (&manifest, b"file ../x seq 9 type i\n".into(), "manifest\": line 3".into()),
        (&manifest, b"file gone seq 9 type i\n".into(), "gone\": No such file".into()),
    ] {
        let good = fs::read(path).unwrap();
        let bad = [&good[..], &addition].concat();
        fs::write(path, &bad).unwrap();
        let words = server.failed_restart("");
        assert!(words.contains(&cause) && fs::read(path).unwrap() == bad && file_names(&server).len() == 3, "{words}");
        fs::write(path, good).unwrap();
    }
}

#[test]
fn on_a_full_disk_writes_are_refused_reads_go_on_and_it_recovers() {
    for policy in ["always", "everysec"] {
        let mut server = Server::with_full_disk(&format!("--appendonly yes --appendfsync {policy}"));
        let value = "v".repeat(3000);
        let answered = (0..).take_while(|n| server.call(&format!("SET {n} {value}")) == "OK").count();
        assert_eq!(server.call("SET k v"), "-MISCONF Errors writing to the AOF file: No space left on device");
        assert_eq!((server.call("STRLEN 0").number(), server.info("aof_last_write_status")), (3000, "err".into()));
        server.make_room();
        wait_for("writes to be taken", || server.call("SET k v") == "OK");
        let digest = server.digest();
        server.ok("DEBUG LOADAOF");
        assert!(server.digest() == digest && server.call("DBSIZE").number() > answered as i64);
    }
}

#[test]
fn a_served_pop_is_in_it_before_its_client_hears() {
    let mut server = Server::tributary(4, "--appendonly yes --appendfsync always");
    for round in 0..20 {
        let mut waiter = server.block("BLPOP a b q 0");
        server.client.send(&words(&format!("RPUSH q {round}")));
        waiter.read();
        assert!(fs::read(last_increment(&server)).unwrap().ends_with(&words(&format!("RPUSH q {round}; LPOP q"))));
        server.client.read();
    }
}

/// No file can grow past 100 KiB, and its increment has got there in mid-command.
fn with_stuck_writer() -> Server {
    let launcher = ["sh", "-c", r#"trap "" XFSZ; ulimit -f 200; exec "$@""#, "sh", TRIBUTARY];
    let mut server = Server::start(&launcher.map(Into::into), "--appendonly yes --appendfsync always", None);
    while server.call(&format!("SET k {}", "v".repeat(1000))) == "OK" {}
    server
}

#[test]
fn a_stuck_writer_neither_hangs_a_forced_shutdown_nor_leaves_files_that_do_not_load() {
    let mut server = with_stuck_writer();
    server.call("BGREWRITEAOF");
    assert!(server.call("SHUTDOWN").is_error());
    server.shut_down("FORCE");

    let mut server = with_stuck_writer();
    server.ok("CONFIG SET rdb-key-save-delay 1000000000; BGREWRITEAOF; INFO; CONFIG SET appendonly no");
    server.wait_for_files();
    server.ok("DEBUG LOADAOF");
    assert_eq!(server.call("STRLEN k"), "1000");
}

#[test]
fn no_command_gets_between_a_shutdown_and_its_last_rewrite() {
    for command in ["BGREWRITEAOF", "SAVE", "BGSAVE"] {
        let mut server = Server::tributary(1, "--rdb-key-save-delay 300000");
        server.ok("SET k v; CONFIG SET appendonly yes");
        let mut pest = server.connect();
        server.client.send(&words("SHUTDOWN"));
        pest.send(&words(&[command; 1000].join("; ")));
        assert!(server.wait_for_exit().success());
        server.restart_as(&[TRIBUTARY.into()], "--appendonly yes --dbfilename none");
        assert_eq!(server.call("GET k"), "v");
    }
}

#[test]
fn a_replica_promoted_before_its_rewrite_ends_answers_no_write_that_a_crash_would_undo() {
    let (mut primary, mut replica) =
        (Server::tributary(2, ""), Server::tributary(2, "--appendonly yes --appendfsync always"));
    primary.ok("SET synced 1");
    replica.ok("CONFIG SET rdb-key-save-delay 500000");
    replica.follow(primary.port);
    replica.ok("REPLICAOF NO ONE; SET own 2");
    replica.restart();
    assert_eq!(replica.call("MGET synced own"), "[1 2]");
}

/// The files are as version 0.1 left them, and every later version must open them.
#[test]
fn a_folder_of_the_first_release_opens() {
    let mut server = Server::tributary(3, "--appendonly yes");
    server.kill();
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/integration/stored-0.1")).unwrap().flatten() {
        fs::copy(entry.path(), server.path("appendonlydir").join(entry.file_name())).unwrap();
    }
    server.restart();
    assert_eq!(server.call("SELECT 4; MGET after gone"), "[rewrite nil]");
    assert_eq!(server.call("SELECT 0; HPEXPIRETIME hash FIELDS 2 a b"), "[9000000000000 -1]");
    assert_eq!(server.call("XPENDING stream group"), "[1 1-1 1-1 [[reader 1]]]");
    assert_eq!(
        [server.digest(), server.info("master_replid2")],
        ["39a2976c0cf831e94b3149284fab432735534a2f", "8746cb1dad824b972358e8dbf34a422f25c55eb3"]
    );
}
