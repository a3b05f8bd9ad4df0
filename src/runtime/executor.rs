//! glommio's executors: one a core, pinned, each with a helper thread for calls that block.

use glommio::io::PollableFd;
use glommio::{LocalExecutorBuilder, Placement};
use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;
use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

/// Sockets use the core's own ring, so the executor's rings can be tiny. They count as locked memory.
const EXECUTOR_RING_DEPTH: usize = 16;
const EXECUTOR_IO_MEMORY_BYTES: usize = 64 * 1024;
/// How soon a busy core lets the executor's other tasks run, while there are any.
const PREEMPT_AFTER: Duration = Duration::from_millis(5);

/// The cores that affinity and the cgroup's quota allow.
pub fn usable_cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The CPUs in this process's affinity mask.
pub fn allowed_cpus() -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(0));
    (0..CpuSet::count()).filter(|cpu| allowed.is_ok_and(|set| set.is_set(*cpu) == Ok(true))).collect()
}

/// Runs `body` on a new executor thread, pinned to `cpu` if there is one. If the executor cannot
/// start, `on_failure` runs on that thread instead.
pub fn spawn<F: Future<Output = ()>>(
    name: String,
    cpu: Option<usize>,
    body: impl FnOnce() -> F + Send + 'static,
    on_failure: impl FnOnce(io::Error) + Send + 'static,
) -> io::Result<()> {
    let run = move || {
        let builder = LocalExecutorBuilder::new(cpu.map_or(Placement::Unbound, Placement::Fixed))
            .ring_depth(EXECUTOR_RING_DEPTH)
            .io_memory(EXECUTOR_IO_MEMORY_BYTES)
            .preempt_timer(PREEMPT_AFTER);
        match builder.make() {
            Ok(executor) => executor.run(async { body().await }),
            Err(error) => on_failure(io::Error::other(error.to_string())),
        }
    };
    std::thread::Builder::new().name(name).spawn(run).map(drop)
}

/// Fails if the kernel, or a seccomp profile, refuses io_uring.
pub fn check_io_uring() -> io::Result<()> {
    io_uring::IoUring::new(2).map(drop)
}

type Found<T> = Vec<(T, io::Result<Vec<SocketAddr>>)>;

/// Host name lookups, which block and so run on the executor's helper thread.
pub(super) struct Lookups<T> {
    ring: PollableFd<RawFd>,
    unreported: usize,
    found: Rc<RefCell<Found<T>>>,
}

impl<T: 'static> Lookups<T> {
    pub fn new(ring: RawFd) -> io::Result<Self> {
        Ok(Self { ring: PollableFd::new(ring)?, unreported: 0, found: Rc::default() })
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
            // A timeout only means that there is no news yet.
            let _ = glommio::future::timeout(patience.min(PREEMPT_AFTER), self.ring.readable()).await;
        }
        let found = self.found.take();
        self.unreported -= found.len();
        found
    }
}
