//! io_uring where it can be had, and epoll elsewhere.

use crate::support::*;
use std::process::Command;

fn assert_replicates(primary: &mut Server, replica: &mut Server) {
    fill(primary, 0..50_000);
    replica.ok(&format!("REPLICAOF localhost {}", primary.port));
    replica.assert_equal_to(primary);
}

#[test]
fn the_fast_one_is_the_default_and_the_other_can_be_chosen() {
    let (mut usual, mut chosen) = (Server::tributary(2, ""), Server::tributary(2, "--io-backend epoll"));
    assert_eq!(usual.info("multiplexing_api"), if is_io_uring_refused() { "epoll" } else { "io_uring" });
    assert_eq!(chosen.info("multiplexing_api"), "epoll");
    assert_replicates(&mut usual, &mut chosen);
}

#[test]
fn under_a_seccomp_profile_everything_falls_back_and_says_why() {
    refuse_io_uring();
    let mut set = WatchedSet::start(None, &[None; 3]);
    for log in [set.servers[0].log(), set.sentinels[0].log()] {
        assert_eq!(
            log.lines().filter(|line| line.contains("Using epoll") && line.contains("seccomp")).count(),
            1,
            "{log}"
        );
    }
    assert!(
        set.servers[0].failed_restart("--io-backend uring").contains("cannot use io_uring: Operation not permitted")
    );
    set.await_switch_from(0);
    assert!(Command::new(TRIBUTARY).args("bench storm --writes 20000".split(' ')).output().unwrap().status.success());
}

#[test]
fn many_shards_start_with_hardly_any_locked_memory() {
    let ordinary = ["prlimit", "--memlock=65536", "unshare", "--user", TRIBUTARY].map(Into::into);
    let [mut primary, mut replica] =
        ["64", "3"].map(|shards| Server::start(&ordinary, &format!("--shards {shards} --repl-zero-copy yes"), None));
    assert_replicates(&mut primary, &mut replica);
    assert!(primary.log().contains(if is_io_uring_refused() { "seccomp" } else { "ulimit -l" }));
}
