//! One collection with millions of members holds nobody up. What that costs whom is read from the
//! threads' CPU clocks, which a busy machine does not disturb.

use crate::support::*;

const MEMBERS: usize = 2_000_000;

/// `member` gives the arguments for one.
fn fill_collection(server: &mut Server, command: &str, count: usize, member: impl Fn(usize) -> String) {
    for first in (0..count).step_by(20_000) {
        let commands = (first..first + 20_000)
            .step_by(1000)
            .map(|first| (first..first + 1000).fold(command.into(), |all: String, n| all + " " + &member(n)));
        assert!(!server.client.pipeline(&commands.collect::<Vec<_>>()).iter().any(Value::is_error));
    }
}

fn long_name(number: usize) -> String {
    format!("{:032x}", (number as u128).wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835))
}

#[test]
fn it_is_encoded_only_as_fast_as_the_replica_reads_and_freed_on_another_thread() {
    let (mut primary, mut replica) = (Server::tributary(2, ""), Server::tributary(2, ""));
    fill_collection(&mut primary, "SADD big", MEMBERS, long_name);
    let (proxy, before) = (Proxy::holding_after(0, primary.port), primary.thread_time("shard"));
    replica.start_following(proxy.port);
    proxy.pass(500_000);
    // The first write to it must not copy or encode it either.
    assert_eq!(primary.call(&format!("SREM big {}; SADD big new; INCR other", long_name(7))), "1");
    let while_held = primary.thread_time("shard") - before;
    proxy.release();
    replica.wait_for_info("master_link_status", "up");
    let in_all = primary.thread_time("shard") - before;
    assert!(while_held < in_all / 2, "{while_held:?} of {in_all:?}");
    replica.catch_up(&mut primary);
    assert_eq!(
        replica.client.pipeline(&["SCARD big", &format!("SMISMEMBER big new {} {}", long_name(7), long_name(8))]),
        [&MEMBERS.to_string()[..], "[1 0 1]"]
    );

    for (server, removal) in [(&mut replica, "REPLICAOF NO ONE; SET big small"), (&mut primary, "DEL big")] {
        let [shards, reaper] = ["shard", "reaper"].map(|name| server.thread_time(name));
        server.call(removal);
        let spent = server.thread_time("shard") - shards;
        wait_for("the reaper to do most of the work", || server.thread_time("reaper") - reaper > 2 * spent);
    }
}

#[test]
fn each_kind_arrives_as_it_was_at_the_snapshot_however_it_is_written_meanwhile() {
    let mut primary = Server::tributary(3, "--repl-diskless-sync-delay 3600 --repl-diskless-sync-max-replicas 2");
    fill_collection(&mut primary, "RPUSH list", 200_000, long_name);
    fill_collection(&mut primary, "SADD set", 100_000, long_name);
    fill_collection(&mut primary, "ZADD zset", 100_000, |n| format!("{} {}", n % 1000, long_name(n)));
    fill_collection(&mut primary, "HSET hash", 100_000, |n| format!("{} {n}", long_name(n)));
    for first in (0..60_000).step_by(2000) {
        primary
            .client
            .pipeline(&(first..first + 2000).map(|n| format!("XADD stream * f {}", long_name(n))).collect::<Vec<_>>());
    }
    primary.call("XGROUP CREATE stream g 0; XREADGROUP GROUP g c COUNT 20000 STREAMS stream >; COPY zset twin");
    let (proxy, mut replicas) =
        (Proxy::holding_after(0, primary.port), [Server::stock(Peer::Redis86, ""), Server::tributary(2, "")]);
    replicas.iter_mut().for_each(|replica| replica.start_following(proxy.port));
    for round in 0..8 {
        proxy.pass(2_000_000);
        for name in (round..100_000).step_by(997).map(long_name) {
            primary.call(&format!("LPOP list; RPUSH list {name}; SPOP set; ZINCRBY zset 1 {name}; HINCRBY hash {name} 1; XADD stream MAXLEN 59000 * f v"));
        }
    }
    assert!(primary.info("slave0").contains("wait_bgsave"));
    proxy.release();
    for replica in &mut replicas {
        replica.assert_equal_to(&mut primary);
        assert_eq!(replica.call("XPENDING stream g"), primary.call("XPENDING stream g"));
    }
    // A stock primary's arrives in parts, as it is read.
    let mut leaf = Server::tributary(3, "");
    leaf.follow(replicas[0].port);
    leaf.assert_equal_to(&mut primary);
}

#[test]
fn a_command_removes_only_a_few_of_many_expired_fields_and_sees_none() {
    let (mut primary, mut replica) = (Server::tributary(2, ""), Server::tributary(2, ""));
    replica.follow(primary.port);
    primary.ok("DEBUG SET-ACTIVE-EXPIRE 0; MULTI");
    primary.call("HSET h lasting 1");
    for first in (0..40_000).step_by(1000) {
        primary.call(
            &(first..first + 1000).fold("HSETEX h PX 1 FIELDS 1000".into(), |all: String, n| format!("{all} f{n} 7")),
        );
    }
    primary.call("EXEC");
    let deadline = unix_millis() + 1;
    wait_for("the deadline", || unix_millis() > deadline);
    let replies =
        primary.client.pipeline(&["HLEN h", "HGET h f9998", "HINCRBY h f9999 1", "HSETNX h f9997 x", "HDEL h f9996"]);
    assert!(replies == ["1", "nil", "1", "1", "0"] && primary.number("expired_subkeys") < 20_000, "{replies:?}");
    primary.ok("DEBUG SET-ACTIVE-EXPIRE 1");
    wait_for("the sweep", || primary.number("expired_subkeys") == 40_000);
    replica.assert_holds_all_of(&mut primary);
    assert_eq!(replica.call("HLEN h"), "3");
}
