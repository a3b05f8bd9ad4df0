//! The line between a script that is being debugged and its user's connection, which may be on another core.

use crate::resp::{OwnedArgs, Protocol, Reply, Rope};
use crossbeam::queue::ArrayQueue;
use std::sync::atomic::AtomicBool;

/// A user who sends more without reading is cut off.
const WAITING_COMMANDS_MAX: usize = 64;

pub struct Console {
    pub commands: ArrayQueue<OwnedArgs>,
    pub is_deserted: AtomicBool,
    send: Box<dyn Fn(Rope) + Send + Sync>,
}

impl Console {
    pub fn new(send: impl Fn(Rope) + Send + Sync + 'static) -> Self {
        Self { commands: ArrayQueue::new(WAITING_COMMANDS_MAX), is_deserted: false.into(), send: Box::new(send) }
    }

    pub(super) fn show(&self, lines: &[String]) {
        let mut out = Rope::default();
        write_lines(lines, &mut Reply::new(&mut out, Protocol::Resp2));
        (self.send)(out);
    }
}

pub(super) fn write_lines(lines: &[String], reply: &mut Reply) {
    reply.array(lines.len());
    lines.iter().for_each(|line| reply.status(line.replace(['\r', '\n'], " ")));
}
