//! Threads for work that blocks.

use super::executor::allowed_cpus;
use crossbeam::channel::{Sender, unbounded};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use std::io;

/// Wakes whoever waits for a thread's progress.
pub type Nudge = std::sync::Arc<dyn Fn() + Send + Sync>;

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

/// Runs tasks one after the other.
pub struct Worker(Sender<Box<dyn FnOnce() + Send>>);

impl Worker {
    pub fn start(name: &str) -> io::Result<Self> {
        let (sender, tasks) = unbounded::<Box<dyn FnOnce() + Send>>();
        spawn(name, move || tasks.iter().for_each(|task| task())).map(|()| Self(sender))
    }

    pub fn run(&self, task: impl FnOnce() + Send + 'static) {
        self.0.send(Box::new(task)).expect("the thread lasts as long as its sender");
    }
}
