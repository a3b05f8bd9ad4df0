//! The scripts that have been running for long enough to be felt. Shared by all cores.

use crate::commands::{Error, Outcome};
use crate::keyspace::ShardId;
use crate::lua::Dialect;
use crate::resp::{OwnedArgs, Reply};
use crate::runtime::clock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Instant;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fate {
    Killable,
    /// What it wrote cannot be taken back.
    Written,
    Replayed,
    Killed,
}

pub(super) struct Run {
    pub dialect: Dialect,
    pub name: Vec<u8>,
    pub request: OwnedArgs,
    pub started_at: Instant,
    pub shards: Vec<ShardId>,
    pub fate: Mutex<Fate>,
    /// It has passed `busy-reply-threshold`.
    pub is_busy: AtomicBool,
}

impl Run {
    /// Returns what the fate is afterwards.
    pub fn settle(&self, fate: Fate) -> Fate {
        let mut current = self.fate.lock().expect("no panic");
        *current = if *current == Fate::Killable { fate } else { *current };
        *current
    }

    fn refusal(&self) -> Error {
        let killer = if self.dialect == Dialect::Script { "SCRIPT" } else { "FUNCTION" };
        Error::new(format!("BUSY Redis is busy running a script. You can only call {killer} KILL or SHUTDOWN NOSAVE."))
    }
}

/// What the running scripts mean for new requests.
pub struct Stall {
    /// Those that can do nothing else.
    pub shards: Vec<ShardId>,
    /// Set once a script is busy.
    pub refusal: Option<Error>,
}

#[derive(Default)]
pub struct Running {
    runs: Mutex<Vec<Arc<Run>>>,
    version: AtomicU64,
}

impl Running {
    /// It changes whenever `stall` may have.
    #[inline]
    pub fn version(&self) -> u64 {
        self.version.load(SeqCst)
    }

    pub fn stall(&self) -> Option<Stall> {
        let runs = self.lock();
        (!runs.is_empty()).then(|| Stall {
            shards: runs.iter().flat_map(|run| run.shards.iter().copied()).collect(),
            refusal: runs.iter().find(|run| run.is_busy.load(SeqCst)).map(|run| run.refusal()),
        })
    }

    /// Several can be running, on different shards. It ends those that are busy and can be ended.
    pub fn kill(&self, dialect: Dialect) -> Outcome {
        let busy: Vec<_> = self.lock().iter().filter(|run| run.is_busy.load(SeqCst)).cloned().collect();
        let fates: Vec<_> =
            busy.iter().filter(|run| run.dialect == dialect).map(|run| run.settle(Fate::Killed)).collect();
        match (fates.first(), busy.first()) {
            _ if fates.contains(&Fate::Killed) => Ok(()),
            (Some(Fate::Replayed), _) => Err(Error::fixed(
                "UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot be killed.",
            )),
            (Some(_), _) => Err(Error::fixed(
                "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the \
                 script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
            )),
            (None, Some(other)) => Err(other.refusal()),
            (None, None) => Err(Error::fixed("NOTBUSY No scripts in execution right now.")),
        }
    }

    /// For a shutdown. Returns whether a busy one is left that cannot be ended.
    pub fn kill_all(&self) -> bool {
        let runs = self.lock();
        runs.iter().filter(|run| run.is_busy.load(SeqCst) && run.settle(Fate::Killed) != Fate::Killed).count() > 0
    }

    /// The `running_script` of FUNCTION STATS.
    pub fn describe_function(&self, reply: &mut Reply) {
        let runs = self.lock();
        let Some(run) = runs.iter().find(|run| run.dialect == Dialect::Function) else { return reply.null() };
        reply.map(3);
        reply.named("name").bulk(&run.name);
        reply.named("command").bulks(run.request.args().rest(0));
        reply.named("duration_ms").integer((clock::now() - run.started_at).as_millis());
    }

    pub(super) fn add(&self, run: &Arc<Run>) {
        self.lock().push(Arc::clone(run));
        self.version.fetch_add(1, SeqCst);
    }

    /// Returns whether that is news.
    pub(super) fn mark_busy(&self, run: &Run) -> bool {
        let is_news = !run.is_busy.swap(true, SeqCst);
        self.version.fetch_add(is_news.into(), SeqCst);
        is_news
    }

    pub(super) fn remove(&self, run: &Arc<Run>) {
        self.lock().retain(|other| !Arc::ptr_eq(other, run));
        self.version.fetch_add(1, SeqCst);
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Arc<Run>>> {
        self.runs.lock().expect("no panic")
    }
}

/// Keeps a script's time, and tells the other cores once it takes long.
#[derive(Default)]
pub(super) struct Timer {
    /// Of the script, as near as its first check, and of its present slice.
    starts: Option<(Instant, Instant)>,
    pub run: Option<Arc<Run>>,
}

impl Timer {
    /// When the script started, if it has had its slice of the core.
    pub fn end_of_slice(&mut self) -> Option<Instant> {
        /// A script that is done sooner is never seen by another core.
        const SLICE: std::time::Duration = std::time::Duration::from_millis(2);
        let now = clock::now();
        let (started_at, resumed_at) = self.starts.get_or_insert((now, now));
        (now - *resumed_at >= SLICE).then(|| {
            *resumed_at = now;
            *started_at
        })
    }
}
