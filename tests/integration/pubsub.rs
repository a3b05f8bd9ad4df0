//! Messages and keyspace notifications.

use crate::support::*;

fn subscriber(server: &Server, request: &str) -> Client {
    let mut client = server.connect();
    assert!(client.call(request).to_string().ends_with(" 1]"));
    client
}

#[test]
fn a_message_reaches_channels_and_patterns_here_and_down_a_chain() {
    let (mut primary, mut middle, mut leaf) =
        (Server::tributary(4, ""), Server::tributary(3, ""), Server::stock(Peer::Redis70, ""));
    middle.follow(primary.port);
    leaf.follow(middle.port);
    let mut listeners = [&primary, &middle, &leaf].map(|server| {
        ["SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE news"].map(|request| subscriber(server, request))
    });
    assert_eq!(primary.client.pipeline(&["PUBLISH news a", "SPUBLISH news b", "PUBLISH other c"]), ["2", "1", "0"]);
    for listeners in &mut listeners {
        assert_eq!(
            listeners.each_mut().map(Client::read),
            ["[message news a]", "[pmessage n* news a]", "[smessage news b]"]
        );
    }
    let answers =
        primary.client.pipeline(&["PUBSUB CHANNELS", "PUBSUB NUMSUB news", "PUBSUB NUMPAT", "PUBSUB SHARDCHANNELS x*"]);
    assert_eq!(answers, ["[news]", "[news 1]", "1", "[]"]);

    // What is published on a replica stays there.
    leaf.catch_up(&mut primary);
    assert_eq!(middle.call("PUBLISH news local"), "2");
    assert_eq!(middle.number("master_repl_offset"), primary.number("master_repl_offset"));
    drop(listeners);
    wait_for("the subscribers to go", || primary.number("pubsub_clients") == 0);
}

#[test]
fn every_subscriber_sees_one_order_and_it_is_the_order_of_the_writes() {
    let flags = "--notify-keyspace-events E$";
    let (primary, mut replica) = (Server::tributary(5, flags), Server::tributary(3, flags));
    replica.follow(primary.port);
    let mut listeners = [&primary, &primary, &replica].map(|server| subscriber(server, "PSUBSCRIBE *"));
    let writers = Background::start(&primary, 3, |client, number, round| {
        client.call(&format!("SET {number}:{round}:0 v; PUBLISH c {number}:{round}:1; SET {number}:{round}:2 v"));
    });
    writers.run_for(500);
    let count = 3 * writers.stop().iter().sum::<u64>();
    let [first, second, third] =
        listeners.each_mut().map(|listener| (0..count).map(|_| listener.read().items()[3].text()).collect::<Vec<_>>());
    assert!(first == second && first == third);
    for writer in 0..3 {
        let own = first.iter().filter(|message| message.starts_with(&format!("{writer}:")));
        assert!(
            own.enumerate().all(|(index, message)| *message == format!("{writer}:{}:{}", index / 3 + 1, index % 3))
        );
    }
}

#[test]
fn in_resp3_a_subscriber_runs_any_command_and_its_reply_comes_first() {
    let server = Server::tributary(3, "");
    let mut client = server.connect();
    assert_eq!(format!("{:?}", client.call("HELLO 3; SUBSCRIBE c")), ">[$\"subscribe\", $\"c\", :1]");
    assert_eq!(client.call("MULTI; PUBLISH c m; INCR n; EXEC"), "[1 1]");
    assert_eq!(format!("{:?}", client.read()), ">[$\"message\", $\"c\", $\"m\"]");
}

#[test]
fn what_the_server_does_by_itself_is_announced() {
    let mut server = Server::tributary(4, "--notify-keyspace-events Exehnm --maxmemory-policy allkeys-random");
    let mut listener = subscriber(&server, "PSUBSCRIBE *");
    for (commands, events) in [
        ("SET k v PX 1", "new k; expired k"),
        ("GET k", "keymiss k"),
        ("HSET h f v g w; HPEXPIRE h 1 FIELDS 1 f", "new h; hset h; hexpire h; hexpired h"),
        ("CONFIG SET maxmemory 1", "evicted h"),
    ] {
        server.call(commands);
        events
            .split("; ")
            .for_each(|event| assert_eq!(listener.read().to_string(), format!("[pmessage * __keyevent@0__:{event}]")));
    }
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped_at_its_limit() {
    let mut server = Server::tributary(2, "--client-output-buffer-limit pubsub 1mb 0 0");
    let _deaf = subscriber(&server, "SUBSCRIBE c");
    assert!(server.call("CLIENT LIST TYPE pubsub").text().contains(" flags=P db=0 sub=1 "));
    wait_for("the subscriber to be dropped", || {
        server.client.call_args(&[b"PUBLISH", &b"c"[..], &[0; 200_000]]) == "0"
    });
    assert!(server.log().contains("output buffer limits"));
}
