//! Promises 1 to 3: one order for everything, on the primary, in the stream and in snapshots.

use crate::support::*;
use std::collections::BTreeSet;

const SHARDS: usize = 5;
/// Enough keys that all shards but surely have some.
const KEYS: usize = 24;
/// With the disk tier, the stream would also ask for ACKs.
const UNLIMITED: &str = "--client-output-buffer-limit replica 0 0 0 --repl-backlog-disk-size 0";

fn all_keys(prefix: &str) -> String {
    (0..KEYS).map(|key| format!("{prefix}{key}")).collect::<Vec<_>>().join(" ")
}

/// Each round sets the keys to its number, first to last.
fn climb(client: &mut Client, _: usize, round: u64) {
    client.pipeline(&(0..KEYS).map(|key| format!("SET step{key} {round}")).collect::<Vec<_>>());
}

fn assert_is_prefix_of_a_climb(client: &mut Client) {
    let steps: Vec<_> = client.call(&format!("MGET {}", all_keys("step"))).items().iter().map(Value::number).collect();
    assert!(
        steps.is_sorted_by(|a, b| a >= b) && steps[0] - steps[KEYS - 1] <= 1,
        "a later write without an earlier: {steps:?}"
    );
}

/// Each round appends a pipeline of unique tokens, `connection.serial`, to random keys.
fn append_tokens(client: &mut Client, connection: usize, round: u64) {
    let append = |step| format!("APPEND log{} {connection}.{},", fastrand::usize(..KEYS), (round - 1) * 16 + step);
    client.pipeline(&(0..16).map(append).collect::<Vec<_>>());
}

fn parse_token(token: &str) -> (usize, u64) {
    let (connection, serial) = token.split_once('.').unwrap();
    (connection.parse().unwrap(), serial.parse().unwrap())
}

fn token_logs(server: &mut Server) -> Vec<Vec<(usize, u64)>> {
    let logs = server.call(&format!("MGET {}", all_keys("log")));
    logs.items().iter().map(|log| log.text().split_terminator(',').map(parse_token).collect()).collect()
}

#[test]
fn pipelines_from_many_cores_fit_one_serial_order() {
    let mut server = Server::tributary(SHARDS, "");
    let writers = Background::start(&server, 2 * SHARDS, append_tokens);
    writers.run_for(300);
    let mut next_serial = vec![0; 2 * SHARDS];
    let rounds = writers.stop();
    let logs = token_logs(&mut server);
    // Replay them as one thread: a token can go once it is next both in its key and for its connection.
    let mut logs: Vec<_> = logs.iter().map(|log| log.iter().peekable()).collect();
    while let Some((connection, _)) =
        logs.iter_mut().find_map(|log| log.next_if(|(by, serial)| next_serial[*by] == *serial))
    {
        next_serial[*connection] += 1;
    }
    assert_eq!(
        next_serial,
        rounds.iter().map(|rounds| rounds * 16).collect::<Vec<_>>(),
        "no serial order explains the keys"
    );
}

#[test]
fn multi_key_commands_are_atomic() {
    let server = Server::tributary(SHARDS, "");
    let writers = Background::start(&server, SHARDS, |client, connection, round| {
        let pairs: String = (0..KEYS).map(|key| format!(" k{key} {connection}.{round}")).collect();
        client.pipeline(&[format!("DEL {}", all_keys("k")), format!("MSETNX{pairs}"), format!("MSET{pairs}")]);
    });
    let readers = Background::start(&server, SHARDS, |client, _, _| {
        let replies =
            client.pipeline(&[format!("MGET {}", all_keys("k")), format!("EXISTS {}", all_keys("k")), "DBSIZE".into()]);
        assert_eq!(replies[0].items().iter().collect::<BTreeSet<_>>().len(), 1, "{}", replies[0]);
        assert!(replies[1..].iter().all(|count| [0, KEYS as i64].contains(&count.number())), "{replies:?}");
    });
    readers.run_for(1000);
    readers.stop();
    writers.stop();
}

#[test]
fn loans_neither_lose_nor_copy_a_value() {
    let mut server = Server::tributary(SHARDS, "");
    server.ok("MSET k0 a k1 b k2 c");
    let movers = Background::start(&server, 2 * SHARDS, |client, _, _| {
        let mut commands: Vec<_> =
            (0..8).map(|_| format!("RENAMENX k{} k{}", fastrand::usize(..KEYS), fastrand::usize(..KEYS))).collect();
        commands.insert(fastrand::usize(..=8), format!("MGET {}", all_keys("k")));
        let seen = client.pipeline(&commands).into_iter().find(|reply| matches!(reply, Value::Aggregate(..))).unwrap();
        let mut values: Vec<_> = seen.items().iter().filter(|value| **value != "nil").map(Value::text).collect();
        values.sort();
        assert_eq!(values, ["a", "b", "c"]);
    });
    movers.run_for(300);
    movers.stop();
}

#[test]
fn an_answered_write_is_seen_from_every_core_and_covered_by_the_offset() {
    let mut server = Server::tributary(SHARDS, UNLIMITED);
    let _replica = ScriptedReplica::attach(&server);
    let mut others: Vec<_> = (0..SHARDS).map(|_| server.connect()).collect();
    let mut offset = server.number("master_repl_offset") + words("SELECT 0").len() as i64;
    for round in 0..200 {
        let write = format!("SET k{} {round}", round % KEYS);
        others[round % SHARDS].call(&write);
        offset += words(&write).len() as i64;
        assert_eq!(server.number("master_repl_offset"), offset);
        assert_eq!(others[(round + 1) % SHARDS].call(&format!("GET k{}", round % KEYS)).number(), round as i64);
    }
}

#[test]
fn the_stream_keeps_each_connection_s_order_and_each_key_s() {
    let mut primary = Server::tributary(SHARDS, UNLIMITED);
    let mut replica = ScriptedReplica::attach(&primary);
    let writers = Background::start(&primary, SHARDS, append_tokens);
    writers.run_for(300);
    writers.stop();
    let (mut logs, mut next_serial) = (vec![Vec::new(); KEYS], [0; SHARDS]);
    for command in &replica.read_all(&mut primary)[1..] {
        let (key, token) = command.strip_prefix("APPEND log").unwrap().split_once(' ').unwrap();
        let (connection, serial) = parse_token(token.trim_end_matches(','));
        assert_eq!(serial, next_serial[connection], "connection {connection}'s writes were reordered");
        next_serial[connection] += 1;
        logs[key.parse::<usize>().unwrap()].push((connection, serial));
    }
    assert!(logs == token_logs(&mut primary));
}

#[test]
fn readers_of_a_replica_and_a_promoted_replica_see_a_prefix() {
    let primary = Server::tributary(SHARDS, UNLIMITED);
    for mut replica in [Server::tributary(3, ""), Server::stock(Peer::Redis70, "")] {
        replica.follow(primary.port);
        primary.connect().call("FLUSHALL");
        wait_for("the flush", || replica.call("DBSIZE") == "0");
        let writer = Background::start(&primary, 1, climb);
        let readers = Background::start(&replica, 3, |client, _, _| assert_is_prefix_of_a_climb(client));
        writer.run_for(1000);
        readers.run_for(500);
        replica.ok("REPLICAOF NO ONE");
        readers.stop();
        assert_is_prefix_of_a_climb(&mut replica.client);
        writer.stop();
    }
}

#[test]
fn a_snapshot_is_the_state_at_exactly_its_offset() {
    let mut primary = Server::tributary(SHARDS, UNLIMITED);
    let mut witness = ScriptedReplica::attach(&primary);
    fill(&mut primary, 0..100_000);
    let writers = Background::start(&primary, SHARDS, |client, _, _| {
        client.pipeline(&(0..50).map(|_| format!("APPEND key:{} x", fastrand::u32(..110_000))).collect::<Vec<_>>());
    });
    let take_snapshot = |_| {
        writers.run_for(20);
        let ScriptedReplica { offset, rdb, .. } = ScriptedReplica::attach(&primary);
        (offset, rdb)
    };
    let snapshots: Vec<_> = (0..3).map(take_snapshot).collect();
    writers.stop();

    // A real Redis replays the stream up to each offset; another loads the snapshot taken there.
    let mut replayed = Server::stock(Peer::Redis70, "");
    let mut digests = BTreeSet::new();
    for (offset, rdb) in snapshots {
        let commands: Vec<_> =
            std::iter::from_fn(|| (witness.offset < offset).then(|| encode(&witness.next_args()))).collect();
        assert_eq!(witness.offset, offset, "the offset is inside a command");
        for commands in commands.chunks(1000) {
            replayed.client.send(&commands.concat());
            assert!(commands.iter().all(|_| !replayed.client.read().is_error()));
        }
        assert!(digests.insert(replayed.digest()), "nothing was written between two snapshots");
        assert_eq!(Server::stock_with_rdb(Peer::Redis70, "", Some(&rdb)).digest(), replayed.digest());
    }
}
