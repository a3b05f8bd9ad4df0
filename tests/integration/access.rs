//! Users, their rules and their file, and what is kept from those without them.

use crate::support::*;
use std::fs;

#[test]
fn rules_allow_and_deny_what_redis_s_do() {
    let mut servers = [Server::tributary(4, ""), Server::stock(Peer::Redis70, "")];
    let users = [
        "~a* +@read +set",
        "%R~a* %W~b* +@all -del",
        "&news.* +@pubsub",
        "+get ~a (+copy ~b*)",
        "allkeys +@all -@dangerous +config|get",
    ];
    let requests = [
        "GET a",
        "GET b",
        "SET a 1",
        "SET b 1",
        "SET b 1 GET",
        "MGET a b",
        "COPY a b",
        "COPY b1 b2",
        "DEL b",
        "PUBLISH news.x 1",
        "PUBLISH old 1",
        "CONFIG GET x",
        "CONFIG SET x 1",
        "KEYS *",
        "ZUNIONSTORE b 1 a",
    ];
    for rules in users {
        servers.iter_mut().for_each(|server| server.ok(&format!("ACL SETUSER u reset on {rules}")));
        for request in requests {
            let [mine, theirs] =
                servers.each_mut().map(|server| server.call(&format!("ACL DRYRUN u {request}")) == "OK");
            assert_eq!(mine, theirs, "{request} under {rules}");
        }
    }
}

#[test]
fn denials_hold_in_transactions_and_scripts_and_are_logged() {
    let mut server = Server::tributary(4, "");
    server.ok("ACL SETUSER u on >pw ~mine:* +@all");
    let mut user = server.connect();
    assert_eq!(user.call("AUTH u pw; MULTI; SET mine:1 1"), "QUEUED");
    server.ok("ACL SETUSER u -set");
    assert!(user.call("EXEC").is_error());
    assert!(
        user.call_args(&["EVAL", "redis.call('incr', 'theirs')", "0"]).to_string().contains("ACL failure in script")
    );
    let entries = server.call("ACL LOG");
    let places: Vec<_> = entries
        .items()
        .iter()
        .map(|entry| format!("{} {}", entry.pairs()["context"], entry.pairs()["object"]))
        .collect();
    assert_eq!(places, ["lua theirs", "multi set"]);
    assert_eq!(server.call("ACL DELUSER u; DBSIZE"), "0");
    assert!(user.read_to_end().is_empty());
}

#[test]
fn a_stranger_can_run_nothing_and_hold_little() {
    let server = Server::tributary(2, "--requirepass secret");
    for request in ["PSYNC ? -1", "SYNC", "GET a", "MONITOR", "SUBSCRIBE a", "REPLCONF listening-port 1", "MULTI"] {
        assert!(server.connect().call(request).to_string().starts_with("-NOAUTH"), "{request}");
    }
    let mut stranger = server.connect();
    stranger.send(&[b'x'; 20_000]);
    assert!(stranger.read_to_end().iter().all(Value::is_error));
}

#[test]
fn passwords_show_in_no_log() {
    let mut server = Server::tributary(2, "--slowlog-log-slower-than 0 --loglevel debug");
    let mut monitor = server.connect();
    assert_eq!(monitor.call("MONITOR"), "OK");
    server.call("ACL SETUSER u on >hunter2 +@all; AUTH u hunter2; AUTH u hunter22; HELLO 2 AUTH u hunter2");
    server.call("CONFIG SET masterauth hunter2; CONFIG SET requirepass hunter2; ECHO last");
    let lines: Vec<_> =
        std::iter::repeat_with(|| monitor.read().text()).take_while(|line| !line.contains("last")).collect();
    for record in [lines.concat(), server.call("SLOWLOG GET -1").to_string()] {
        assert!(record.contains("(redacted)") && !record.contains("hunter2"), "{record}");
    }
    assert!(!(server.log() + &server.call("ACL LOG").to_string()).contains("hunter2"));
}

#[test]
fn a_bad_acl_file_changes_nothing_and_names_its_line() {
    let mut server = Server::tributary(2, "");
    let path = server.path("users.acl");
    fs::write(&path, "\u{feff}user app on >pw ~* +@all\r\n").unwrap();
    server.restart_as(&[TRIBUTARY.into()], "--aclfile users.acl");
    server.ok("ACL SETUSER other on >pw2 %R~x* (+get ~y); ACL SAVE");
    let users = server.call("ACL LIST");
    assert_eq!(server.call("ACL LOAD; ACL LIST"), users);
    fs::write(&path, "user new on\nuser bad +nonsense\n").unwrap();
    assert!(server.call("ACL LOAD").to_string().contains("line 2: '+nonsense'"));
    assert_eq!(server.call("ACL LIST"), users);
    assert!(server.failed_restart("").contains("line 2: '+nonsense'"));
}

#[test]
fn a_renamed_command_replicates_to_servers_with_the_same_line() {
    let flags = "--rename-command SET PUT";
    let (mut primary, mut replica, mut stock) =
        (Server::tributary(2, flags), Server::tributary(2, flags), Server::stock(Peer::Redis70, flags));
    replica.follow(primary.port);
    stock.follow(primary.port);
    assert!(primary.call("SET a 1").is_error());
    primary.ok("PUT a 1; PUT b 1 EX 100");
    replica.assert_equal_to(&mut primary);
    stock.catch_up(&mut primary);
    assert_eq!(stock.call("GET a"), "1");
}
