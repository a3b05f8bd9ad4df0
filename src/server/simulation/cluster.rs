//! The servers, and an operator who breaks them and changes their roles.

use super::clients::{GLANCE, Kind, Traffic};
use super::connection::{Connection, PORT};
use super::history::Effect;
use crate::config::{self, Loaded};
use crate::resp::Value;
use crate::runtime::simulated::{self, Host, Micros};
use std::collections::BTreeMap;
use std::ffi::OsString;
use std::rc::Rc;
use tracing::info;

const SECOND: Micros = 1_000_000;
const PATIENCE: Micros = 90 * SECOND;
/// The clients are busy for this long around each fault.
const RUSH: Micros = 6000;
const COMMON_FLAGS: &str = "--protected-mode no --enable-debug-command yes --databases 1 --repl-timeout 2 \
    --repl-ping-replica-period 1 --repl-diskless-sync-delay 0 --repl-backlog-spill-threshold 1mb --latency-tracking no";

struct Node {
    flags: String,
    /// Every write that it answers is on its disk.
    is_durable: bool,
    leader: Option<Host>,
    is_up: bool,
}

pub struct Cluster {
    nodes: BTreeMap<Host, Node>,
    primary: Host,
    era: usize,
    pub traffic: Rc<Traffic>,
}

fn one_of<const N: usize>(choices: [&str; N]) -> &str {
    choices[fastrand::usize(..N)]
}

fn pause(micros: Micros) {
    simulated::sleep_until(simulated::now() + micros);
}

fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    let (started_at, mut step) = (simulated::now(), 500);
    while !holds() {
        assert!(simulated::now() < started_at + PATIENCE, "waited in vain for {what}");
        step = (2 * step).min(SECOND / 4);
        pause(step);
    }
}

fn call(host: Host, command: &str) -> Option<Value> {
    Connection::open(host)?.call(command)
}

fn command(host: Host, command: &str) {
    wait_for(command, || matches!(call(host, command), Some(Value::Text(_))));
}

fn info(host: Host, field: &str) -> String {
    let text = call(host, "INFO replication persistence")
        .and_then(|reply| String::from_utf8(reply.text()?.into()).ok())
        .unwrap_or_default();
    text.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':')).unwrap_or_default().into()
}

impl Node {
    fn new(leader: Option<Host>) -> Self {
        let files =
            one_of(["--save 1 1", "--appendonly yes", "--appendonly yes --appendfsync always", "--appendonly no"]);
        let flags = format!(
            "{COMMON_FLAGS} {files} --shards {} --dedicated-coordinator {} --repl-backlog-size {} --repl-backlog-disk-size {} \
             --repl-diskless-sync {} --repl-diskless-load {}",
            fastrand::u8(1..=5),
            one_of(["no", "no", "yes"]),
            one_of(["16kb", "1mb"]),
            one_of(["0", "8mb"]),
            one_of(["yes", "yes", "no"]),
            one_of(["disabled", "swapdb", "flush-before-load"]),
        );
        Self { flags, is_durable: files.contains("always"), leader, is_up: false }
    }
}

impl Cluster {
    pub fn start() -> Self {
        let (host_count, ballast_bytes) =
            (fastrand::u8(3..=4), [0, 0, 0, 2000, 2000, 40_000, 300_000][fastrand::usize(..7)]);
        simulated::size_buffers(100 + ballast_bytes / 8..4000 + ballast_bytes);
        let nodes = (1..=host_count).map(|host| (host, Node::new((host > 1).then(|| fastrand::u8(1..host))))).collect();
        let mut cluster = Self {
            nodes,
            primary: 1,
            era: 0,
            traffic: Rc::new(Traffic { ballast_bytes, host_count, ..Traffic::default() }),
        };
        cluster.traffic.busy_until.set(RUSH);
        cluster.traffic.start_clients();
        cluster.boot(1);
        cluster.traffic.primary.set(Some((1, 0)));
        (2..=host_count).for_each(|host| cluster.boot(host));
        cluster
    }

    pub fn cause_a_fault(&mut self) {
        let longest = [GLANCE, GLANCE, SECOND / 2, SECOND / 2, SECOND, 4 * SECOND][fastrand::usize(..6)];
        let start = (simulated::now() + GLANCE + fastrand::u64(..longest)).next_multiple_of(GLANCE);
        simulated::sleep_until(start - 1);
        self.traffic.busy_until.set(start + RUSH);
        pause(fastrand::u64(..RUSH / 2));
        let hosts: Vec<_> = self.nodes.keys().copied().collect();
        let any = hosts[fastrand::usize(..hosts.len())];
        let replicas: Vec<_> = hosts.into_iter().filter(|host| *host != self.primary).collect();
        let replica = replicas[fastrand::usize(..replicas.len())];
        let (link, fault) = ([replica, self.nodes[&replica].leader.expect("it is a replica")], fastrand::u8(..16));
        info!("Fault {fault}, with host {any} or the link {link:?}");
        match fault {
            _ if !self.nodes[&replica].is_up => self.boot(replica),
            0 | 1 => simulated::cut(link),
            2 => simulated::partition(link),
            3 | 4 => simulated::heal(),
            5 => simulated::stall(any, fastrand::u64(..3 * SECOND)),
            6 => simulated::cut([0, any]),
            7 => _ = call(any, one_of(["BGSAVE", "BGREWRITEAOF"])),
            8 => self.crash(replica),
            9 => {
                // A history of its own, so that it needs a snapshot.
                simulated::cut([0, replica]);
                command(replica, "REPLICAOF NO ONE");
                command(replica, "SET stray 1");
                self.point(replica, link[1]);
            }
            10 if !self.descends_from(any, replica) => self.point(replica, any),
            11 => self.promote(replica),
            12 => self.promote_after_wait(replica),
            13 => self.restart_primary(),
            14 if link[1] == self.primary => self.hand_over(replica),
            _ => simulated::skew_clock(any, fastrand::i64(-2_000_000..2_000_000)),
        }
    }

    pub fn converge(&mut self) {
        simulated::heal();
        let down: Vec<_> = self.nodes.iter().filter(|(_, node)| !node.is_up).map(|(host, _)| *host).collect();
        down.into_iter().for_each(|host| self.boot(host));
        self.traffic.is_over.set(true);
        let state = |host: &Host| {
            (info(*host, "master_replid"), info(*host, "master_repl_offset"), call(*host, "DEBUG DIGEST"))
        };
        wait_for("all servers to be equal", || {
            let own = state(&self.primary);
            self.nodes
                .keys()
                .filter(|host| **host != self.primary)
                .all(|host| info(*host, "master_link_status") == "up" && state(host) == own)
        });
        self.expect_writes(&[], "nothing");
    }

    fn boot(&mut self, host: Host) {
        let node = self.nodes.get_mut(&host).expect("a host");
        let leader = node.leader.map(|leader| format!("--replicaof 10.0.0.{leader} {PORT}")).unwrap_or_default();
        let flags: Vec<_> =
            node.flags.split_whitespace().chain(leader.split_whitespace()).map(OsString::from).collect();
        info!("Starting host {host} with {} {leader}", &node.flags[COMMON_FLAGS.len()..]);
        node.is_up = true;
        simulated::spawn_on(host, move || {
            let Ok(Loaded::Server(config)) = config::load(&flags, false) else { panic!("{flags:?} are valid") };
            crate::server::start_cores(config)
                .expect("a start")
                .tell_control(|control, context| control.start(None, context));
        });
        wait_for("a server to start", || info(host, "loading") == "0");
    }

    fn crash(&mut self, host: Host) {
        simulated::crash(host);
        self.nodes.get_mut(&host).expect("a host").is_up = false;
    }

    fn descends_from(&self, host: Host, ancestor: Host) -> bool {
        std::iter::successors(Some(host), |host| self.nodes[host].leader).any(|host| host == ancestor)
    }

    fn point(&mut self, host: Host, leader: Host) {
        let node = self.nodes.get_mut(&host).expect("a host");
        node.leader = Some(leader);
        if node.is_up {
            command(host, &format!("REPLICAOF 10.0.0.{leader} {PORT}"));
        }
    }

    /// No request of an old era may reach the next primary.
    fn end_era(&mut self, successor: Host) {
        self.traffic.primary.set(None);
        let history = &mut *self.traffic.history.borrow_mut();
        let end = history.tick();
        history.era_ends.push(end);
        simulated::cut([0, successor]);
    }

    fn begin_era(&mut self, primary: Host) {
        wait_for("the new primary to serve", || matches!(call(primary, "DBSIZE"), Some(Value::Integer(_))));
        self.nodes.get_mut(&primary).expect("a host").leader = None;
        (self.primary, self.era) = (primary, self.era + 1);
        self.traffic.primary.set(Some((primary, self.era)));
        self.traffic.busy_until.set(simulated::now() + RUSH);
    }

    /// The old primary takes writes for a while yet.
    fn promote(&mut self, replica: Host) {
        let old = self.primary;
        self.end_era(replica);
        command(replica, "REPLICAOF NO ONE");
        self.begin_era(replica);
        pause(fastrand::u64(..RUSH));
        self.point(old, replica);
    }

    fn promote_after_wait(&mut self, replica: Host) {
        let listed = || {
            (0..4)
                .map(|index| info(self.primary, &format!("slave{index}")))
                .filter_map(|row| Some(row.split_once(",port")?.0.to_owned()))
                .collect::<Vec<_>>()
        };
        let before = listed();
        let confirmed = self.traffic.connect(self.primary, Some(self.era)).and_then(|mut client| {
            let write = client.run(&[Kind::Transaction], &self.traffic.history)?;
            (client.call(&format!("WAIT {} 300", before.len()))? == Value::Integer(before.len() as i64))
                .then_some(write)
        });
        let confirmed = confirmed.filter(|_| before.contains(&format!("ip=10.0.0.{replica}")) && before == listed());
        let is_ours = info(replica, "master_host") == format!("10.0.0.{}", self.primary);
        self.crash(self.primary);
        self.promote(replica);
        self.expect_writes(confirmed.filter(|_| is_ours).as_slice(), "WAIT");
    }

    fn restart_primary(&mut self) {
        let (primary, era) = (self.primary, self.era);
        self.crash(primary);
        self.end_era(primary);
        self.boot(primary);
        self.begin_era(primary);
        let answered = self.traffic.history.borrow().answered_writes(era);
        self.expect_writes(if self.nodes[&primary].is_durable { &answered } else { &[] }, "appendfsync always");
    }

    fn hand_over(&mut self, replica: Host) {
        let (old, era) = (self.primary, self.era);
        simulated::heal();
        self.end_era(replica);
        call(old, &format!("FAILOVER TO 10.0.0.{replica} {PORT} TIMEOUT 500"));
        wait_for("the failover to end", || info(old, "master_failover_state") == "no-failover");
        if info(old, "role") == "master" {
            // It was refused or timed out, and the era goes on.
            self.traffic.history.borrow_mut().era_ends.pop();
            return self.traffic.primary.set(Some((old, era)));
        }
        self.nodes.get_mut(&old).expect("a host").leader = Some(replica);
        self.begin_era(replica);
        let answered = self.traffic.history.borrow().answered_writes(era);
        self.expect_writes(&answered, "FAILOVER");
    }

    /// Reads the primary, which must have those writes because of `promise`.
    fn expect_writes(&self, writes: &[usize], promise: &str) {
        let read = self
            .traffic
            .connect(self.primary, Some(self.era))
            .and_then(|mut client| client.run(&[Kind::Read], &self.traffic.history));
        let history = self.traffic.history.borrow();
        let Effect::Read(Some(logs)) = &history.ops[read.expect("the primary answers")].effect else {
            panic!("the primary refuses a read")
        };
        let lost = writes.iter().find(|write| {
            matches!(history.ops[**write].effect, Effect::Write { .. }) && !logs.iter().any(|log| log.contains(write))
        });
        assert!(lost.is_none(), "write {lost:?} was lost in spite of {promise}");
    }
}
