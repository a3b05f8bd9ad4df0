//! The cores' threads: glommio executors, each with a helper thread for calls that block.

use super::locked_memory::retry_briefly;
use glommio::{LocalExecutorBuilder, Placement};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use std::io;
use std::task::{Context, Waker};
use std::time::Duration;

/// Sockets use the core's own ring, so the executor's rings can be tiny.
const EXECUTOR_RING_DEPTH: usize = 16;
const EXECUTOR_IO_MEMORY_BYTES: usize = 64 * 1024;
/// How soon a busy core lets the executor's other tasks run, while there are any.
pub(super) const PREEMPT_AFTER: Duration = Duration::from_millis(5);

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
    /// On io_uring, a thread without one can use its ring, but cannot look names up. On epoll no thread has one.
    pub has_executor: bool,
}

impl Thread {
    /// Runs `body` on the new thread, or `on_failure` if the thread cannot be set up.
    pub fn spawn<F: Future<Output = ()>>(
        self,
        body: impl FnOnce() -> F + Send + 'static,
        on_failure: impl FnOnce(io::Error) + Send + 'static,
    ) -> io::Result<()> {
        let Self { name, cpu, has_executor } = self;
        let run = move || {
            let body = async { body().await };
            let outcome =
                if has_executor && super::is_on_io_uring() { run_on_executor(cpu, body) } else { run_bare(cpu, body) };
            outcome.unwrap_or_else(on_failure);
        };
        super::thread::spawn(&name, run)
    }
}

fn run_on_executor(cpu: Option<usize>, body: impl Future<Output = ()>) -> io::Result<()> {
    let builder = || {
        LocalExecutorBuilder::new(cpu.map_or(Placement::Unbound, Placement::Fixed))
            .ring_depth(EXECUTOR_RING_DEPTH)
            .io_memory(EXECUTOR_IO_MEMORY_BYTES)
            .preempt_timer(PREEMPT_AFTER)
    };
    retry_briefly(|| builder().make().map_err(|error| io::Error::other(error.to_string())))?.run(body);
    Ok(())
}

fn run_bare(cpu: Option<usize>, body: impl Future<Output = ()>) -> io::Result<()> {
    if let Some(cpu) = cpu {
        let mut only = CpuSet::new();
        only.set(cpu)?;
        sched_setaffinity(Pid::from_raw(0), &only)?;
    }
    let progress = std::pin::pin!(body).poll(&mut Context::from_waker(Waker::noop()));
    assert!(progress.is_ready(), "only a lookup yields, and that needs an executor");
    Ok(())
}
