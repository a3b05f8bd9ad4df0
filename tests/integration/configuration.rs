//! Config files as operators have them, and CONFIG REWRITE.

use crate::support::*;
use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

fn start_with(file: &Path) -> Server {
    Server::start(&[TRIBUTARY.into(), file.into()], "", None)
}

#[test]
fn the_classic_set_up_runs_as_typed() {
    let flags = "--appendonly yes --repl-ping-slave-period 10 --repl-backlog-size 1048576 --repl-backlog-ttl 3600";
    let mut primary = Server::start(&[TRIBUTARY.into()], flags, None);
    let mut replicas =
        [(); 2].map(|()| Server::start(&[TRIBUTARY.into()], &format!("--slaveof localhost {}", primary.port), None));
    assert_eq!(primary.call("SET k v; WAIT 2 0"), "2");
    replicas.iter_mut().for_each(|replica| replica.assert_equal_to(&mut primary));
}

#[test]
fn every_directive_of_every_peer_loads_with_its_default() {
    for peer in [Peer::Redis62, Peer::Redis70, Peer::Redis86, Peer::Valkey91] {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut theirs = Server::start(&[peer.server(), file.path().into()], "", None);
        theirs.ok("CONFIG REWRITE");
        let mut text = fs::read_to_string(&file).unwrap();
        for (name, value) in theirs.call("CONFIG GET *").pairs() {
            let is_unset = name.ends_with("of") || value == "nil" || name == "rdb-version-check";
            text += &if is_unset { String::new() } else { format!("{} \"{value}\"\n", name.to_uppercase()) };
        }
        fs::write(&file, text).unwrap();
        assert_eq!(start_with(file.path()).call("PING"), "PONG");
    }
}

#[test]
fn includes_are_read_in_place_and_errors_name_the_way_there() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| {
        fs::write(folder.path().join(name), text.replace('@', folder.path().to_str().unwrap())).unwrap()
    };
    write("main.conf", "timeout 1\nmaxmemory 1gb\ninclude \"@/part *.conf\"\nrepl-backlog-ttl 4\n");
    write("part 1.conf", "timeout 200\nrepl-backlog-ttl 2\n");
    write("part 2.conf", "timeout 300\n");
    let main = folder.path().join("main.conf");
    let mut server = start_with(&main);
    assert_eq!(
        server.call("CONFIG GET timeout repl-backlog-ttl maxmemory"),
        "[timeout 300 repl-backlog-ttl 4 maxmemory 1073741824]"
    );
    server.ok("CONFIG SET timeout 700; CONFIG REWRITE");
    server.restart();
    assert_eq!(server.call("CONFIG GET timeout"), "[timeout 700]");
    for (text, cause) in [
        ("\ntimeuot 1", "part 2.conf, line 2: unknown directive 'timeuot'; the nearest is 'timeout'"),
        ("include @/main.conf", "include each other"),
    ] {
        write("part 2.conf", text);
        let words = String::from_utf8(Command::new(TRIBUTARY).arg(&main).output().unwrap().stderr).unwrap();
        assert!(words.contains("main.conf, line 2: ") && words.contains(cause), "{words}");
    }
}

#[test]
fn a_rewrite_keeps_comments_and_the_file_s_encoding_and_loads_as_the_running_settings() {
    let text = "# größe\r\nMAXMEMORY 1gb\r\n\r\nslave-priority 5\r\n  # last\r\nhz 10";
    let utf16 = |text: &str| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let gbk = |text: &str| text.split("größe").map(str::as_bytes).collect::<Vec<_>>().join(&b"\xd6\xd0\x81\x5c"[..]);
    for encode in [&utf16 as &dyn Fn(&str) -> Vec<u8>, &gbk] {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, encode(text)).unwrap();
        let mut server = start_with(file.path());
        let password = b"two words\n\"\xff\nloadmodule x";
        server.client.call_args(&[
            b"CONFIG",
            &b"SET"[..],
            b"masterauth",
            password,
            b"save",
            b"9 1 8 2",
            b"replica-priority",
            b"7",
        ]);
        server.ok("CONFIG REWRITE");
        let rewritten = fs::read(&file).unwrap();
        assert!(
            rewritten
                .starts_with(&encode(&(text.replace("slave-priority 5", "replica-priority 7") + "\r\n# Generated")))
        );
        server.ok("CONFIG REWRITE");
        assert_eq!(fs::read(&file).unwrap(), rewritten);

        let (settings, mut again) = (server.call("CONFIG GET *"), Command::new(TRIBUTARY));
        server.kill();
        let mut process = again.arg(file.path()).stdout(std::process::Stdio::null()).spawn().unwrap();
        wait_for("the port", || std::net::TcpStream::connect(("127.0.0.1", server.port)).is_ok());
        let reloaded = server.connect().call("CONFIG GET *");
        process.kill().and_then(|()| process.wait()).unwrap();
        assert_eq!(reloaded, settings);
    }
}

#[test]
fn a_daemon_serves_a_unix_socket_logs_to_its_file_and_cleans_up() {
    let folder = tempfile::tempdir().unwrap();
    let flags =
        "--daemonize yes --port 0 --unixsocket sock --unixsocketperm 700 --pidfile pid --logfile log --shards 2";
    let start = || Command::new(TRIBUTARY).args(flags.split(' ')).current_dir(&folder).output().unwrap();
    assert!(start().status.success());
    let [socket, pidfile, log] = ["sock", "pid", "log"].map(|name| folder.path().join(name));
    let mut stream = UnixStream::connect(&socket).unwrap();
    let second = start();
    let process_id = fs::read_to_string(&pidfile).unwrap();
    fs::rename(&log, folder.path().join("rotated")).unwrap();
    let mut replies = String::new();
    stream
        .write_all(&words("CLIENT INFO; INFO server; SHUTDOWN"))
        .and_then(|()| stream.read_to_string(&mut replies))
        .unwrap();
    assert!(
        replies.contains("addr=sock:0") && replies.contains(&format!("process_id:{}", process_id.trim())),
        "{replies}"
    );
    assert!(!second.status.success() && String::from_utf8_lossy(&second.stderr).contains("cannot listen on \"sock\""));
    assert!(!socket.exists() && !pidfile.exists() && fs::read_to_string(log).unwrap().contains("bye bye"));
}

/// In a network namespace of its own, which has IPv6 on its loopback device whatever the host has.
#[test]
fn a_replica_follows_over_ipv6_and_announces_another_address() {
    let script = r#"
        ip link set lo up || exit
        ask() { exec 3<>"/dev/tcp/::1/7000" && printf '%s\r\n' "$1" QUIT >&3 && cat <&3; }
        exec 4< <(exec "$0" --bind ::1 --port 7000 --repl-diskless-sync-delay 0); primary=$!
        exec 5< <(exec "$0" --bind ::1 --port 7001 --replicaof ::1 7000 --slave-announce-ip far.example --slave-announce-port 99)
        trap "kill -9 $primary $!" EXIT
        timeout 100 grep -q 'succeeded' <&4 && ask 'INFO replication'"#;
    let output =
        Command::new("unshare").args(["--net", "--map-root-user", "bash", "-c", script, TRIBUTARY]).output().unwrap();
    assert!(
        String::from_utf8_lossy(&output.stdout).contains("slave0:ip=far.example,port=99,state=online"),
        "{output:?}"
    );
}

#[test]
fn the_folder_and_the_file_s_name_change_only_if_that_is_allowed() {
    assert!(Server::tributary(1, "").call("CONFIG SET dir /").to_string().ends_with("can't set protected config"));
    let mut server = Server::tributary(2, "--enable-protected-configs local");
    fs::create_dir(server.path("other")).unwrap();
    assert!(server.call("CONFIG SET dir missing").to_string().contains("No such file"));
    server.ok("CONFIG SET dir other dbfilename data.rdb; SAVE");
    assert!(server.path("other/data.rdb").exists());
}

#[test]
fn the_example_configs_make_a_watched_set() {
    let example = |name: &str| format!("{}/deploy/{name}.conf", env!("CARGO_MANIFEST_DIR"));
    let mut primary = Server::start(&[TRIBUTARY.into(), example("primary").into()], "", None);
    let follow = format!("--replicaof 127.0.0.1 {}", primary.port);
    let mut replica = Server::start(&[TRIBUTARY.into(), example("replica").into()], &follow, None);
    primary.ok("SET a 1");
    replica.assert_equal_to(&mut primary);
    let file = std::fs::read_to_string(example("sentinel")).unwrap().replace(" 6379 ", &format!(" {} ", primary.port));
    Server::sentinel(None, &file).wait_for_info("master0", "slaves=1");
    assert!(!(primary.log() + &replica.log()).contains("no effect"));
}
