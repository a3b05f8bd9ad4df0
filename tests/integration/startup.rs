//! The command line, the config file, and what stops a start.

use crate::support::*;
use std::process::Command;

/// What a start that must fail prints as its cause.
#[track_caller]
fn failure(arguments: &[&str]) -> String {
    let output = Command::new(TRIBUTARY).args(arguments).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

fn config_file(text: &str) -> tempfile::TempPath {
    let path = tempfile::NamedTempFile::new().unwrap().into_temp_path();
    std::fs::write(&path, text).unwrap();
    path
}

#[test]
fn flags_override_the_file() {
    let file = config_file("repl-timeout 5\nrepl-backlog-size 2mb\nclient-output-buffer-limit replica 1 2 3\n");
    let mut server = Server::start(&[TRIBUTARY.into(), file.as_os_str().into()], "--repl-timeout 6", None);
    assert_eq!(server.call("CONFIG GET repl-timeout repl-backlog-size"), "[repl-backlog-size 2097152 repl-timeout 6]");
    assert!(server.call("CONFIG GET client-output-buffer-limit").to_string().contains("slave 1 2 3"));
    assert_eq!(server.info("config_file"), file.to_str().unwrap());
}

#[test]
fn bad_settings_stop_the_start_with_a_line_that_names_them() {
    assert_eq!(
        failure(&["--repl-backlog-sise", "1mb"]),
        "tributary: command line: unknown directive 'repl-backlog-sise'; the nearest is 'repl-backlog-size'\n"
    );
    assert!(failure(&["--shards", "0"]).contains("'shards 0': argument must be between 1 and 1024"));
    assert!(failure(&["--cluster-enabled", "yes"]).contains("'cluster-enabled yes': only 'no' is supported"));
    for name in ["loadmodule", "rename-command"] {
        assert!(failure(&[&format!("--{name}"), "7"]).contains(&format!("'{name}")));
    }
    assert!(failure(&["--aclfile", "no-such.acl"]).contains("no-such.acl"));
    assert!(failure(&["--tls-port", "7"]).contains("tls-cert-file is not set"));
    assert!(!failure(&["--requirepass", "two", "words"]).contains("words"));
    assert!(failure(&["no-such.conf"]).contains("no-such.conf: cannot read"));
    assert!(failure(&["--dir", "no-such-folder"]).contains("no-such-folder"));
    let file = config_file("# comment\nport 1\nprot 2\n");
    assert!(
        failure(&[file.to_str().unwrap()]).ends_with(", line 3: unknown directive 'prot'; the nearest is 'port'\n")
    );
    let piped = Command::new(TRIBUTARY).arg("-").stdin(std::fs::File::open(&file).unwrap()).output().unwrap();
    assert_eq!(piped.stderr, b"tributary: standard input, line 3: unknown directive 'prot'; the nearest is 'port'\n");
}

#[test]
fn a_port_in_use_stops_the_start() {
    let server = Server::tributary(1, "");
    let cause = failure(&["--bind", "127.0.0.1", "--port", &server.port.to_string()]);
    assert!(
        cause.starts_with(&format!("tributary: cannot listen on 127.0.0.1:{}: Address already in use", server.port)),
        "{cause}"
    );
}

#[test]
fn the_port_is_free_as_soon_as_a_killed_server_is_gone() {
    let mut server = Server::tributary(3, "");
    for _ in 0..10 {
        let port = server.port;
        drop(server);
        server = Server::start_on(port, &[TRIBUTARY.into()], "", None).expect("the port was still in use");
        assert_eq!(server.call("PING"), "PONG");
    }
}

#[test]
fn shards_default_to_the_cores_that_the_process_may_use() {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)).unwrap();
    let cpu = (0..).find(|cpu| allowed.is_set(*cpu).unwrap()).unwrap().to_string();
    let confined = ["taskset", "--cpu-list", &cpu, TRIBUTARY].map(Into::into);
    assert_eq!(Server::start(&confined, "", None).number("shards"), 1);
    assert_eq!(Server::start(&confined, "--shards 9 --pin-shards yes", None).call("MSET a 1 b 2 c 3; DBSIZE"), "3");
    let unconfined = Server::start(&[TRIBUTARY.into()], "", None).number("shards");
    assert_eq!(unconfined as usize, std::thread::available_parallelism().unwrap().get());
}

#[test]
fn a_setting_without_effect_is_named_in_the_log() {
    let log = Server::tributary(1, "--hz 20 --activedefrag yes --hz 30").log();
    assert!(log.contains("have no effect on this server: activedefrag, hz\n") && log.matches("hz").count() == 1);
}

/// In a network namespace of its own, whose loopback device also has an address that is not loopback.
#[test]
fn without_a_password_only_loopback_is_served() {
    let script = r#"
        ip link set lo up && ip address add 192.0.2.1/32 dev lo || exit
        ask() { exec 3<>"/dev/tcp/$1/6379" && printf '%s\r\n' "$2" >&3 && head -n 1 <&3; }
        exec 4< <(exec "$0" --shards 2)
        trap "kill $!" EXIT
        grep -q 'Ready to accept' <&4
        ask 192.0.2.1 PING; ask 127.0.0.1 'CONFIG SET requirepass secret'; ask 192.0.2.1 'AUTH secret'"#;
    let output =
        Command::new("unshare").args(["--net", "--map-root-user", "bash", "-c", script, TRIBUTARY]).output().unwrap();
    let replies = String::from_utf8_lossy(&output.stdout);
    let codes: Vec<_> = replies.lines().filter_map(|reply| reply.split(' ').next()).collect();
    assert_eq!(codes, ["-DENIED", "+OK", "+OK"], "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn many_shards_start_and_sync_with_an_ordinary_user_s_locked_memory() {
    // In a user namespace even root is held to the limit.
    let ordinary = ["prlimit", "--memlock=8388608", "unshare", "--user", TRIBUTARY].map(Into::into);
    let mut primary = Server::start(&ordinary, "--shards 64 --repl-zero-copy yes", None);
    fill(&mut primary, 0..100_000);
    let mut replica = Server::start(&ordinary, &format!("--shards 3 --replicaof localhost {}", primary.port), None);
    replica.assert_equal_to(&mut primary);
    assert!(primary.number("repl_zero_copy_sends_copied") <= primary.number("repl_zero_copy_sends"));
}

#[test]
fn shards_are_pinned_as_listed_and_the_coordinator_can_be_spared() {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let allowed =
        |status: &str| status.split_once("Cpus_allowed_list:").unwrap().1.split_whitespace().next().unwrap().to_owned();
    let cpu = allowed(&status).rsplit([',', '-']).next().unwrap().to_owned();
    let mut server = Server::tributary(3, &format!("--server-cpulist {cpu} --dedicated-coordinator yes"));
    let threads = std::fs::read_dir(server.process_path("task"))
        .unwrap()
        .map(|thread| std::fs::read_to_string(thread.unwrap().path().join("status")).unwrap());
    let pinned: Vec<_> = threads.filter(|status| status.contains("shard-")).map(|status| allowed(&status)).collect();
    assert!(pinned.len() >= 3 && pinned.iter().all(|list| *list == cpu), "{pinned:?}");
    let mut replica = Server::stock(Peer::Redis70, "");
    server.ok("DEBUG POPULATE 1000");
    replica.follow(server.port);
    server.call("MSET a 1 b 2 c 3; RENAME a d; RANDOMKEY");
    replica.assert_equal_to(&mut server);
    let shards = server.call("INFO shards").text();
    assert!(shards.lines().any(|line| line.starts_with("shard0:keys=0,") && line.ends_with("clients=0")), "{shards}");
    assert!(server.failed_restart("--server-cpulist 9999").contains("CPU 9999"));
}
