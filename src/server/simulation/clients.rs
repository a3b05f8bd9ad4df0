//! The clients: writers on the primary, and readers on any server.

use super::connection::Connection;
use super::history::{Effect, History, KEYS, Logs, Op};
use crate::resp::Value;
use crate::runtime::simulated::{self, Host, Micros};
use std::cell::{Cell, RefCell};
use std::rc::Rc;

/// Idle clients all wake at these times, so that they meet.
const BEAT: Micros = 200_000;
/// At these they see whether there is a rush.
pub const GLANCE: Micros = 20_000;
const TOKEN_BYTES: usize = 6;
const SCRIPT: &str = "local\tr={}for\ti=2,#ARGV\tdo\tr[i-1]=redis.call('append',ARGV[i],ARGV[1])end\treturn\tr";

#[derive(Default)]
pub struct Traffic {
    pub history: RefCell<History>,
    /// With its era. `None` between eras.
    pub primary: Cell<Option<(Host, usize)>>,
    /// Until then the clients do not rest.
    pub busy_until: Cell<Micros>,
    pub is_over: Cell<bool>,
    /// Of values beside the checked keys, which make snapshots long and the backlog spill.
    pub ballast_bytes: usize,
    pub host_count: Host,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Read,
    Append,
    Transaction,
    Watched,
    Script,
}

pub struct Client {
    connection: Connection,
    era: Option<usize>,
    number: usize,
}

impl Traffic {
    pub fn start_clients(self: &Rc<Self>) {
        for is_writer in [true, true, true, false, false] {
            let traffic = Rc::clone(self);
            simulated::spawn_on(0, move || {
                while !traffic.is_over.get() {
                    let _ = if is_writer { traffic.write_on() } else { traffic.read_on() };
                    simulated::sleep_until(simulated::now() + 1000);
                    traffic.rest();
                }
            });
        }
    }

    pub fn connect(&self, host: Host, era: Option<usize>) -> Option<Client> {
        Some(Client { connection: Connection::open(host)?, era, number: self.history.borrow_mut().tick() })
    }

    fn rest(&self) {
        let beat = (simulated::now() / BEAT + 1) * BEAT;
        while simulated::now() < beat && simulated::now() >= self.busy_until.get() {
            simulated::sleep_until((simulated::now() / GLANCE + 1) * GLANCE);
        }
    }

    /// Goes on for a while after its primary has been replaced.
    fn write_on(&self) -> Option<()> {
        let (host, era) = self.primary.get()?;
        let mut client = self.connect(host, Some(era))?;
        while !self.is_over.get() && (self.primary.get() == Some((host, era)) || fastrand::u8(..4) > 0) {
            let kind = |_| match fastrand::u8(..40) {
                0 => Kind::Script,
                1..4 => Kind::Watched,
                4..12 => Kind::Transaction,
                12..20 => Kind::Read,
                _ => Kind::Append,
            };
            client.run(&(0..fastrand::u8(1..5)).map(kind).collect::<Vec<_>>(), &self.history)?;
            if fastrand::u8(..4) == 0 {
                let (key, len) = (fastrand::u8(..8), fastrand::usize(..=self.ballast_bytes));
                client.call(&match fastrand::u8(..5) {
                    0 => format!("SET fleeting{key} x PX {}", fastrand::u16(1..500)),
                    1 => format!("SADD set{key} {}", fastrand::u8(..)),
                    2 => format!("SPOP set{key}"),
                    _ => format!("SET ballast{key} {}", "x".repeat(len + 1)),
                })?;
            }
            self.rest();
        }
        Some(())
    }

    fn read_on(&self) -> Option<()> {
        let mut client = self.connect(fastrand::u8(1..=self.host_count), None)?;
        (0..8).try_for_each(|_| client.run(&[Kind::Read], &self.history).map(|_| self.rest()))
    }
}

impl Client {
    pub fn call(&mut self, command: &str) -> Option<Value> {
        self.connection.call(command)
    }

    /// Sends them as one pipeline, and returns the last one's place in the history.
    pub fn run(&mut self, kinds: &[Kind], history: &RefCell<History>) -> Option<usize> {
        let requests: Vec<_> = kinds.iter().map(|kind| self.begin(*kind, &mut history.borrow_mut())).collect();
        self.connection.send(&requests.iter().flat_map(|(_, commands)| commands.clone()).collect::<Vec<_>>())?;
        for (id, commands) in &requests {
            let reply = commands.iter().map(|_| self.connection.read()).collect::<Option<Vec<_>>>()?.pop()?;
            let history = &mut *history.borrow_mut();
            let (answered, op) = (history.tick(), &mut history.ops[*id]);
            op.answered = Some(answered);
            let len = |value: &Value| {
                if let Value::Integer(bytes) = value { Some(*bytes as usize / TOKEN_BYTES) } else { None }
            };
            match (&mut op.effect, &reply) {
                (effect, Value::Error(_) | Value::Null) => *effect = Effect::Refused,
                (Effect::Read(logs), reply) => *logs = Some(logs_in(reply)),
                (Effect::Write { lens, .. }, Value::Array(items)) if items.iter().any(|item| len(item).is_some()) => {
                    *lens = items.iter().map(|item| len(item).expect("all of a transaction runs, or none")).collect();
                }
                (Effect::Write { lens, .. }, reply @ Value::Integer(_)) => lens.extend(len(reply)),
                (effect, _) => *effect = Effect::Refused,
            }
        }
        requests.last().map(|(id, _)| *id)
    }

    fn begin(&self, kind: Kind, history: &mut History) -> (usize, Vec<String>) {
        let (id, sent) = (history.ops.len(), history.tick());
        let mut keys: Vec<_> = (0..KEYS).collect();
        if kind != Kind::Read {
            fastrand::shuffle(&mut keys);
            keys.truncate(if kind == Kind::Append { 1 } else { fastrand::usize(2..4) });
        }
        let (names, token) =
            (keys.iter().map(|key| format!("k{key}")).collect::<Vec<_>>(), format!("{id:0TOKEN_BYTES$}"));
        let appends = names.iter().map(|name| format!("APPEND {name} {token}"));
        let commands = match kind {
            Kind::Read => vec![format!("MGET {}", names.join(" "))],
            Kind::Append => appends.collect(),
            Kind::Script => vec![format!("EVAL {SCRIPT} 0 {token} {}", names.join(" "))],
            _ => ((kind == Kind::Watched).then(|| format!("WATCH {}", names[0])).into_iter())
                .chain(["MULTI".into()])
                .chain(appends)
                .chain(["EXEC".into()])
                .collect(),
        };
        let effect = if kind == Kind::Read {
            Effect::Read(None)
        } else {
            Effect::Write { keys, lens: Vec::new(), may_abort: kind == Kind::Watched }
        };
        history.ops.push(Op { era: self.era, connection: self.number, sent, answered: None, effect });
        (id, commands)
    }
}

fn logs_in(reply: &Value) -> Logs {
    let number = |token: &[u8]| token.iter().fold(0, |number, digit| number * 10 + usize::from(digit - b'0'));
    std::array::from_fn(|key| reply.items()[key].text().unwrap_or_default().chunks(TOKEN_BYTES).map(number).collect())
}
