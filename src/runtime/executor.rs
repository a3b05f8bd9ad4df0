//! The cores' threads: glommio executors, each with a helper thread for calls that block.

use super::locked_memory::retry_briefly;
use glommio::io::PollableFd;
use glommio::{LocalExecutorBuilder, Placement};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::RawFd;
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::Duration;

/// Sockets use the core's own ring, so the executor's rings can be tiny.
const EXECUTOR_RING_DEPTH: usize = 16;
const EXECUTOR_IO_MEMORY_BYTES: usize = 64 * 1024;
/// How soon a busy core lets the executor's other tasks run, while there are any.
const PREEMPT_AFTER: Duration = Duration::from_millis(5);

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
    /// Without an executor the thread can use its ring, but cannot look names up.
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
            let outcome = if has_executor { run_on_executor(cpu, body) } else { run_bare(cpu, body) };
            outcome.unwrap_or_else(on_failure);
        };
        std::thread::Builder::new().name(name).spawn(run).map(drop)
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

/// Fails if the kernel, or a seccomp profile, refuses io_uring.
pub fn check_io_uring() -> io::Result<()> {
    retry_briefly(|| io_uring::IoUring::new(2)).map(drop)
}

type Found<T> = Vec<(T, io::Result<Vec<SocketAddr>>)>;

/// Host name lookups, which block and so run on the executor's helper thread.
pub(super) struct Lookups<T> {
    ring: RawFd,
    unreported: usize,
    found: Rc<RefCell<Found<T>>>,
}

impl<T: 'static> Lookups<T> {
    pub fn new(ring: RawFd) -> Self {
        Self { ring, unreported: 0, found: Rc::default() }
    }

    pub fn start(&mut self, token: T, host: &str, port: u16) {
        self.unreported += 1;
        if let Ok(ip) = host.parse::<IpAddr>() {
            return self.found.borrow_mut().push((token, Ok(vec![SocketAddr::new(ip, port)])));
        }
        let (name, found) = ((host.to_owned(), port), Rc::clone(&self.found));
        let lookup = glommio::executor().spawn_blocking(move || name.to_socket_addrs().map(Vec::from_iter));
        glommio::spawn_local(async move {
            let addresses = lookup.await;
            found.borrow_mut().push((token, addresses));
        })
        .detach();
    }

    pub fn is_busy(&self) -> bool {
        self.unreported > 0
    }

    /// Lets the lookups run until the core's ring has news or `patience` ends.
    pub async fn wait(&mut self, patience: Duration) -> Found<T> {
        if patience.is_zero() || !self.found.borrow().is_empty() {
            glommio::yield_if_needed().await;
        } else {
            let has_news = async { PollableFd::new(self.ring)?.readable().await };
            // A timeout only means that there is no news yet.
            let _ = glommio::future::timeout(patience.min(PREEMPT_AFTER), has_news).await;
        }
        let found = self.found.take();
        self.unreported -= found.len();
        found
    }
}
