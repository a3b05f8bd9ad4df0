//! Role changes and chains.

use crate::support::*;

const ROOMY: &str = "--repl-backlog-size 64mb";

#[test]
fn after_a_promotion_the_sibling_and_the_old_primary_continue() {
    let mut old = Server::tributary(4, ROOMY);
    let (mut new, mut sibling) = (Server::tributary(3, ROOMY), Server::stock(Peer::Valkey91, ""));
    [&mut new, &mut sibling].into_iter().for_each(|replica| replica.follow(old.port));
    (0..20).for_each(|round| mixed_writes(&mut old.connect(), round));
    [&mut new, &mut sibling].into_iter().for_each(|replica| replica.catch_up(&mut old));
    new.ok("SLAVEOF NO ONE");
    assert_eq!(new.info("master_replid2"), old.info("master_replid"));
    (0..20).for_each(|round| mixed_writes(&mut new.connect(), round));
    for replica in [&mut old, &mut sibling] {
        replica.follow(new.port);
        replica.assert_equal_to(&mut new);
    }
    assert_eq!(new.sync_counts(), [0, 2, 0]);
}

#[test]
fn equal_offsets_in_diverged_histories_need_a_full_sync() {
    let (mut primary, mut detached) = (Server::tributary(2, ""), Server::tributary(3, ""));
    detached.follow(primary.port);
    detached.ok("REPLICAOF NO ONE; SET k a");
    primary.ok("SET k b");
    assert_eq!(detached.number("master_repl_offset"), primary.number("master_repl_offset"));
    detached.follow(primary.port);
    detached.assert_equal_to(&mut primary);
    assert_eq!(primary.sync_counts(), [2, 0, 1]);
}

#[test]
fn a_leaf_that_syncs_from_the_middle_stays_in_the_stream_s_database() {
    let (mut top, mut middle) = (Server::stock(Peer::Redis70, ""), Server::tributary(3, ""));
    middle.follow(top.port);
    top.ok("SELECT 5; SET before 1");
    middle.catch_up(&mut top);
    let mut leaves = [Server::stock(Peer::Redis62, ""), Server::tributary(2, "")];
    leaves.iter_mut().for_each(|leaf| leaf.follow(middle.port));
    top.ok("SET after 2");
    for leaf in &mut leaves {
        leaf.assert_equal_to(&mut top);
        assert_eq!(leaf.call("DBSIZE"), "0");
    }
}

#[test]
fn a_write_beside_a_role_change_is_either_answered_and_kept_or_refused() {
    let mut server = Server::tributary(4, "--client-output-buffer-limit replica 0 0 0");
    let mut stream = ScriptedReplica::attach(&server);
    let writers = Background::start(&server, 4, |client, connection, _| {
        let replies = client.pipeline(&[
            format!("GET n{connection}"),
            format!("INCR n{connection}"),
            format!("GET n{connection}"),
        ]);
        assert!(!replies[1].is_error() || replies[1].to_string().starts_with("-READONLY"));
        assert_eq!(replies[2].number() - replies[0].number(), i64::from(!replies[1].is_error()));
    });
    writers.run_for(200);
    let nobody = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    server.start_following(nobody.local_addr().unwrap().port());
    let answered = server.call("MGET n0 n1 n2 n3");
    writers.run_for(50);
    writers.stop();
    assert_eq!(server.call("MGET n0 n1 n2 n3"), answered);
    assert_eq!(stream.read_all(&mut server).len() as i64 - 1, answered.items().iter().map(Value::number).sum::<i64>());
}

#[test]
fn role_changes_in_any_phase_of_a_sync_leave_one_source_s_data() {
    let mut sources = [Server::tributary(2, ROOMY), Server::tributary(3, ROOMY)];
    sources.iter_mut().for_each(|source| fill(source, 0..30_000));
    let (mut middle, mut leaf) = (Server::tributary(4, ""), Server::tributary(2, ""));
    leaf.start_following(middle.port);
    let writers = Background::mixed_writes(&sources[0]);
    for _ in 0..150 {
        let command = match fastrand::u8(..4) {
            0 => "REPLICAOF NO ONE; INCR local".into(),
            1 => "CLIENT KILL TYPE master".into(),
            source => format!("REPLICAOF 127.0.0.1 {}", sources[usize::from(source) - 2].port),
        };
        assert!(!middle.call(&command).is_error());
        writers.run_for(fastrand::u64(..8));
    }
    middle.call(&format!("REPLICAOF 127.0.0.1 {}", sources[0].port));
    writers.stop();
    middle.assert_equal_to(&mut sources[0]);
    leaf.assert_equal_to(&mut sources[0]);
}
