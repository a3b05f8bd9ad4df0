//! Hosts, their threads, a network, disks and time, all on the calling thread and all from one seed.
//!
//! Each simulated thread is a coroutine. It runs until it blocks, and then a random ready one runs.
#![allow(unsafe_code)]

mod network;
mod storage;

pub(super) use network::End;
pub(super) use storage::Inode;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};
use network::Network;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::time::Duration;
use storage::Storage;

pub use super::net::Stream;

const STACK_BYTES: usize = 2 << 20;
const STEP_MICROS_MAX: Micros = 20;

/// Since the simulation began.
pub type Micros = u64;
/// Host 0 is the test's own.
pub type Host = u8;
pub(super) type TaskId = usize;

type Condition = Box<dyn Fn() -> bool>;

struct Task {
    host: Host,
    wake_at: Micros,
    /// It also wakes when this holds.
    condition: Option<Condition>,
    /// Out while it runs.
    coroutine: Option<Coroutine<(), (), (), DefaultStack>>,
    yielder: Option<NonNull<Yielder<(), ()>>>,
}

#[derive(Default)]
pub(super) struct World {
    pub now: Micros,
    tasks: BTreeMap<TaskId, Task>,
    last_task: TaskId,
    /// Zero is the test's own thread.
    pub current: TaskId,
    test_wake_at: Micros,
    stalled_until: BTreeMap<Host, Micros>,
    pub clock_skew: BTreeMap<Host, i64>,
    pub network: Network,
    disks: BTreeMap<Host, Storage>,
    /// Of every choice of a thread to run.
    trace: u64,
}

thread_local! {
    /// Dropping it would run the threads' destructors, which use it.
    static WORLD: ManuallyDrop<RefCell<World>> = ManuallyDrop::default();
}

pub(super) fn with_world<T>(work: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with(|world| work(&mut world.borrow_mut()))
}

impl World {
    pub fn host(&self) -> Host {
        self.tasks.get(&self.current).map_or(0, |task| task.host)
    }

    pub fn disk(&mut self) -> &mut Storage {
        self.disks.entry(self.host()).or_default()
    }

    pub fn wake(&mut self, task: TaskId, time: Micros) {
        match self.tasks.get_mut(&task) {
            Some(task) => task.wake_at = task.wake_at.min(time),
            None if task == 0 => self.test_wake_at = self.test_wake_at.min(time),
            None => {}
        }
    }

    fn wake_all(&mut self) {
        self.tasks.values_mut().for_each(|task| task.wake_at = 0);
    }

    /// Moves time on until some thread is ready, which may be the test's.
    fn choose(&mut self) -> TaskId {
        let due = |task: &Task| {
            let own = if task.condition.as_ref().is_some_and(|holds| holds()) { 0 } else { task.wake_at };
            own.max(self.stalled_until.get(&task.host).copied().unwrap_or(0))
        };
        let times: Vec<_> =
            self.tasks.iter().map(|(id, task)| (*id, due(task))).chain([(0, self.test_wake_at)]).collect();
        self.now = times
            .iter()
            .map(|(_, time)| *time)
            .min()
            .expect("the test waits")
            .max(self.now + fastrand::u64(1..=STEP_MICROS_MAX));
        let ready: Vec<_> = times.iter().filter(|(_, time)| *time <= self.now).collect();
        let (chosen, _) = *ready[fastrand::usize(..ready.len())];
        self.trace = (self.trace ^ chosen as u64 ^ self.now).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(7);
        chosen
    }
}

/// Ends whatever ran on this thread before.
pub fn begin(seed: u64) {
    end_tasks(|_| true);
    drop(with_world(std::mem::take));
    fastrand::seed(seed);
}

pub fn now() -> Micros {
    with_world(|world| world.now)
}

/// Two runs with the same trace made the same choices at the same times.
pub fn trace() -> u64 {
    with_world(|world| world.trace)
}

pub fn current_host() -> Host {
    with_world(|world| world.host())
}

pub fn spawn_on(host: Host, body: impl FnOnce() + 'static) {
    let coroutine = Coroutine::with_stack(
        DefaultStack::new(STACK_BYTES).expect("a stack"),
        move |yielder: &Yielder<(), ()>, ()| {
            with_world(|world| world.tasks.get_mut(&world.current).expect("it runs").yielder = Some(yielder.into()));
            body();
        },
    );
    with_world(|world| {
        world.last_task += 1;
        world.tasks.insert(
            world.last_task,
            Task { host, wake_at: 0, condition: None, coroutine: Some(coroutine), yielder: None },
        );
    });
}

/// Lets others run until `deadline`, or until something wakes the caller.
pub(super) fn park(deadline: Micros, condition: Option<Condition>) {
    let yielder = with_world(|world| match world.tasks.get_mut(&world.current) {
        Some(task) => {
            (task.wake_at, task.condition) = (task.wake_at.min(deadline), condition);
            task.yielder
        }
        None => {
            world.test_wake_at = world.test_wake_at.min(deadline);
            None
        }
    });
    match yielder {
        // SAFETY: it is the running coroutine's own, which lives on its stack until it ends.
        Some(yielder) => unsafe { yielder.as_ref() }.suspend(()),
        None => run_others(),
    }
}

fn run_others() {
    while let id @ 1.. = with_world(World::choose) {
        let (mut coroutine, _condition) = with_world(|world| {
            let task = world.tasks.get_mut(&id).expect("it was chosen");
            (world.current, task.wake_at) = (id, Micros::MAX);
            (task.coroutine.take().expect("it is parked"), task.condition.take())
        });
        let has_ended = matches!(coroutine.resume(()), CoroutineResult::Return(()));
        with_world(|world| {
            world.current = 0;
            if has_ended {
                drop(world.tasks.remove(&id))
            } else {
                world.tasks.get_mut(&id).expect("it ran").coroutine = Some(coroutine)
            }
        });
    }
    with_world(|world| world.test_wake_at = Micros::MAX);
}

pub fn after(time: Duration) -> Micros {
    now().saturating_add(time.as_nanos().div_ceil(1000).try_into().unwrap_or(Micros::MAX))
}

pub fn sleep_until(deadline: Micros) {
    while now() < deadline {
        park(deadline, None);
    }
}

/// Stops all the host's threads for that long.
pub fn stall(host: Host, time: Micros) {
    with_world(|world| world.stalled_until.insert(host, world.now + time));
}

pub fn skew_clock(host: Host, micros: i64) {
    with_world(|world| world.clock_skew.insert(host, micros));
}

/// Cuts its power. What was not synced may be lost, and its peers may not be told.
pub fn crash(host: Host) {
    let survivor = with_world(|world| {
        world.network.lose_host(host);
        world.stalled_until.remove(&host);
        world.disks.remove(&host).unwrap_or_default().after_crash()
    });
    end_tasks(|task| task.host == host);
    with_world(|world| {
        world.disks.insert(host, survivor);
        world.wake_all();
    });
}

/// Resets every connection between the two.
pub fn cut(hosts: [Host; 2]) {
    with_world(|world| {
        world.network.cut(hosts);
        world.wake_all();
    });
}

/// Holds up all that passes between the two, until `heal`.
pub fn partition(hosts: [Host; 2]) {
    with_world(|world| world.network.partitions.push(hosts));
}

pub fn heal() {
    with_world(|world| {
        world.network.partitions.clear();
        world.wake_all();
    });
}

/// The least and the most that a connection's buffer holds.
pub fn size_buffers(bytes: std::ops::Range<usize>) {
    with_world(|world| world.network.buffer_bytes = bytes);
}

/// Their stacks unwind, outside the world's borrow.
fn end_tasks(is_doomed: impl Fn(&Task) -> bool) {
    let doomed: Vec<_> = with_world(|world| {
        world.current = 0;
        world.tasks.extract_if(.., |_, task| is_doomed(task)).collect()
    });
    drop(doomed);
}
