//! Data to start from, and writes that go on in the background.

use super::{Client, Server, encode, wait_for};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};

/// They do not compress.
pub fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::new().fill(&mut bytes);
    bytes
}

/// Sets `key:N` to 100 random bytes for each N.
pub fn fill(server: &mut Server, numbers: Range<usize>) {
    for first in numbers.clone().step_by(1000) {
        let pairs =
            (first..numbers.end.min(first + 1000)).flat_map(|n| [format!("key:{n}").into_bytes(), random_bytes(100)]);
        server.client.send(&encode(&std::iter::once(b"MSET".to_vec()).chain(pairs).collect::<Vec<_>>()));
        assert_eq!(server.client.read(), "OK");
    }
}

impl Server {
    /// A small and a large value of each type, under keys that begin with `prefix`.
    pub fn fill_with_every_type(&mut self, prefix: &str) {
        let mut commands =
            "SET *:string text; RPUSH *:list a 7 -70000 5000000000 *; SADD *:set a 1; SADD *:integers 1 -5 70000
            ZADD *:zset 1 a -2.5 b inf c 0.125 7; HSET *:hash a 1 b two 3 *; SETBIT *:bits 9999 1; PFADD *:sketch a b c
            GEOADD *:places 13.3 38.1 a 15.1 37.5 b; XADD *:empty MAXLEN 0 1 f v; PEXPIREAT *:list 9000000000000"
                .lines()
                .flat_map(|line| line.trim().split("; "))
                .map(String::from)
                .collect::<Vec<_>>();
        for n in 1..=700 {
            let (text, name) = (n.to_string().repeat(if n == 9 { 9000 } else { n % 30 + 1 }), ["f", "f", "g"][n % 3]);
            let large = format!(
                "RPUSH *:large-list {text}; SADD *:large-set {text}; ZADD *:large-zset {n}.25 {text}; HSET *:large-hash {n} {text}; XADD *:stream {}-{n} {name} {text}; PFADD *:large-sketch {n} a{n} b{n} c{n}",
                n / 3
            );
            commands.extend(large.split("; ").map(String::from));
        }
        let groups = "XGROUP CREATE *:stream g 0; XREADGROUP GROUP g one COUNT 5 STREAMS *:stream >; XACK *:stream g 0-2; \
            XREADGROUP GROUP g two COUNT 3 STREAMS *:stream >; XGROUP CREATECONSUMER *:stream g idle; XDEL *:stream 1-4 100-300; \
            XGROUP CREATE *:stream other $";
        let commands: Vec<_> =
            commands.iter().map(|it| &it[..]).chain(groups.split("; ")).map(|it| it.replace('*', prefix)).collect();
        self.client.pipeline(&commands).iter().for_each(|reply| assert!(!reply.is_error(), "{reply}"));
    }
}

/// A round of writes, most of which give another result if repeated, lost or reordered. Every peer
/// knows these commands, and no deadline passes during a test.
pub fn mixed_writes(client: &mut Client, round: u64) {
    let write = |_| {
        let (a, b, text) = (fastrand::u32(..500), fastrand::u32(..500), fastrand::u32(..));
        match fastrand::u8(..17) {
            0 => format!("SELECT {}", [0, 0, 5, 15][a as usize % 4]),
            1 | 2 => format!("INCRBY counter:{a} {b}"),
            3 | 4 => format!("APPEND text:{a} {round}"),
            5 => format!("SET text:{a} {text} EX {}", 10_000 + b),
            6 => format!("SET key:{} {}", text % 50_000, "ab".repeat(b as usize / 4)),
            7 => format!("MSET text:{a} {text} text:{b} {round} key:{} {a}", text % 50_000),
            8 => format!("DEL text:{a} counter:{b} key:{}", text % 50_000),
            9 => format!("RENAME text:{a} text:{b}"),
            10 => format!("MSETNX text:{a} {text} text:{b} {round}"),
            11 => format!("PEXPIRE counter:{a} {}", 10_000_000 + b),
            12 => format!("GETEX counter:{a} PERSIST"),
            13 => format!("INCRBYFLOAT float:{a} 0.{b}"),
            14 => format!("SETRANGE text:{a} {} {text}", b / 10),
            15 => format!("GETSET text:{a} {text}"),
            _ => format!("GETDEL text:{a}"),
        }
    };
    for reply in client.pipeline(&(0..100).map(write).collect::<Vec<_>>()) {
        assert!(!reply.is_error() || reply == "-ERR no such key", "{reply}");
    }
}

/// Connections that each repeat a round of work until they are stopped.
pub struct Background {
    is_stopping: Arc<AtomicBool>,
    threads: Vec<(JoinHandle<()>, Arc<AtomicU64>)>,
}

impl Background {
    /// `round` gets its connection, that connection's number, and a count from 1.
    pub fn start(
        server: &Server,
        connections: usize,
        round: impl Fn(&mut Client, usize, u64) + Send + Sync + 'static,
    ) -> Self {
        let (is_stopping, round) = (Arc::new(AtomicBool::new(false)), Arc::new(round));
        let start_one = |number| {
            let (mut client, rounds) = (server.connect(), Arc::new(AtomicU64::new(0)));
            let (is_stopping, round, done) = (Arc::clone(&is_stopping), Arc::clone(&round), Arc::clone(&rounds));
            let repeat = move || {
                while !is_stopping.load(Relaxed) {
                    round(&mut client, number, done.load(Relaxed) + 1);
                    done.fetch_add(1, Relaxed);
                }
            };
            (thread::spawn(repeat), rounds)
        };
        Self { threads: (0..connections).map(start_one).collect(), is_stopping }
    }

    pub fn mixed_writes(server: &Server) -> Self {
        Self::start(server, 2, |client, _, round| mixed_writes(client, round))
    }

    /// Returns when every connection has done that many more rounds.
    pub fn run_for(&self, rounds: u64) {
        let goals: Vec<_> = self.threads.iter().map(|(_, done)| done.load(Relaxed) + rounds).collect();
        for ((thread, done), goal) in self.threads.iter().zip(goals) {
            wait_for("background work", || done.load(Relaxed) >= goal || thread.is_finished());
        }
    }

    /// Returns how many rounds each connection did. Fails if one of them did.
    pub fn stop(mut self) -> Vec<u64> {
        self.is_stopping.store(true, Relaxed);
        let join = |(thread, done): (JoinHandle<()>, Arc<AtomicU64>)| thread.join().map(|()| done.load(Relaxed));
        self.threads.drain(..).map(join).collect::<Result<_, _>>().expect("a background connection failed")
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.is_stopping.store(true, Relaxed);
    }
}
