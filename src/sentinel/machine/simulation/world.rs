//! The hosts, and the passing of time and packets.

mod answers;
mod faults;

use super::network::{ConnectionId, Host, Network, Packet, address_of, host_at};
use super::server::Server;
use crate::config::SentinelLine;
use crate::sentinel::machine::{Action, Epoch, LinkId, Millis, Sentinel, TICK_PERIOD};
use crate::sentinel::settings::Settings;
use std::collections::BTreeMap;

/// The sentinels' hosts follow theirs.
const SERVER_COUNT: usize = 3;
const GROUP: &[u8] = b"group";
/// Longer than any message is late, and than a stray primary is left alone.
const SETTLED_TIME: Millis = 12_000;

#[derive(Default)]
struct Process {
    machine: Option<Sentinel>,
    file: Vec<Vec<Vec<u8>>>,
    is_disk_failing: bool,
    calendar_lead: Millis,
    paused_until: Millis,
    /// What came during that pause.
    unread: Vec<(ConnectionId, Packet)>,
    links: BTreeMap<LinkId, ConnectionId>,
    /// The epoch of its last vote for itself.
    standing_in: Epoch,
}

pub struct World {
    seed: u64,
    is_traced: bool,
    pub now: Millis,
    pub random: fastrand::Rng,
    network: Network,
    servers: Vec<Server>,
    /// By host, so the first few are unused.
    processes: Vec<Process>,
    pub leaders: BTreeMap<Epoch, Host>,
    /// As each was told to another sentinel.
    votes: BTreeMap<(Host, Epoch), String>,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let count = random.usize(3..=5);
        let file = [
            format!("monitor group 10.0.0.0 7000 {}", random.usize(1..=count / 2 + 1)),
            format!("down-after-milliseconds group {}", random.i64(500..3000)),
            format!("failover-timeout group {}", random.i64(2000..10_000)),
            format!("parallel-syncs group {}", random.u8(1..3)),
        ];
        let file = file.map(|line| line.split(' ').map(Vec::from).collect());
        let server = |host| Server { primary: (host > 0).then_some(0), priority: random.u8(1..3), ..Server::default() };
        let mut world = Self {
            seed,
            is_traced: std::env::var_os("SENTINEL_SEED").is_some(),
            now: 0,
            servers: (0..SERVER_COUNT).map(server).collect(),
            random,
            network: Network::default(),
            processes: (0..SERVER_COUNT + count)
                .map(|_| Process { file: file.to_vec(), ..Process::default() })
                .collect(),
            leaders: BTreeMap::new(),
            votes: BTreeMap::new(),
        };
        world.heal();
        world
    }

    pub fn primary_count(&self) -> usize {
        self.servers.iter().filter(|server| server.started_at.is_some() && server.primary.is_none()).count()
    }

    /// Runs until all have agreed on one primary for a while, and returns it.
    pub fn converge(&mut self, time_max: Millis) -> Host {
        let (end, mut agreed) = (self.now + time_max, (None, self.now));
        loop {
            self.run_for(1000);
            match (self.agreed_primary(), agreed) {
                (Some(primary), (same, since)) if same == Some(primary) && self.now - since >= SETTLED_TIME => {
                    return primary;
                }
                (primary, (same, _)) if primary != same => agreed = (primary, self.now),
                _ => assert!(self.now < end, "SENTINEL_SEED={} does not converge", self.seed),
            }
        }
    }

    pub fn run_for(&mut self, time: Millis) {
        for _ in 0..time / TICK_PERIOD {
            let end = self.now + TICK_PERIOD;
            while let Some((time, id, packet)) = self.network.next_until(end) {
                self.now = time;
                self.deliver(id, packet);
            }
            self.now = end;
            (0..SERVER_COUNT).for_each(|host| self.replicate(host));
            for host in self.sentinels() {
                if self.processes[host].paused_until <= end {
                    std::mem::take(&mut self.processes[host].unread)
                        .into_iter()
                        .for_each(|(id, it)| self.deliver(id, it));
                    self.drive(host, Sentinel::tick);
                }
            }
        }
    }

    pub fn crash(&mut self, host: Host) {
        self.cut_off_clients(host, None);
        self.servers.get_mut(host).map(|server| server.started_at.take());
        let process = &mut self.processes[host];
        (process.machine, process.paused_until) = (None, 0);
        process.unread.clear();
        std::mem::take(&mut process.links).into_values().for_each(|id| self.network.connections[id].is_open = false);
    }

    fn sentinels(&self) -> std::ops::Range<Host> {
        SERVER_COUNT..self.processes.len()
    }

    fn trace(&self, text: impl FnOnce() -> String) {
        if self.is_traced {
            println!("{:>7} {}", self.now, text());
        }
    }

    fn agreed_primary(&self) -> Option<Host> {
        let view = |host: Host| {
            let group = self.processes[host].machine.as_ref()?.group(GROUP)?;
            let knows_all =
                group.sentinels.len() + 1 == self.sentinels().len() && group.replicas.len() + 1 == SERVER_COUNT;
            (knows_all && group.primary.is_usable()).then(|| (host_at(group.primary.address.port), group.config_epoch))
        };
        let first = view(SERVER_COUNT).filter(|first| self.sentinels().all(|host| view(host) == Some(*first)))?;
        let is_in_place = |(host, server): (Host, &Server)| match host == first.0 {
            true => server.is_serving() && server.primary.is_none(),
            false => server.started_at.is_none() || (server.is_serving() && server.primary == Some(first.0)),
        };
        self.servers.iter().enumerate().all(is_in_place).then_some(first.0)
    }

    fn start(&mut self, host: Host) {
        let process = &mut self.processes[host];
        if let Some(server) = self.servers.get_mut(host) {
            server.started_at.get_or_insert(self.now);
        } else if process.machine.is_none() {
            let settings = Settings::new(address_of(host).port, Vec::new());
            let mut machine = Sentinel::new(settings, self.random.u64(..), self.now, self.now + process.calendar_lead);
            let line = |words: &Vec<_>| SentinelLine { words: words.clone(), place: String::new(), is_rewritten: true };
            machine.restore(&Vec::from_iter(process.file.iter().map(line))).unwrap();
            process.machine = Some(machine);
        }
    }

    fn force_failover(&mut self, host: Host) {
        if self.processes[host].paused_until <= self.now {
            let force = |machine: &mut Sentinel| machine.group_mut(GROUP).map(|(it, common)| it.force_failover(common));
            self.drive_as(host, true, force);
        }
    }

    fn replicate(&mut self, host: Host) {
        let source =
            self.servers[host].primary.filter(|it| self.servers[*it].is_serving() && self.network.can_reach(host, *it));
        let (offset, server) = (source.map(|source| self.servers[source].offset), &mut self.servers[host]);
        match offset.filter(|_| server.started_at.is_some()) {
            Some(offset) => (server.offset, server.cut_off_at) = (offset, None),
            None if server.primary.is_none() => server.offset += 1,
            None => _ = server.cut_off_at.get_or_insert(self.now),
        }
    }

    fn send(&mut self, id: ConnectionId, packet: Packet) {
        self.network.send(id, packet, self.now, &mut self.random);
    }

    fn cut_off_clients(&mut self, host: Host, spared: Option<ConnectionId>) {
        self.servers.get_mut(host).map(|server| std::mem::take(&mut server.subscribers));
        for id in (0..self.network.connections.len()).filter(|id| Some(*id) != spared) {
            let connection = &mut self.network.connections[id];
            if connection.to == host && std::mem::take(&mut connection.is_accepted) {
                self.send(id, Packet::Reset);
            }
        }
    }

    fn deliver(&mut self, id: ConnectionId, packet: Packet) {
        let host = self.network.receiver(id, &packet);
        if self.processes[host].paused_until > self.now {
            return self.processes[host].unread.push((id, packet));
        }
        let is_running =
            self.servers.get(host).map_or(self.processes[host].machine.is_some(), |it| it.started_at.is_some());
        let connection = &mut self.network.connections[id];
        let (link, is_open) = (connection.link, connection.is_open);
        match packet {
            Packet::Open => {
                connection.is_accepted = is_running;
                self.send(id, if is_running { Packet::Opened } else { Packet::Reset });
            }
            Packet::Request(words) if connection.is_accepted => {
                let words: Vec<_> = words.iter().map(|word| str::from_utf8(word).unwrap()).collect();
                let reply = if host < SERVER_COUNT {
                    self.ask_server(host, id, &words)
                } else {
                    self.ask_sentinel(host, &words)
                };
                self.send(id, Packet::Reply(reply));
            }
            Packet::Opened if is_open => _ = self.drive(host, |it| it.handle_connected(link, address_of(host).host)),
            Packet::Reply(reply) if is_open => _ = self.drive(host, |machine| machine.handle_reply(link, reply)),
            Packet::Reset if is_open => _ = self.drive(host, |machine| machine.handle_lost(link)),
            _ => {}
        }
    }

    fn drive<T>(&mut self, host: Host, event: impl FnOnce(&mut Sentinel) -> T) -> Option<T> {
        self.drive_as(host, false, event)
    }

    /// One turn of the sentinel's loop. A forced failover has a leader, but no election.
    fn drive_as<T>(&mut self, host: Host, is_forced: bool, event: impl FnOnce(&mut Sentinel) -> T) -> Option<T> {
        let Process { machine, file, is_disk_failing, calendar_lead, .. } = &mut self.processes[host];
        let machine = machine.as_mut()?;
        machine.handle_time(self.now, self.now + *calendar_lead);
        let outcome = event(machine);
        while machine.common.is_unsaved && !*is_disk_failing {
            *file = machine.stored_lines();
            machine.handle_saved();
        }
        machine.take_actions().into_iter().for_each(|action| self.carry_out(host, action, is_forced));
        Some(outcome)
    }

    fn carry_out(&mut self, host: Host, action: Action, is_forced: bool) {
        let process = &mut self.processes[host];
        match action {
            Action::Connect(link, address) => {
                let id = self.network.add(host, host_at(address.port()), link);
                process.links.insert(link, id);
                self.send(id, Packet::Open);
            }
            Action::Send(link, words) => {
                let id = process.links[&link];
                self.send(id, Packet::Request(words));
            }
            Action::Close(link) => self.network.connections[process.links.remove(&link).unwrap()].is_open = false,
            Action::Announce { channel, text, .. } => {
                let own_id = &process.machine.as_ref().unwrap().common.id;
                if let Some(epoch) = text.strip_prefix(own_id).filter(|_| channel == "+vote-for-leader") {
                    process.standing_in = epoch.trim().parse().unwrap();
                }
                if channel == "+elected-leader" && !is_forced {
                    let rival = self.leaders.insert(process.standing_in, host);
                    assert_eq!(rival, None, "SENTINEL_SEED={}: two leaders in an epoch", self.seed);
                }
                self.trace(|| format!("host {host}: {channel} {text}"));
            }
            Action::Warn(text) => self.trace(|| format!("host {host}: {text}")),
            Action::Resolve(_) | Action::Run(_) => unreachable!("it has no names and no scripts"),
        }
    }
}
