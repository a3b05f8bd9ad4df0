//! Promise 4: either end of a link can be a stock server.

use crate::support::*;

const ROOMY: &str = "--repl-backlog-size 64mb --client-output-buffer-limit replica 0 0 0";

/// A full sync under writes, a cut link, a partial resync, and equal data.
fn replicate(mut primary: Server, mut replica: Server) {
    fill(&mut primary, 0..50_000);
    for (name, value) in
        [("large", random_bytes(700_000)), ("runs", vec![b'r'; 9000]), ("empty", vec![]), ("-70000", b"-128".into())]
    {
        assert_eq!(primary.client.call_args(&[b"SET", name.as_bytes(), &value]), "OK");
    }
    replica.ok("SET left-over 1");
    let (proxy, writes) = (Proxy::holding_after(0, primary.port), Background::mixed_writes(&primary));
    writes.run_for(20);
    replica.start_following(proxy.port);
    proxy.pass(1_000_000);
    writes.run_for(20);
    proxy.release();
    replica.wait_for_info("master_link_status", "up");
    primary.wait_for_info("slave0", "state=online");
    writes.run_for(20);

    // With the writers at rest, the gap stays within the backlog however slow this machine is.
    proxy.cut();
    writes.stop();
    replica.wait_for_info("master_link_status", "down");
    (0..20).for_each(|round| mixed_writes(&mut primary.connect(), round));
    proxy.release();
    replica.wait_for_info("master_link_status", "up");
    (0..20).for_each(|round| mixed_writes(&mut primary.connect(), round));

    replica.assert_equal_to(&mut primary);
    assert_eq!(primary.sync_counts()[..2], [1, 1]);
    assert_eq!(replica.call("SET a b"), "-READONLY You can't write against a read only replica.");
    let offset = primary.number("master_repl_offset");
    primary.wait_for_info("slave0", &format!("port={},state=online,offset={offset},", replica.port));
}

macro_rules! both_roles {
    ($($module:ident: $peer:expr, $shards:expr;)*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn follows_tributary() {
                replicate(Server::tributary($shards, ROOMY), Server::stock($peer, "--repl-diskless-load disabled"));
            }

            #[test]
            fn follows_tributary_loading_from_the_socket() {
                let primary = Server::tributary($shards + 1, &format!("{ROOMY} --rdbcompression no --repl-zero-copy yes"));
                replicate(primary, Server::stock($peer, "--repl-diskless-load swapdb"));
            }

            #[test]
            fn leads_tributary_with_an_end_mark() {
                let primary = Server::stock($peer, &format!("{ROOMY} --repl-diskless-sync yes"));
                replicate(primary, Server::tributary($shards, "--repl-diskless-load swapdb"));
            }

            #[test]
            fn leads_tributary_with_a_length() {
                let primary = Server::stock($peer, &format!("{ROOMY} --repl-diskless-sync no"));
                replicate(primary, Server::tributary($shards + 2, ""));
            }

            #[test]
            fn shares_a_password_with_tributary() {
                let flags = "--requirepass secret --masterauth secret";
                let mut chain = [Server::stock($peer, flags), Server::tributary($shards, flags), Server::stock($peer, flags)];
                chain.iter_mut().for_each(|server| server.ok("AUTH secret"));
                let [top, middle, leaf] = &mut chain;
                middle.follow(top.port);
                leaf.follow(middle.port);
                top.ok("SET a b");
                leaf.assert_equal_to(top);
            }
        }
    )*};
}

both_roles! {
    redis_6_2: Peer::Redis62, 1;
    redis_7_0: Peer::Redis70, 4;
    redis_8_6: Peer::Redis86, 2;
    valkey_9_1: Peer::Valkey91, 3;
}

#[test]
fn tributary_follows_tributary_with_any_shard_counts() {
    for (primary_shards, replica_shards) in [(1, 5), (7, 2), (34, 3)] {
        replicate(Server::tributary(primary_shards, ROOMY), Server::tributary(replica_shards, ""));
    }
}

#[test]
fn a_stock_primary_s_transactions_waits_and_messages_are_followed() {
    for peer in [Peer::Redis62, Peer::Redis70, Peer::Redis86, Peer::Valkey91] {
        let (mut primary, mut replica) = (Server::stock(peer, ""), Server::tributary(3, ""));
        replica.follow(primary.port);
        primary.call("MULTI; SET a 1; SELECT 2; INCR b; PUBLISH channel message; SETEX c 9999 v; EXEC");
        assert_eq!(primary.call("SELECT 0; SET d 1; WAIT 1 0"), "1");
        replica.assert_equal_to(&mut primary);
    }
}
