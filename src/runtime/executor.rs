//! The cores' threads. Where it can, glommio places each on its CPU and NUMA node.

use super::locked_memory::retry_briefly;
use crossbeam::channel::Sender;
use glommio::{LocalExecutor, LocalExecutorBuilder, Placement};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use std::io;

/// Sockets use the core's own ring, so the executor's rings can be tiny.
const EXECUTOR_RING_DEPTH: usize = 16;
const EXECUTOR_IO_MEMORY_BYTES: usize = 64 * 1024;

/// The cores that affinity and the cgroup's quota allow.
pub fn usable_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The CPUs in the main thread's affinity mask.
pub fn allowed_cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::this());
    (0..CpuSet::count()).filter(|cpu| allowed.is_ok_and(|set| set.is_set(*cpu) == Ok(true))).collect()
}

/// A core's thread.
pub struct Thread {
    pub name: String,
    pub cpu: Option<usize>,
    /// On epoll no thread has one, whatever this says.
    pub has_executor: bool,
}

impl Thread {
    /// The new thread calls `prepare`, tells `report` whether it is ready, and then runs what was prepared.
    pub fn spawn<Loop: FnOnce()>(
        self,
        prepare: impl FnOnce() -> io::Result<Loop> + Send + 'static,
        report: Sender<io::Result<()>>,
    ) -> io::Result<()> {
        let Self { name, cpu, has_executor } = self;
        super::thread::spawn(&name, move || {
            let body = || {
                let run = prepare()?;
                let _ = report.send(Ok(()));
                run();
                Ok(())
            };
            let outcome = match has_executor && super::is_on_io_uring() {
                true => make_executor(cpu).and_then(|executor| executor.run(async { body() })),
                false => cpu.map_or(Ok(()), pin_to).and_then(|()| body()),
            };
            outcome.unwrap_or_else(|error| _ = report.send(Err(error)));
        })
    }
}

fn make_executor(cpu: Option<usize>) -> io::Result<LocalExecutor> {
    retry_briefly(|| {
        let builder = LocalExecutorBuilder::new(cpu.map_or(Placement::Unbound, Placement::Fixed));
        let builder = builder.ring_depth(EXECUTOR_RING_DEPTH).io_memory(EXECUTOR_IO_MEMORY_BYTES);
        builder.make().map_err(|error| io::Error::other(error.to_string()))
    })
}

fn pin_to(cpu: usize) -> io::Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &only)?)
}
