//! Failovers, with real processes.

use crate::support::*;
use nix::sys::signal::Signal;
use redis::sentinel::{SentinelClient, SentinelServerType};
use std::fs;
use std::os::unix::fs::PermissionsExt;

const OURS: Kind = None;
const REDIS: Kind = Some(Peer::Redis70);

fn kill_the_primary(mut set: WatchedSet) -> (WatchedSet, usize) {
    set.servers[0].ok("SET before kill");
    assert_eq!(set.servers[0].call("WAIT 2 0"), "2");
    set.servers[0].kill();
    let new = set.await_switch_from(0);
    set.servers[new].reconnect();
    assert_eq!(set.servers[new].call("SET after kill; GET before"), "kill");
    (set, new)
}

#[test]
fn our_sentinels_replace_our_primary_and_demote_it_when_it_returns() {
    let mut set = WatchedSet::start(OURS, &[OURS; 3]);
    let mut listener = set.sentinels[0].connect();
    listener.call("PSUBSCRIBE +?down +switch-*");
    listener.read();
    let old_port = set.servers[0].port;
    set.servers[2].ok("CONFIG SET replica-priority 10");
    let (mut set, new) = kill_the_primary(set);
    assert_eq!((new, set.servers[2].sync_counts()), (2, [0, 1, 0]));
    let switch = std::iter::repeat_with(|| listener.read()).find(|event| event.items()[2] == "+switch-master").unwrap();
    assert_eq!(switch.items()[3].text(), format!("set 127.0.0.1 {old_port} 127.0.0.1 {}", set.servers[2].port));
    assert!(set.sentinels.iter().any(|sentinel| sentinel.log().contains("+odown master set")));

    set.servers[0].restart();
    wait_for("the old primary to be demoted", || set.is_in_place(0, new));
    // With nobody left to ask, it has only its file.
    set.sentinels.iter_mut().for_each(Server::kill);
    set.servers.iter_mut().for_each(Server::kill);
    set.sentinels[0].restart();
    assert_eq!(set.sentinels[0].primary_port(), set.servers[2].port);
    assert!(set.sentinels[0].info("master0").ends_with("slaves=2,sentinels=3"));
}

#[test]
fn our_sentinels_replace_a_stock_primary() {
    for peer in [Peer::Redis62, Peer::Redis86, Peer::Valkey91] {
        kill_the_primary(WatchedSet::start(Some(peer), &[OURS; 3]));
    }
}

#[test]
fn redis_s_sentinels_replace_our_primary() {
    kill_the_primary(WatchedSet::start(OURS, &[REDIS; 3]));
}

#[test]
fn a_mixed_quorum_needs_both_kinds_and_either_can_lead() {
    let set = WatchedSet::with(OURS, "", &[OURS, REDIS, Some(Peer::Valkey91)], "sentinel monitor set 127.0.0.1 PORT 3");
    kill_the_primary(set);
    for leader in [0, 1] {
        let mut set = WatchedSet::start(REDIS, &[OURS, REDIS]);
        // It votes, and never sees a quorum itself.
        set.sentinels[1 - leader].ok("SENTINEL SET set quorum 3");
        assert!(kill_the_primary(set).0.sentinels[leader].log().contains("+elected-leader"));
    }
}

#[test]
fn a_client_library_follows_the_switch() {
    let mut set = WatchedSet::start(OURS, &[OURS; 3]);
    let addresses = set.sentinels.iter().map(|sentinel| format!("redis://127.0.0.1:{}", sentinel.port)).collect();
    let mut library = SentinelClient::build(addresses, String::from("set"), None, SentinelServerType::Master).unwrap();
    let mut increment =
        || library.get_connection().and_then(|mut it| redis::cmd("INCR").arg("n").query::<u64>(&mut it));
    assert_eq!(increment().unwrap(), 1);
    assert_eq!(set.servers[0].call("SET flush 1; WAIT 2 0"), "2");
    set.servers[0].kill();
    wait_for("a write to the new primary", || increment().is_ok_and(|count| count >= 2));
}

#[test]
fn a_planned_failover_loses_no_answered_write_and_needs_no_full_sync() {
    for kind in [OURS, REDIS] {
        let mut set = WatchedSet::start(kind, &[OURS; 3]);
        let mut writer = set.servers[0].connect();
        let writing = std::thread::spawn(move || {
            let mut increment = || {
                std::io::Write::write_all(writer.stream.get_mut(), b"INCR n\r\n").ok()?;
                writer.try_read().filter(|reply| !reply.is_error())
            };
            std::iter::from_fn(&mut increment).count() as i64
        });
        wait_for("some writes", || set.servers[1].call("EXISTS n") == "1");
        set.sentinels[1].ok("SENTINEL FAILOVER set");
        let (new, answered) = (set.await_switch_from(0), writing.join().unwrap());
        wait_for("the old primary to follow", || set.is_in_place(0, new));
        set.sentinels[1].wait_for_log("+failover-end");
        set.servers[new].reconnect();
        assert!(set.servers[new].call("GET n").number() >= answered);
        assert_eq!(set.servers[new].number("sync_full"), 0);
    }
}

#[test]
fn the_replica_furthest_ahead_is_chosen_and_one_with_priority_zero_never() {
    let mut set = WatchedSet::start(OURS, &[OURS; 3]);
    set.servers[1].signal(Signal::SIGSTOP);
    // More than the sockets hold.
    (0..40).for_each(|_| fill(&mut set.servers[0], 0..9000));
    assert_eq!(set.servers[0].call("WAIT 1 0"), "1");
    set.servers[0].kill();
    set.servers[1].signal(Signal::SIGCONT);
    assert_eq!(set.await_switch_from(0), 2);

    set.sentinels.iter().for_each(|sentinel| sentinel.wait_for_log("+switch-master"));
    wait_for("the failover to end", || set.sentinels.iter().any(|sentinel| sentinel.log().contains("+failover-end")));
    set.servers[1].reconnect();
    set.servers[1].ok("CONFIG SET replica-priority 0");
    set.servers[2].kill();
    wait_for("a refusal", || set.sentinels.iter().any(|it| it.log().contains("-failover-abort-no-good-slave")));
    assert_eq!(set.servers[1].info("role"), "slave");
}

#[test]
fn a_minority_never_promotes_whatever_its_quorum() {
    let mut set = WatchedSet::with(OURS, "", &[OURS; 3], "sentinel monitor set 127.0.0.1 PORT 1");
    set.sentinels[1..].iter_mut().for_each(Server::kill);
    wait_for("them to be missed", || {
        set.sentinels[0].call("SENTINEL CKQUORUM set").to_string().contains("NOQUORUM 1 usable")
    });
    set.servers[0].kill();
    wait_for("the outage to last", || {
        let primary = set.sentinels[0].call("SENTINEL MASTER set").pairs();
        primary.get("o-down-time").is_some_and(|time| time.number() > 2000)
    });
    assert!(set.servers[1..].iter_mut().all(|replica| replica.info("role") == "slave"));
    set.sentinels.pop();
    set.sentinels[1].restart();
    set.await_switch_from(0);
}

#[test]
fn passwords_names_and_scripts_work_through_a_failover() {
    let folder = tempfile::tempdir().unwrap();
    let (script, calls) = (folder.path().join("a script; true"), folder.path().join("calls"));
    fs::write(&script, format!("#!/bin/sh\nIFS='|'; echo \"$*\" >>{calls:?}\n")).unwrap();
    fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    let lines = format!(
        "requirepass secret\nsentinel monitor set localhost PORT 2\nsentinel auth-pass set secret\n\
         sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\nsentinel announce-ip localhost\n\
         sentinel notification-script set {script:?}\nsentinel client-reconfig-script set {script:?}"
    );
    let flags = "--requirepass secret --masterauth secret --replica-announce-ip localhost";
    let mut set = WatchedSet::with(OURS, flags, &[OURS, OURS, REDIS], &lines);
    assert!(set.sentinels[0].connect().call("SENTINEL MASTERS").to_string().contains("NOAUTH"));
    set.servers[0].kill();
    let new = set.await_switch_from(0);
    assert_eq!(set.sentinels[0].call("SENTINEL GET-MASTER-ADDR-BY-NAME set").items()[0], "localhost");
    let (from, to) = (set.servers[0].port, set.servers[new].port);
    for call in [format!("+sdown|master set localhost {from}\n"), format!("|start|localhost|{from}|localhost|{to}\n")] {
        wait_for(&call, || fs::read_to_string(&calls).unwrap_or_default().matches(&call).count() >= 2);
    }
    assert!(!set.sentinels[0].log().contains("secret"));
}

#[test]
fn a_planned_failover_that_times_out_changes_nothing_and_holds_up_no_later_one() {
    let mut set = WatchedSet::start(OURS, &[OURS; 3]);
    let link = Proxy::to(set.servers[0].port);
    set.servers[1].follow(link.port);
    set.servers[2].ok("CONFIG SET replica-priority 0");
    set.sentinels
        .iter_mut()
        .for_each(|it| it.ok("SENTINEL SET set failover-timeout 600000 down-after-milliseconds 3000"));
    link.hold();
    set.servers[0].ok("SET answered write");
    set.sentinels[0].ok("SENTINEL FAILOVER set");
    set.sentinels[0].wait_for_log("-failover-abort-slave-timeout");
    set.servers[0].ok("SET later write");
    assert!(set.sentinels.iter().all(|sentinel| !sentinel.log().contains("+sdown master")));

    link.release();
    assert_eq!(set.servers[0].call("WAIT 2 0"), "2");
    set.servers[0].kill();
    assert_eq!(set.await_switch_from(0), 1);
}

#[test]
fn a_replica_that_restarts_as_an_empty_primary_is_not_promoted() {
    let mut set = WatchedSet::with(OURS, "", &[OURS], "sentinel monitor set 127.0.0.1 PORT 1");
    set.servers.iter_mut().for_each(Server::kill);
    set.servers[1].restart();
    set.sentinels[0].wait_for_log("+reboot slave");
    let refusals = |set: &WatchedSet| set.sentinels[0].log().matches("no-good-slave").count();
    let before = refusals(&set);
    wait_for("a refusal", || refusals(&set) > before);
    assert_eq!(set.sentinels[0].primary_port(), set.servers[0].port);
}
