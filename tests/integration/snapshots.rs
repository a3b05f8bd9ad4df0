//! What may happen to a primary's keys while a slow replica is in the middle of a full sync.

use crate::support::*;

/// Their RDB is several times what the sockets and the primary's lead can hold.
const KEYS: usize = 250_000;
const NO_DISK_AND_8MB: &str = "--repl-backlog-disk-size 0 --client-output-buffer-limit replica 8mb 0 0";

struct SlowSync {
    primary: Server,
    replicas: [Server; 2],
    proxy: Proxy,
}

impl SlowSync {
    /// A stock and a Tributary replica share one snapshot, which their links hold up.
    fn begin(prepare: impl FnOnce(&mut Server)) -> Self {
        let flags = "--repl-diskless-sync-delay 3600 --repl-diskless-sync-max-replicas 2 \
            --client-output-buffer-limit replica 0 0 0";
        let mut primary = Server::tributary(4, flags);
        let mut replicas = [Server::stock(Peer::Redis70, ""), Server::tributary(3, "")];
        fill(&mut primary, 0..KEYS);
        prepare(&mut primary);
        let proxy = Proxy::holding_after(0, primary.port);
        replicas[0].start_following(proxy.port);
        replicas[1].start_following(proxy.port);
        proxy.pass(100_000);
        Self { primary, replicas, proxy }
    }

    fn finish(&mut self) {
        assert!(
            (0..2).all(|index| self.primary.info(&format!("slave{index}")).contains("state=wait_bgsave")),
            "it was over too soon"
        );
        self.proxy.release();
        self.replicas.iter_mut().for_each(|replica| replica.assert_equal_to(&mut self.primary));
        assert_eq!(self.primary.number("sync_full"), 2);
    }
}

fn for_each_key(server: &mut Server, keys: impl Iterator<Item = usize>, command: impl Fn(usize) -> String) {
    for commands in keys.map(command).collect::<Vec<_>>().chunks(2000) {
        assert!(!server.client.pipeline(commands).iter().any(Value::is_error));
    }
}

#[test]
fn the_table_grows_several_times() {
    let mut sync = SlowSync::begin(|_| {});
    for doubling in 0..3 {
        let keys = (KEYS << doubling..KEYS << (doubling + 1)).step_by(50);
        for_each_key(&mut sync.primary, keys, |first| {
            (first..first + 50).fold("MSET".into(), |command, n| format!("{command} {n} v"))
        });
        sync.proxy.pass(1_500_000);
    }
    sync.finish();
}

#[test]
fn the_table_shrinks_to_almost_nothing() {
    let mut sync = SlowSync::begin(|_| {});
    for_each_key(&mut sync.primary, 10..KEYS, |n| format!("DEL key:{n}"));
    sync.finish();
}

#[test]
fn increments_and_appends_are_neither_lost_nor_applied_twice() {
    let mut sync = SlowSync::begin(|primary| for_each_key(primary, 0..5000, |n| format!("SET counter:{n} 100")));
    for _ in 0..3 {
        for_each_key(&mut sync.primary, 0..6000, |n| format!("INCR counter:{n}"));
        for_each_key(&mut sync.primary, (0..KEYS).step_by(20), |n| format!("APPEND key:{n} x"));
        sync.proxy.pass(1_500_000);
    }
    sync.finish();
    assert_eq!(sync.replicas[0].call("MGET counter:0 counter:5999"), "[103 3]");
}

#[test]
fn flushes_are_followed_by_writes_on_every_shard() {
    let mut sync = SlowSync::begin(|primary| {
        primary.ok("SELECT 5");
        fill(primary, 0..20_000);
    });
    for flush in ["FLUSHDB", "SELECT 0; FLUSHALL ASYNC", "FLUSHDB"] {
        sync.primary.ok(flush);
        for_each_key(&mut sync.primary, 0..2000, |n| format!("APPEND key:{n} x"));
        sync.proxy.pass(1_000_000);
    }
    sync.finish();
    assert_eq!(sync.replicas[0].call("DBSIZE"), "2000");
}

#[test]
fn keys_expire() {
    // The first keys' deadlines are in the snapshot; the others get theirs after its cut.
    let mut sync =
        SlowSync::begin(|primary| for_each_key(primary, 0..10_000, |n| format!("PEXPIRE key:{n} {}", 1 + n / 4)));
    for_each_key(&mut sync.primary, 10_000..20_000, |n| format!("PEXPIRE key:{n} {}", 1 + n % 200));
    wait_for("active expiry", || sync.primary.call("DBSIZE").number() == KEYS as i64 - 20_000);
    sync.finish();
    assert!(sync.replicas.iter_mut().all(|replica| replica.call("DBSIZE").number() == KEYS as i64 - 20_000));
}

#[test]
fn an_abandoned_snapshot_leaves_no_trace_in_the_next() {
    let SlowSync { mut primary, replicas, proxy } = SlowSync::begin(|_| {});
    for_each_key(&mut primary, (0..KEYS + 5000).step_by(7), |n| format!("APPEND key:{n} x"));
    drop((replicas, proxy));
    primary.wait_for_info("rdb_bgsave_in_progress", "0");
    primary.ok("CONFIG SET repl-diskless-sync-delay 0");
    let mut replica = Server::stock(Peer::Valkey91, "");
    replica.follow(primary.port);
    replica.assert_equal_to(&mut primary);
}

#[test]
fn a_stalled_snapshot_holds_no_copy_of_the_data() {
    let mut resident = 0;
    let mut sync = SlowSync::begin(|primary| {
        for_each_key(primary, 0..100_000, |n| format!("SET bulk:{n} {}", "x".repeat(1500)));
        primary.ok("CONFIG SET rdbcompression no");
        resident = primary.number("used_memory_rss");
    });
    // Each round trip gives every shard's walk a turn, and the whole walk takes about 200.
    (0..1000).for_each(|_| _ = sync.primary.call("DBSIZE"));
    assert!(sync.primary.number("used_memory_rss") - resident < 75 << 20);
}

#[test]
fn a_steady_run_of_loans_does_not_starve_the_walk() {
    let (mut primary, mut replica) = (Server::tributary(4, ""), Server::tributary(2, ""));
    fill(&mut primary, 0..KEYS);
    let lenders = Background::start(&primary, 8, |client, _, _| {
        client.pipeline(&["MSETNX a 1 b 2 c 3 d 4 e 5 f 6 g 7 h 8 i 9 j 10 k 11 l 12 m 13 key:0 14"; 500]);
    });
    lenders.run_for(2);
    replica.follow(primary.port);
    lenders.stop();
    replica.assert_equal_to(&mut primary);
}

#[test]
fn a_replica_that_stops_reading_does_not_stop_another_on_the_same_snapshot() {
    let flags = "--repl-diskless-sync-delay 3600 --repl-diskless-sync-max-replicas 2";
    let mut primary = Server::tributary(3, &format!("{flags} {NO_DISK_AND_8MB}"));
    fill(&mut primary, 0..KEYS);
    let (mut stalled, mut healthy) = (primary.connect(), Server::tributary(2, ""));
    fix_receive_buffer(stalled.stream.get_ref());
    stalled.send(&words("REPLCONF capa eof; PSYNC ? -1"));
    healthy.follow(primary.port);
    healthy.assert_equal_to(&mut primary);
    assert_eq!((primary.number("connected_slaves"), primary.number("sync_full")), (1, 2));
}

#[test]
fn old_values_that_writes_push_out_count_against_the_output_limit() {
    let mut primary = Server::tributary(2, &format!("--rdbcompression no {NO_DISK_AND_8MB}"));
    for_each_key(&mut primary, 0..40_000, |n| format!("SET {n} {}", "x".repeat(1500)));
    let _stalled = ScriptedReplica::ask(&primary, "?", -1);
    for_each_key(&mut primary, (0..40_000).step_by(5000), |first| {
        (first..first + 5000).fold("DEL".into(), |command, n| format!("{command} {n}"))
    });
    primary.wait_for_info("connected_slaves", "0");
    assert!(primary.log().contains("(client-output-buffer-limit replica)"));
}

#[test]
fn databases_are_swapped_and_flushed_and_every_type_is_written() {
    let mut sync = SlowSync::begin(|primary| {
        // Or each replica would get a snapshot of its own version.
        primary.ok("CONFIG SET rdb-version 10");
        for db in [1, 2, 0] {
            primary.ok(&format!("SELECT {db}"));
            primary.fill_with_every_type(&format!("db{db}"));
        }
    });
    for (round, step) in ["SWAPDB 0 1", "SELECT 1; SWAPDB 1 2", "FLUSHDB; SWAPDB 2 3; SELECT 3"].into_iter().enumerate()
    {
        sync.primary.ok(step);
        for_each_key(&mut sync.primary, 0..2000, |n| format!("APPEND key:{n} {round}"));
        for_each_key(&mut sync.primary, 0..300, |n| format!("RPUSH db{}:large-list {n}", n % 3));
        sync.primary.fill_with_every_type(&format!("round{round}"));
        sync.proxy.pass(1_000_000);
    }
    sync.finish();
}
