//! Runs the notification and reconfiguration scripts, without a shell, and tries again when they ask for it.

use super::machine::Millis;
use crate::resp::{Reply, printable};
use crate::runtime::process::{Ending, Script};

const QUEUE_MAX: usize = 256;
const RUNNING_MAX: usize = 16;
const RUN_TIME_MAX: Millis = 60_000;
const TRIES_MAX: u32 = 10;
/// It doubles with each try.
const RETRY_DELAY: Millis = 30_000;

struct Job {
    words: Vec<Vec<u8>>,
    process: Option<Script>,
    /// When it began, or else when it may.
    start_at: Millis,
    tries: u32,
}

#[derive(Default)]
pub struct Scripts(Vec<Job>);

/// A channel and its text.
type Event = (&'static str, String);

impl Scripts {
    pub fn add(&mut self, words: Vec<Vec<u8>>) {
        if self.0.len() >= QUEUE_MAX {
            self.0.iter().position(|job| job.process.is_none()).map(|oldest| self.0.remove(oldest));
        }
        self.0.push(Job { words, process: None, start_at: 0, tries: 0 });
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn running_count(&self) -> usize {
        self.0.iter().filter(|job| job.process.is_some()).count()
    }

    pub fn advance(&mut self, now: Millis) -> Vec<Event> {
        let (mut events, mut room) = (Vec::new(), RUNNING_MAX - self.running_count());
        self.0.retain_mut(|job| {
            if job.process.is_some() {
                return job.check(now, &mut events);
            }
            if room == 0 || now < job.start_at {
                return true;
            }
            (room, job.start_at, job.tries) = (room - 1, now, job.tries + 1);
            let failed = |error: &std::io::Error| events.push(("-script-error", format!("{} {error}", job.name())));
            job.process = Script::start(&job.words).inspect_err(failed).ok();
            job.process.is_some()
        });
        events
    }

    pub fn describe(&self, now: Millis, reply: &mut Reply) {
        reply.array(self.0.len());
        for Job { words, process, start_at, tries } in &self.0 {
            reply.map(5);
            reply.named("argv").bulks(words);
            reply.named("flags").bulk(if process.is_some() { "running" } else { "scheduled" });
            reply.named("pid").bulk(process.as_ref().map_or(0, Script::id).to_string());
            let (name, time) =
                if process.is_some() { ("run-time", now - start_at) } else { ("run-delay", start_at - now) };
            reply.named(name).bulk(time.max(0).to_string());
            reply.named("retry-num").bulk(tries.to_string());
        }
    }
}

impl Job {
    fn name(&self) -> String {
        printable(&self.words[0])
    }

    /// Returns whether it stays in the queue.
    fn check(&mut self, now: Millis, events: &mut Vec<Event>) -> bool {
        let (name, process) = (self.name(), self.process.as_mut().expect("it runs"));
        let Some(Ending { signal, code }) = process.ending() else {
            if now - self.start_at > RUN_TIME_MAX {
                events.push(("-script-timeout", format!("{name} {}", process.id())));
                process.kill();
                self.start_at = now;
            }
            return true;
        };
        if (signal != 0 || code == 1) && self.tries < TRIES_MAX {
            (self.process, self.start_at) = (None, now + (RETRY_DELAY << (self.tries - 1)));
            return true;
        }
        events.extend((signal != 0 || code != 0).then(|| ("-script-error", format!("{name} {signal} {code}"))));
        false
    }
}
