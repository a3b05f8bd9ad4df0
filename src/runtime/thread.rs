//! Starting threads, and waiting for their work.

use super::executor::allowed_cpus;
use crossbeam::channel::Receiver;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use std::io;

/// It may run on any CPU of the process, even if the calling thread is pinned.
pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    let run = move || {
        let mut cpus = CpuSet::new();
        allowed_cpus().into_iter().for_each(|cpu| _ = cpus.set(cpu));
        // If this fails, it shares its starter's CPU.
        let _ = sched_setaffinity(Pid::from_raw(0), &cpus);
        body();
    };
    std::thread::Builder::new().name(name.into()).spawn(run).map(drop)
}

/// Lets another thread have this CPU, if one waits for it.
pub fn give_way() {
    std::thread::yield_now();
}

/// It blocks for each, and ends when the senders are gone.
pub fn incoming<T: 'static>(receiver: &Receiver<T>) -> impl Iterator<Item = T> {
    receiver.iter()
}
