//! A server process in a scratch folder, which ends with its test.

use super::{Client, Peer, Value, failure, wait_for, words};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::fs::{self, File};
use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;
use tempfile::TempDir;

pub const TRIBUTARY: &str = env!("CARGO_BIN_EXE_tributary");

/// Syncs start at once, and no PING moves the offset unless a test asks for it. Links are then silent,
/// and must outlast a slow test.
const COMMON_FLAGS: &str =
    "--bind 127.0.0.1 --repl-diskless-sync-delay 0 --repl-ping-replica-period 3600 --repl-timeout 3600";

const SENTINEL_READY: &str = "Sentinel ID is";

/// From below the range of outgoing connections, so that none of those takes it first.
/// No two tests get the same.
pub fn free_port() -> u16 {
    const PORTS: std::ops::Range<u32> = 10_000..30_000;
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| fastrand::u32(PORTS).into());
    std::iter::repeat_with(|| (PORTS.start + NEXT.fetch_add(1, Relaxed) % PORTS.len() as u32) as u16)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

pub struct Server {
    pub port: u16,
    pub client: Client,
    process: Child,
    folder: Arc<TempDir>,
    launcher: Vec<OsString>,
    flags: String,
}

impl Server {
    pub fn tributary(shards: usize, flags: &str) -> Self {
        Self::start(&[TRIBUTARY.into()], &format!("--shards {shards} {flags}"), None)
    }

    pub fn stock(peer: Peer, flags: &str) -> Self {
        Self::stock_with_rdb(peer, flags, None)
    }

    pub fn stock_with_rdb(peer: Peer, flags: &str, rdb: Option<&[u8]>) -> Self {
        let own_flags = match peer {
            // 6.2.6 crashes when the first member that ZRANGESTORE stores is longer than this.
            Peer::Redis62 => "--zset-max-ziplist-value 65536",
            _ => "--enable-debug-command yes",
        };
        Self::start(&[peer.server()], &format!("{own_flags} {flags}"), rdb)
    }

    /// `file` is its config file's text. With no `peer` it is Tributary's.
    pub fn sentinel(peer: Option<Peer>, file: &str) -> Self {
        let launcher = [peer.map_or_else(|| TRIBUTARY.into(), Peer::server), "sentinel.conf".into()];
        let start_on = |port| {
            let folder = TempDir::new().unwrap();
            fs::write(folder.path().join("sentinel.conf"), file).unwrap();
            Self::start_in(Arc::new(folder), port, &launcher, "--dir . --sentinel", SENTINEL_READY)
        };
        std::iter::repeat_with(free_port).find_map(start_on).unwrap()
    }

    /// Its `dir` is a file system of its own, with little room until `make_room`.
    pub fn with_full_disk(flags: &str) -> Self {
        let script = r#"mkdir disk && mount -t tmpfs -o size=4m tmpfs disk && head -c 4000k /dev/zero >disk/ballast && exec "$@" --dir disk"#;
        let launcher = ["unshare", "--mount", "--map-root-user", "sh", "-c", script, "sh", TRIBUTARY];
        Self::start(&launcher.map(Into::into), &format!("--shards 3 {flags}"), None)
    }

    pub fn make_room(&self) {
        fs::remove_file(self.own_path("ballast")).unwrap();
    }

    /// `launcher` is a program and its first arguments.
    pub fn start(launcher: &[OsString], flags: &str, rdb: Option<&[u8]>) -> Self {
        // Another test may pick the same port.
        std::iter::repeat_with(free_port).find_map(|port| Self::start_on(port, launcher, flags, rdb)).unwrap()
    }

    /// `None` if the port is in use.
    pub fn start_on(port: u16, launcher: &[OsString], flags: &str, rdb: Option<&[u8]>) -> Option<Self> {
        let folder = TempDir::new().unwrap();
        rdb.inspect(|rdb| fs::write(folder.path().join("dump.rdb"), rdb).unwrap());
        Self::start_in(Arc::new(folder), port, launcher, flags, "Ready to accept")
    }

    /// Kills it if it still runs, and starts it again on the same port and in the same folder.
    pub fn restart(&mut self) {
        self.restart_as(&self.launcher.clone(), &self.flags.clone());
    }

    pub fn restart_as(&mut self, launcher: &[OsString], flags: &str) {
        self.restart_until(
            if flags.ends_with("--sentinel") { SENTINEL_READY } else { "Ready to accept" },
            launcher,
            flags,
        );
    }

    /// Returns once the log has that text.
    pub fn restart_until(&mut self, text: &str, launcher: &[OsString], flags: &str) {
        self.kill();
        // Another test may hold the port for a moment.
        wait_for("the port", || {
            Self::start_in(Arc::clone(&self.folder), self.port, launcher, flags, text).map(|it| *self = it).is_some()
        });
    }

    /// What a start in its folder, which must fail, gives as the cause.
    #[track_caller]
    pub fn failed_restart(&mut self, flags: &str) -> String {
        self.kill();
        let flags = format!("{} {flags} --port {}", self.flags, self.port);
        let output = Command::new(TRIBUTARY)
            .args(COMMON_FLAGS.split(' ').chain(flags.split_whitespace()))
            .current_dir(&*self.folder)
            .output()
            .unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    }

    pub fn kill(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }

    /// `options` are SHUTDOWN's.
    #[track_caller]
    pub fn shut_down(&mut self, options: &str) {
        self.client.send(&words(format!("SHUTDOWN {options}").trim_end()));
        assert!(self.wait_for_exit().success());
    }

    /// In its folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// In its working folder, as it sees that.
    pub fn own_path(&self, name: &str) -> PathBuf {
        self.process_path("cwd").join(name)
    }

    /// In the kernel's folder for its process.
    pub fn process_path(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.process.id()).into()
    }

    fn start_in(folder: Arc<TempDir>, port: u16, launcher: &[OsString], flags: &str, text: &str) -> Option<Self> {
        super::choose_backend();
        failure::remember_causes();
        let log = File::create(folder.path().join("log")).unwrap();
        let mut process = (Command::new(&launcher[0]).args(&launcher[1..]))
            .args(["--save", "", "--port", &port.to_string()])
            .args(COMMON_FLAGS.split(' ').chain(flags.split_whitespace()))
            .current_dir(&*folder)
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn()
            .unwrap();
        let log = || fs::read_to_string(folder.path().join("log")).unwrap();
        wait_for("a server to start", || log().contains(text) || process.try_wait().unwrap().is_some());
        if process.try_wait().unwrap().is_some() {
            assert!(log().contains("Address already in use"), "{launcher:?} did not start:\n{}", log());
            return None;
        }
        Some(Self {
            port,
            client: Client::connect(port),
            process,
            folder,
            launcher: launcher.into(),
            flags: flags.into(),
        })
    }

    pub fn connect(&self) -> Client {
        Client::connect(self.port)
    }

    /// For after a sentinel has cut its clients off.
    pub fn reconnect(&mut self) {
        self.client = self.connect();
    }

    #[track_caller]
    pub fn call(&mut self, commands: &str) -> Value {
        self.client.call(commands)
    }

    #[track_caller]
    pub fn ok(&mut self, commands: &str) {
        assert_eq!(self.call(commands), "OK");
    }

    /// A new connection that has sent a blocking command, and now waits.
    #[track_caller]
    pub fn block(&mut self, command: &str) -> Client {
        let (mut client, before) = (self.connect(), self.number("blocked_clients"));
        client.send(&words(command));
        wait_for("the client to block", || self.number("blocked_clients") > before);
        client
    }

    /// A field of INFO, or nothing.
    pub fn info(&mut self, field: &str) -> String {
        let info = self.call("INFO").text();
        info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap_or_default().into()
    }

    #[track_caller]
    pub fn number(&mut self, field: &str) -> i64 {
        self.info(field).parse().unwrap_or_else(|_| panic!("INFO has no number {field}"))
    }

    /// Full syncs, accepted partial ones, and refused ones.
    pub fn sync_counts(&mut self) -> [i64; 3] {
        ["sync_full", "sync_partial_ok", "sync_partial_err"].map(|field| self.number(field))
    }

    #[track_caller]
    pub fn wait_for_info(&mut self, field: &str, part: &str) {
        wait_for(&format!("'{part}' in {field}"), || self.info(field).contains(part));
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_for(&format!("'{text}' in the log"), || self.log().contains(text));
    }

    /// Until no snapshot is going to a file, or is about to.
    pub fn wait_for_files(&mut self) {
        let fields = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
        wait_for("the files", || {
            self.call("INFO persistence")
                .text()
                .lines()
                .filter(|line| fields.iter().any(|field| *line == format!("{field}:0")))
                .count()
                == 3
        });
    }

    pub fn start_following(&mut self, port: u16) {
        self.ok(&format!("REPLICAOF 127.0.0.1 {port}"));
    }

    #[track_caller]
    pub fn follow(&mut self, port: u16) {
        self.start_following(port);
        self.wait_for_info("master_link_status", "up");
    }

    #[track_caller]
    pub fn catch_up(&mut self, primary: &mut Self) {
        wait_for("the replica to catch up", || {
            self.info("master_link_status") == "up"
                && self.info("master_replid") == primary.info("master_replid")
                && self.number("slave_repl_offset") == primary.number("master_repl_offset")
        });
    }

    /// Once the offsets match: the same keys and values, and the same deadlines to the millisecond.
    #[track_caller]
    pub fn assert_equal_to(&mut self, primary: &mut Self) {
        self.catch_up(primary);
        assert_eq!(self.digest(), primary.digest());
        if let Some((mine, theirs)) = self.deadlines().zip(primary.deadlines()) {
            assert!(mine == theirs, "the deadlines differ");
        }
    }

    pub fn digest(&mut self) -> String {
        self.call("DEBUG DIGEST").text()
    }

    /// `None` on Redis 6.2, which cannot tell them.
    fn deadlines(&mut self) -> Option<BTreeMap<(usize, Value), i64>> {
        let mut deadlines = BTreeMap::new();
        for db in 0..16 {
            let description = self.info(&format!("db{db}"));
            if description.is_empty() || description.contains("expires=0") {
                continue;
            }
            let keys = self.call(&format!("SELECT {db}; KEYS *"));
            for keys in keys.items().chunks(5000) {
                let times =
                    self.client.pipeline(&keys.iter().map(|key| format!("PEXPIRETIME {key}")).collect::<Vec<_>>());
                for (key, time) in keys.iter().zip(times) {
                    deadlines.insert((db, key.clone()), (!time.is_error()).then(|| time.number())?);
                }
            }
            self.ok("SELECT 0");
        }
        Some(deadlines)
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.folder.path().join("log")).unwrap()).into()
    }

    pub fn peak_resident_bytes(&self) -> u64 {
        self.memory_bytes("VmHWM:")
    }

    /// A field of the kernel's status file for the process.
    pub fn memory_bytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(self.process_path("status")).unwrap();
        status.split_once(field).unwrap().1.split_whitespace().next().unwrap().parse::<u64>().unwrap() << 10
    }

    /// The CPU time so far of its threads whose names begin so. Other processes do not change it.
    pub fn thread_time(&self, name: &str) -> Duration {
        let threads = fs::read_dir(self.process_path("task")).unwrap().map(|thread| thread.unwrap().path());
        let named = threads.filter(|thread| fs::read_to_string(thread.join("comm")).unwrap().starts_with(name));
        let nanos = |thread: PathBuf| {
            fs::read_to_string(thread.join("schedstat")).unwrap().split(' ').next().unwrap().parse::<u64>().unwrap()
        };
        Duration::from_nanos(named.map(nanos).sum())
    }

    /// A stop has taken hold of all its threads when this returns.
    pub fn signal(&self, signal: Signal) {
        let id = Pid::from_raw(self.process.id() as i32);
        kill(id, signal).unwrap();
        if signal == Signal::SIGSTOP {
            assert_eq!(waitpid(id, Some(WaitPidFlag::WUNTRACED)), Ok(WaitStatus::Stopped(id, signal)));
        }
    }

    pub fn wait_for_exit(&mut self) -> ExitStatus {
        wait_for("the server to exit", || self.process.try_wait().unwrap().is_some());
        self.process.wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            failure::print_log(self.port, &self.log());
        }
    }
}
