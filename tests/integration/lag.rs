//! A replica that has more to do than follow its primary.

use crate::support::*;

#[test]
fn readers_that_saturate_a_replica_do_not_make_its_lag_grow() {
    let (mut primary, mut replica) = (Server::tributary(2, ""), Server::tributary(2, ""));
    replica.follow(primary.port);
    primary.call("SETBIT left 8000000 1; SETBIT right 8000000 1");
    replica.catch_up(&mut primary);
    // By turns alone, each round would let one read of the stream through.
    let readers = Background::start(&replica, 4, |client, number, _| {
        let mut requests = vec![format!("BITCOUNT {}", ["left", "right"][number % 2]); 100];
        requests.push("ECHO 1".into());
        assert!(client.pipeline(&requests).iter().all(|count| *count == "1"));
    });
    let value = "x".repeat(1000);
    let writers = Background::start(&primary, 1, move |client, _, _| {
        client.pipeline(&(0..200).map(|key| format!("SET {key} {value}")).collect::<Vec<_>>());
    });
    for _ in 0..3 {
        writers.run_for(500);
        readers.run_for(1);
        wait_for("a small lag", || {
            primary.number("master_repl_offset") - replica.number("slave_repl_offset") < 8 << 20
        });
    }
    writers.stop();
    readers.stop();
    replica.assert_equal_to(&mut primary);
    assert_eq!(primary.sync_counts(), [1, 0, 0]);
}
