//! One sentinel: its commands beside Redis's, its file, and bad input.

use crate::support::*;
use nix::sys::signal::Signal;
use std::fs;
use std::process::Command;

const ID: &str = "aaaaaaaaaabbbbbbbbbbccccccccccdddddddddd";
const OTHER_ID: &str = "eeeeeeeeeebbbbbbbbbbccccccccccdddddddddd";

fn watching(primary: &Server) -> Server {
    Server::sentinel(None, &format!("sentinel monitor set 127.0.0.1 {} 2\n", primary.port))
}

#[test]
fn commands_answer_as_redis_s_sentinel_does() {
    let mut set = WatchedSet::start(None, &[None, Some(Peer::Redis70)]);
    let (port, [ours, theirs]) = (set.servers[0].port, &mut set.sentinels[..]) else { unreachable!() };
    for kind in ["MASTERS", "REPLICAS set", "SLAVES set", "SENTINELS set"] {
        let names = |sentinel: &mut Server| {
            let nodes = sentinel.call(&format!("SENTINEL {kind}"));
            Vec::from_iter(nodes.items()[0].items().iter().step_by(2).map(Value::text))
        };
        assert_eq!(names(ours), names(theirs));
    }
    let requests = format!(
        "PING; ROLE; INFO sentinel; GET k; PUBLISH c m; AUTH x; SENTINEL; SENTINEL nothing; SENTINEL MASTER; \
         SENTINEL MASTER x; SENTINEL GET-MASTER-ADDR-BY-NAME x; SENTINEL GET-MASTER-ADDR-BY-NAME set; \
         SENTINEL CKQUORUM set; SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 0 *; \
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 7 {ID}; SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 x 7 *; \
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 7 {OTHER_ID}; SENTINEL MONITOR set 127.0.0.1 {port} 1; \
         SENTINEL MONITOR two 127.0.0.1 {port} 0; SENTINEL MONITOR two 127.0.0.1 {port} 9; SENTINEL CKQUORUM x; \
         SENTINEL SET two quorum 0; SENTINEL SET two colour red; SENTINEL SET two notification-script /bin/true; \
         SENTINEL SET two quorum 3 parallel-syncs 2; SENTINEL RESET t*; SENTINEL REMOVE two; SENTINEL REMOVE two; \
         SENTINEL FAILOVER x; SENTINEL CONFIG SET announce-port x; SENTINEL CONFIG SET colour red; \
         SENTINEL CONFIG SET sentinel-user someone; SENTINEL CONFIG GET sentinel-*; SENTINEL FLUSHCONFIG; \
         SENTINEL PENDING-SCRIPTS; UNSUBSCRIBE; SUBSCRIBE a; PSUBSCRIBE b*; PING; PUNSUBSCRIBE; UNSUBSCRIBE a"
    );
    for request in requests.split("; ") {
        assert_eq!(ours.call(request), theirs.call(request), "{request}");
    }
    assert!(ours.call("HELLO 3").to_string().contains("sentinel"));
}

#[test]
fn a_vote_is_stored_before_it_is_given_and_is_not_given_twice() {
    let primary = Server::tributary(1, "");
    let mut sentinel = watching(&primary);
    let ask = |sentinel: &mut Server, epoch: u8, id: &str| {
        let answer = sentinel.call(&format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {} {epoch} {id}", primary.port));
        answer.items()[1].text()
    };
    let id = sentinel.call("SENTINEL MYID");
    assert_eq!([ask(&mut sentinel, 5, ID), ask(&mut sentinel, 5, OTHER_ID)], [ID, ID]);
    sentinel.restart();
    assert_eq!((ask(&mut sentinel, 5, OTHER_ID), sentinel.call("SENTINEL MYID")), ("*".into(), id));

    let file = sentinel.path("sentinel.conf");
    fs::remove_file(&file).and_then(|()| fs::create_dir(&file)).unwrap();
    assert_eq!(ask(&mut sentinel, 6, OTHER_ID), "*");
    assert!(sentinel.log().contains("sentinel.conf\", and so gives no vote"));
    fs::remove_dir(&file).unwrap();
    wait_for("the vote", || ask(&mut sentinel, 6, OTHER_ID) == OTHER_ID);
}

#[test]
fn its_file_keeps_comments_and_moves_to_and_from_redis() {
    let mut set = WatchedSet::with(
        None,
        "",
        &[None, Some(Peer::Redis70)],
        "# größe\r\nrequirepass secret\nsentinel monitor set 127.0.0.1 PORT 2",
    );
    for (sentinel, other_kind) in set.sentinels.iter_mut().zip([Some(Peer::Redis70), None]) {
        sentinel.ok("SENTINEL SET set parallel-syncs 7 auth-user odd\\one; SENTINEL FLUSHCONFIG");
        let (id, file) = (sentinel.call("SENTINEL MYID"), fs::read_to_string(sentinel.path("sentinel.conf")).unwrap());
        sentinel.kill();
        assert!(file.starts_with("# größe"));
        let mut moved = Server::sentinel(other_kind, &file);
        assert_eq!(moved.call("AUTH secret; SENTINEL MYID"), id);
        let primary = moved.call("SENTINEL MASTER set").pairs();
        assert_eq!(
            ["parallel-syncs", "num-slaves", "num-other-sentinels"].map(|name| primary[name].number()),
            [7, 2, 1]
        );
    }
}

#[test]
fn a_bad_file_stops_the_start_and_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let failure = |launcher: &[&str], text: &str| {
        fs::write(folder.path().join("s.conf"), text).unwrap();
        let mut command = Command::new(launcher[0]);
        let output = command.args(&launcher[1..]).args(["--bind", "127.0.0.1"]).current_dir(&folder).output().unwrap();
        assert_eq!(
            (output.status.code(), fs::read_to_string(folder.path().join("s.conf")).unwrap()),
            (Some(1), text.into())
        );
        String::from_utf8(output.stderr).unwrap()
    };
    let monitor = "sentinel monitor set 127.0.0.1 1 2\n";
    for (text, cause) in [
        ("\nsentinel monitor set 127.0.0.1 1 0", "s.conf, line 2: 'sentinel monitor': Quorum must be"),
        ("sentinel monitor set localhost 1 2", "resolve-hostnames"),
        ("sentinel monitor a,b 127.0.0.1 1 2", "without spaces or commas"),
        ("sentinel auth-pass set secret", "no 'sentinel monitor' line names 'set'"),
        ("user reader on >secret +ping", "user 'reader' needs +@all"),
        ("rename-command CONFIG secret", "no 'rename-command'"),
        ("sentinel colour red", "'sentinel colour': no such directive"),
        (&monitor.repeat(2), "line 2: 'sentinel monitor': Duplicate"),
        (&format!("{monitor}sentinel notification-script set s.conf"), "not executable"),
    ] {
        let error = failure(&[TRIBUTARY, "sentinel", "s.conf"], text);
        assert!(error.contains(cause) && !error.contains("secret"), "{error}");
    }
    assert!(failure(&[TRIBUTARY, "sentinel"], "").contains("needs a config file"));
    assert!(failure(&[TRIBUTARY, "s.conf"], monitor).contains("tributary sentinel FILE"));
    let read_only = r#"mount --bind -o ro "$PWD" "$PWD" && cd "$PWD" && exec "$@""#;
    let launcher =
        ["unshare", "--mount", "--map-root-user", "sh", "-c", read_only, "sh", TRIBUTARY, "sentinel", "s.conf"];
    let error = failure(&launcher, "");
    assert!(error.contains(&format!("cannot rewrite the config file {:?}", folder.path().join("s.conf"))), "{error}");
}

#[test]
fn a_malformed_hello_or_info_is_logged_and_ignored() {
    let mut primary = Server::tributary(1, "");
    let mut sentinel = watching(&primary);
    wait_for("its subscription", || primary.call("PUBLISH __sentinel__:hello non\u{1b}sense") == "1");
    sentinel.wait_for_log("Ignoring a malformed hello: non\\x1bsense");
    let hellos = [format!("a\nb,1,{ID},1,set,127.0.0.1,1,9"), format!("127.0.0.1,1,{ID},-1,set,127.0.0.1,1,9")];
    hellos.iter().for_each(|hello| _ = sentinel.client.call_args(&["PUBLISH", "__sentinel__:hello", hello]));
    assert!(sentinel.info("master0").ends_with(&format!("{},slaves=0,sentinels=1", primary.port)));

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    sentinel.ok(&format!("SENTINEL MONITOR odd 127.0.0.1 {} 1", listener.local_addr().unwrap().port()));
    std::thread::spawn(move || {
        for mut link in listener.incoming().take(2).map(|stream| Client::over(stream.unwrap())) {
            std::thread::spawn(move || {
                while let Some(request) = link.try_read() {
                    let info = format!("$58\r\nrun_id:{ID}\r\nrole:king\r\n");
                    link.send(if request == "[INFO]" { info.as_bytes() } else { b"+PONG\r\n" });
                }
            });
        }
    });
    sentinel.wait_for_log("sent a malformed INFO: its role is \\'king\\'");
    assert_eq!(sentinel.call("SENTINEL MASTER odd").pairs()["runid"], "");
}

#[test]
fn a_pause_tilts_it_and_sigterm_ends_it() {
    let primary = Server::tributary(1, "");
    let mut sentinel = watching(&primary);
    assert_eq!(sentinel.info("sentinel_tilt"), "0");
    sentinel.signal(Signal::SIGSTOP);
    // The pause is the input, and no wait for anything.
    std::thread::sleep(std::time::Duration::from_millis(2500));
    sentinel.signal(Signal::SIGCONT);
    sentinel.wait_for_info("sentinel_tilt", "1");
    assert!(sentinel.call("SENTINEL FAILOVER set").to_string().contains("TILT"));
    sentinel.signal(Signal::SIGTERM);
    assert!(sentinel.wait_for_exit().success());
}

#[test]
fn a_sentinel_that_comes_back_with_a_new_id_is_counted_once() {
    let primary = Server::tributary(1, "");
    let mut sentinel = watching(&primary);
    let mut greet = |port: u16, id: &str, epoch: i64| {
        let hello = format!("127.0.0.1,{port},{id},{epoch},set,127.0.0.1,{},0", primary.port);
        sentinel.call(&format!("PUBLISH __sentinel__:hello {hello}; SENTINEL SENTINELS set")).items().len()
    };
    let (first, second) = (Server::tributary(1, ""), Server::tributary(1, ""));
    assert_eq!([greet(first.port, ID, 0), greet(first.port, OTHER_ID, 0)], [1, 1]);
    // One that moves to another's address does not make that one go away.
    assert_eq!([greet(second.port, ID, 0), greet(first.port, ID, i64::MAX)], [2, 2]);
    sentinel.ok("SENTINEL CONFIG SET loglevel verbose");
    sentinel.restart();
    assert_eq!(sentinel.call("SENTINEL CONFIG GET loglevel"), "[loglevel verbose]");
    assert!(sentinel.info("master0").ends_with("sentinels=3"));
}
