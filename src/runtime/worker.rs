//! Threads for work that blocks.

use super::thread::{incoming, spawn};
use crossbeam::channel::{Sender, unbounded};
use std::io;

/// Wakes whoever waits for a thread's progress.
pub type Nudge = std::sync::Arc<dyn Fn() + Send + Sync>;

/// Runs tasks one after the other.
pub struct Worker(Sender<Box<dyn FnOnce() + Send>>);

impl Worker {
    pub fn start(name: &str) -> io::Result<Self> {
        let (sender, tasks) = unbounded::<Box<dyn FnOnce() + Send>>();
        spawn(name, move || incoming(&tasks).for_each(|task| task())).map(|()| Self(sender))
    }

    pub fn run(&self, task: impl FnOnce() + Send + 'static) {
        self.0.send(Box::new(task)).expect("the thread lasts as long as its sender");
    }
}
