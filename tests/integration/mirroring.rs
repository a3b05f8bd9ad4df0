//! Random commands of every family, through each kind of link. Every replica must end up with it all.

use crate::support::templates::*;
use crate::support::*;

fn write_rounds(primary: &mut Server, generator: &mut Generator, rounds: usize) {
    let mut writer = primary.connect();
    (0..rounds).for_each(|_| _ = writer.pipeline(&generator.commands(100)));
}

/// Each replica attaches while writes go on, and then follows the stream.
fn mirror(
    primary: &mut Server,
    replicas: &mut [Server],
    generator: &mut Generator,
    check: impl Fn(&mut Server, &mut Server),
) {
    for replica in replicas.iter_mut() {
        write_rounds(primary, generator, 20);
        replica.start_following(primary.port);
        write_rounds(primary, generator, 20);
        // Not from the generator, so that a seed always gives the same commands.
        wait_for("the link", || {
            primary.call("INCR waits; RPUSH waited x");
            replica.info("master_link_status") == "up"
        });
    }
    let full_syncs = primary.number("sync_full");
    for _ in 0..12 {
        write_rounds(primary, generator, 25);
        replicas.iter_mut().for_each(|replica| check(replica, primary));
    }
    assert_eq!(primary.number("sync_full"), full_syncs);
    replicas.iter().for_each(|replica| assert!(!replica.log().contains("CRITICAL")));
}

#[test]
fn old_and_new_replicas_mirror_tributary() {
    let mut replicas = [Peer::Redis70, Peer::Redis86, Peer::Valkey91]
        .map(|peer| Server::stock(peer, ""))
        .into_iter()
        .collect::<Vec<_>>();
    replicas.extend([Server::tributary(1, ""), Server::tributary(3, SMALL_LIMITS)]);
    let mut generator = Generator::new(1, &[COMMON, EFFECTS, REDIS_8]);
    mirror(&mut Server::tributary(5, ""), &mut replicas, &mut generator, Server::assert_holds_all_of);
}

#[test]
fn redis_6_mirrors_tributary() {
    let (mut primary, mut replicas) =
        (Server::tributary(4, &format!("--rdb-version 9 {SMALL_LIMITS}")), [Server::stock(Peer::Redis62, "")]);
    mirror(&mut primary, &mut replicas, &mut Generator::new(2, &[COMMON, EFFECTS]), Server::assert_holds_all_of);
}

#[test]
fn field_deadlines_reach_redis_and_valkey_from_one_primary() {
    let mut replicas =
        [Server::stock(Peer::Redis86, ""), Server::stock(Peer::Valkey91, ""), Server::tributary(2, SMALL_LIMITS)];
    let mut generator = Generator::new(3, &[COMMON, FIELD_DEADLINES, FIELD_DEADLINES, FIELD_DEADLINES, VALKEY_9]);
    mirror(&mut Server::tributary(5, ""), &mut replicas, &mut generator, Server::assert_holds_all_of);
}

#[test]
fn redis_8_commands_reach_redis_8() {
    let (mut replicas, mut generator) =
        ([Server::stock(Peer::Redis86, "")], Generator::new(4, &[COMMON, REDIS_8, REDIS_8, REDIS_8]));
    mirror(&mut Server::tributary(3, SMALL_LIMITS), &mut replicas, &mut generator, Server::assert_holds_all_of);
}

/// A stock primary does not send all of its groups' counters, so its own replicas lack them too. And
/// where names are compared among different scores, its outcome depends on its encoding.
fn tributary_mirrors(peer: Peer, files: &[&'static str]) {
    let mut generator = Generator::new(5, &[files, &[EFFECTS.split_once("\nSORT").unwrap().0]].concat());
    for flags in ["", SMALL_LIMITS] {
        let (mut primary, mut replicas) =
            (Server::stock(peer, flags), [Server::tributary(1, ""), Server::tributary(4, flags)]);
        mirror(&mut primary, &mut replicas, &mut generator, |replica, primary| {
            replica.assert_holds_all_but(&["pending", "entries-read"], primary);
        });
    }
}

#[test]
fn tributary_mirrors_redis_6() {
    tributary_mirrors(Peer::Redis62, &[COMMON]);
}

#[test]
fn tributary_mirrors_redis_7() {
    tributary_mirrors(Peer::Redis70, &[COMMON]);
}

#[test]
fn tributary_mirrors_redis_8() {
    tributary_mirrors(Peer::Redis86, &[COMMON, FIELD_DEADLINES, REDIS_8]);
}

#[test]
fn tributary_mirrors_valkey() {
    tributary_mirrors(Peer::Valkey91, &[COMMON, FIELD_DEADLINES, VALKEY_9]);
}

#[test]
fn a_chain_carries_every_type_from_redis_8_to_valkey() {
    let (mut top, mut middle, mut leaf) =
        (Server::stock(Peer::Redis86, ""), Server::tributary(4, ""), Server::stock(Peer::Valkey91, ""));
    top.fill_with_every_type("early");
    top.call("HPEXPIREAT early:hash 9000000000000 FIELDS 1 a; HPEXPIREAT early:large-hash 9000000000001 FIELDS 2 1 2");
    middle.follow(top.port);
    leaf.follow(middle.port);
    leaf.assert_holds_all_of(&mut top);
    top.fill_with_every_type("late");
    top.call("HEXPIRE late:hash 9999 FIELDS 1 a; HINCRBYFLOAT late:hash a 0.5; HSETEX late:hash PX 1 FIELDS 1 brief v");
    wait_for("the field to expire", || top.call("HEXISTS late:hash brief") == "0");
    leaf.assert_holds_all_of(&mut top);
    assert_eq!(leaf.call("HPEXPIRETIME early:hash FIELDS 2 a b"), "[9000000000000 -1]");
    assert_eq!(middle.sync_counts()[0], 1);

    // Valkey would pass over this one, and so gets its outcome in a snapshot.
    top.ok("SET late:string other IFNE something");
    leaf.assert_holds_all_of(&mut top);
    assert!(middle.sync_counts()[0] == 2 && middle.log().contains("it does not know the primary's 'set'"));
}

#[test]
fn idempotent_producers_survive_a_trip_through_tributary() {
    let (mut top, mut middle, mut leaf) =
        (Server::stock(Peer::Redis86, ""), Server::tributary(3, ""), Server::stock(Peer::Redis86, ""));
    let adds = [
        "XADD s IDMP p early * f v",
        "XADD s IDMPAUTO p * f v g w",
        "XADD s IDMP q late * f v",
        "XADD s IDMPAUTO q * h x",
    ];
    top.ok("XADD s 1 f v; XCFGSET s IDMP-DURATION 9999");
    let mut ids = top.client.pipeline(&adds[..2]);
    middle.follow(top.port);
    leaf.follow(middle.port);
    ids.extend(top.client.pipeline(&adds[2..]));
    assert_eq!(top.client.pipeline(&adds), ids);
    leaf.assert_holds_all_of(&mut top);
    for server in [&mut leaf, &mut middle] {
        server.ok("REPLICAOF NO ONE");
        assert_eq!((server.client.pipeline(&adds), server.call("XLEN s").number()), (ids.clone(), 5));
    }
}
