//! `maxmemory` and its policies.

use crate::support::*;

const OOM: &str = "-OOM command not allowed when used memory > 'maxmemory'.";

/// Sets `prefix:N` to 200 bytes. `options` gets N.
fn write(server: &mut Server, prefix: &str, count: usize, options: impl Fn(usize) -> String) -> Vec<Value> {
    let commands: Vec<_> = (0..count).map(|n| format!("SET {prefix}:{n} {}{}", "v".repeat(200), options(n))).collect();
    commands.chunks(50).flat_map(|commands| server.client.pipeline(commands)).collect()
}

fn survivors(server: &mut Server, prefix: &str) -> usize {
    server.call(&format!("KEYS {prefix}:*")).items().len()
}

fn limit_to_present_size(server: &mut Server) -> i64 {
    let used = server.number("used_memory_dataset");
    server.ok(&format!("CONFIG SET maxmemory {used}"));
    used
}

#[test]
fn every_policy_holds_the_limit_and_replicas_get_its_evictions() {
    for policy in ["lru", "lfu", "lrm", "random"]
        .map(|by| [format!("allkeys-{by}"), format!("volatile-{by}")])
        .concat()
        .into_iter()
        .chain(["volatile-ttl".into()])
    {
        let (mut primary, mut replica) =
            (Server::tributary(4, &format!("--maxmemory-policy {policy}")), Server::stock(Peer::Redis70, ""));
        replica.follow(primary.port);
        write(&mut primary, "lasting", 1000, |_| String::new());
        write(&mut primary, "old", 2000, |_| " EX 9999".into());
        let limit = limit_to_present_size(&mut primary);
        assert!(
            write(&mut primary, "new", 4000, |_| " EX 99999".into()).iter().all(|reply| *reply == "OK"),
            "{policy}"
        );
        assert!((limit * 9 / 10..=limit).contains(&primary.number("used_memory_dataset")), "{policy}");
        assert_eq!(primary.number("evicted_keys") + primary.call("DBSIZE").number(), 7000);
        assert_eq!(survivors(&mut primary, "lasting") == 1000, policy.starts_with("volatile"), "{policy}");
        replica.assert_equal_to(&mut primary);
    }
}

#[test]
fn each_ranking_spares_the_keys_that_it_should() {
    for (policy, precious, other) in [
        ("allkeys-lru", "IDLETIME 10", "IDLETIME 5000"),
        ("allkeys-lfu", "FREQ 200", "FREQ 1"),
        ("volatile-ttl", "", ""),
    ] {
        let mut server = Server::tributary(5, &format!("--maxmemory-policy {policy}"));
        let payload = server.call(&format!("SET sample {}; DUMP sample", "v".repeat(200)));
        for (prefix, ttl, option) in [("precious", "90000000", precious), ("other", "9000000", other)] {
            for n in 0..1500 {
                let (key, options) = (format!("{prefix}:{n}"), option.split_whitespace().map(str::as_bytes));
                let head = [b"RESTORE", key.as_bytes(), ttl.as_bytes(), payload.bytes()];
                assert_eq!(server.client.call_args(&head.into_iter().chain(options).collect::<Vec<_>>()), "OK");
            }
        }
        let limit = server.number("used_memory_dataset") * 3 / 4;
        server.ok(&format!("CONFIG SET maxmemory {limit}"));
        wait_for("the evictions", || server.number("used_memory_dataset") <= limit);
        let left = ["precious", "other"].map(|prefix| survivors(&mut server, prefix));
        assert!(left[0] > 1450 && left[1] < 900, "{policy} left {left:?}");
    }
}

#[test]
fn use_is_counted_as_the_policy_asks() {
    let mut server = Server::tributary(2, "--maxmemory-policy allkeys-lfu --lfu-log-factor 0 --lfu-decay-time 0");
    assert_eq!(server.call("SET k v; GET k; APPEND k w; TYPE k; TTL k; EXISTS k; OBJECT FREQ k"), "7");
    let payload = server.call("DUMP k");
    for (policy, is_reset_by_reading) in [("allkeys-lru", true), ("allkeys-lrm", false)] {
        server.ok(&format!("CONFIG SET maxmemory-policy {policy}"));
        server.client.call_args(&[b"RESTORE", &b"k"[..], b"0", payload.bytes(), b"REPLACE", b"IDLETIME", b"5000"]);
        assert_eq!(server.call("GET k; OBJECT IDLETIME k").number() < 5000, is_reset_by_reading);
    }
}

#[test]
fn with_nothing_to_evict_only_what_needs_memory_is_refused() {
    for policy in ["noeviction", "volatile-lru"] {
        let mut server = Server::tributary(4, &format!("--maxmemory 1mb --maxmemory-policy {policy}"));
        let replies = write(&mut server, "key", 10_000, |_| String::new());
        let accepted = replies.iter().filter(|reply| **reply == "OK").count();
        assert!((3000..5000).contains(&accepted) && replies[5000..].iter().all(|reply| *reply == OOM));
        server.ok("CONFIG SET maxmemory 900kb");
        let others = server.client.pipeline(&["MSET a 1 b 2 c 3", "LPUSH l v", "STRLEN key:0", "DEL key:0", "DBSIZE"]);
        assert_eq!(others, [OOM, OOM, "200", "1", &(accepted - 1).to_string()]);
        server.ok("FLUSHALL");
        let growth: Vec<_> = (0..40).map(|n| format!("SETRANGE {{a}}{n} 4000000 x")).collect();
        assert_eq!(server.client.pipeline(&growth).iter().filter(|reply| !reply.is_error()).count(), 1);
        assert_eq!(server.client.pipeline(&["MULTI", "SET a 1", "DISCARD"])[1], OOM);
        server.ok("DEL {a}0; SET a 1");
    }
}

#[test]
fn a_replica_applies_the_stream_past_its_own_limits_and_evicts_once_promoted() {
    let flags =
        "--maxmemory 1mb --maxmemory-policy allkeys-lru --proto-max-bulk-len 1mb --client-query-buffer-limit 1mb";
    let (mut primary, mut replica) = (Server::stock(Peer::Redis70, ""), Server::tributary(3, flags));
    fill(&mut primary, 0..20_000);
    replica.follow(primary.port);
    fill(&mut primary, 20_000..40_000);
    primary.client.call_args(&[b"RPUSH", &b"list"[..], &random_bytes(3 << 20)]);
    primary.call("SETBIT bits 30000000 1; SETRANGE text 3000000 x");
    replica.assert_equal_to(&mut primary);
    assert_eq!((replica.number("evicted_keys"), primary.number("sync_full")), (0, 1));
    replica.ok("REPLICAOF NO ONE");
    wait_for("the evictions", || replica.number("used_memory_dataset") <= 1 << 20);
}
