//! One snapshot to many replicas at once, beside what bare sockets carry on this machine.

use super::meter::Meter;
use super::sink::{self, End};
use super::subject::Subject;
use super::{contents, sync};
use crate::bench::client::PATIENCE;
use crate::bench::load::progress_bar;
use crate::bench::node::{Node, wait_for};
use crate::bench::outcome::{Better, Outcome};
use crate::runtime::blocking::{Gate, connect_to_loopback};
use crate::runtime::clock;
use std::io::{self, Write};
use std::thread;

const USUAL_COUNTS: [u16; 6] = [1, 2, 4, 8, 16, 32];
const BARE_SEND_BYTES: usize = 1 << 20;

pub fn measure(subject: &Subject, primary: &mut Node) -> io::Result<Outcome> {
    contents::fill(&mut primary.client, subject.options)?;
    if subject.contender.is_some() {
        // So that all of them share one snapshot.
        primary.client.call(&["CONFIG", "SET", "repl-diskless-sync-delay", "1"])?;
    }
    let counts = subject.options.replicas.map_or(USUAL_COUNTS.into(), |count| vec![count]);
    let (mut outcome, bar) = (Outcome::default(), progress_bar(&subject.label, counts.iter().sum::<u16>().into()));
    for count in counts {
        let mut meter = Meter::start(&mut primary.client)?;
        let transfers = at_once(count, || sink::take_snapshot(&primary.address, None))?;
        let began_at = transfers.iter().map(|transfer| transfer.began_at).min().expect("there is one");
        let seconds = transfers.iter().map(|transfer| (transfer.ended_at - began_at).as_secs_f64()).fold(0.0, f64::max);
        sync::sample_after_snapshot(&mut meter, primary)?;
        let gigabytes = transfers.iter().map(|transfer| transfer.bytes).sum::<u64>() as f64 / 1e9;
        outcome.add(format!("to {count}"), gigabytes / seconds, "GB/s", Better::Higher);
        outcome.add(
            format!("to {count}, bare sockets"),
            gigabytes / time_bare_sockets(count, transfers[0].bytes)?,
            "GB/s",
            Better::Neither,
        );
        outcome.add(format!("to {count}, primary's CPU"), meter.cpu_seconds(), "s", Better::Lower);
        bar.inc(count.into());
    }
    Ok(outcome)
}

/// Each has a thread that sends the same block again and again, on loopback.
fn time_bare_sockets(count: u16, len: u64) -> io::Result<f64> {
    let (block, started_at) = (vec![1; BARE_SEND_BYTES], clock::now());
    at_once(count, || {
        let gate = Gate::open()?;
        let reader = connect_to_loopback(gate.port()?, PATIENCE)?;
        let mut writer = wait_for("a connection", || Ok(gate.accept()))?;
        thread::scope(|scope| {
            let block = &block;
            scope.spawn(move || {
                (0..len)
                    .step_by(block.len())
                    .try_for_each(|sent| writer.write_all(&block[..block.len().min((len - sent) as usize)]))
            });
            sink::discard(reader, &End::Len(len), None)
        })
    })?;
    Ok((clock::now() - started_at).as_secs_f64())
}

fn at_once<T: Send>(count: u16, work: impl Fn() -> io::Result<T> + Sync) -> io::Result<Vec<T>> {
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|_| scope.spawn(&work)).collect();
        threads.into_iter().map(|thread| thread.join().expect("no panic")).collect()
    })
}
