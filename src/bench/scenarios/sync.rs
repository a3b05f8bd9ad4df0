//! A full sync, alone or under load.

use super::meter::Meter;
use super::subject::Subject;
use super::{contents, sink, storm};
use crate::bench::load::{Load, progress_bar};
use crate::bench::node::{Node, wait_for};
use crate::bench::options::Options;
use crate::bench::outcome::{Better, Outcome};
use crate::runtime::clock;
use std::sync::mpsc;
use std::{io, thread};

pub fn measure(subject: &Subject, primary: &mut Node) -> io::Result<Outcome> {
    let mut replica = subject.one_other()?;
    replica.check_is_not(primary)?;
    subject.borrow(&mut replica, |replica| time_sync(subject.options, primary, replica))
}

fn time_sync(options: &Options, primary: &mut Node, replica: &mut Node) -> io::Result<Outcome> {
    replica.stand_empty()?;
    let longest_wait = contents::fill(&mut primary.client, options)?;
    let key_count: f64 = primary.client.call(&["DBSIZE"])?.parse().map_err(io::Error::other)?;
    let (resident_bytes, bar) = (primary.resident_bytes()?, progress_bar("syncing", 1));

    let (mut meter, started_at) = (Meter::start(&mut primary.client)?, clock::now());
    replica.start_following(&primary.address)?;
    replica.catch_up(primary)?;
    let seconds = (clock::now() - started_at).as_secs_f64();
    drop(bar);
    sample_after_snapshot(&mut meter, primary)?;

    let digests = contents::digests(primary, std::slice::from_mut(replica), &options.prefix)?;
    let mut outcome = Outcome { digests, ..Outcome::default() };
    outcome.add("until the link is up", seconds, "s", Better::Lower);
    outcome.add("primary's CPU", meter.cpu_seconds(), "s", Better::Lower);
    outcome.add("primary's memory a key", resident_bytes as f64 / key_count, "bytes", Better::Lower);
    outcome.add("longest pipeline as it filled", longest_wait.as_secs_f64() * 1e3, "ms", Better::Lower);
    Ok(outcome)
}

pub fn measure_under_load(subject: &Subject, primary: &mut Node) -> io::Result<Outcome> {
    let options = subject.options;
    contents::fill(&mut primary.client, options)?;
    let (mut meter, address, (begin, has_begun)) =
        (Meter::start(&mut primary.client)?, primary.address.clone(), mpsc::channel());
    let (transfer, mut outcome) = thread::scope(|scope| {
        // The load starts first, so that it meets a fork.
        let address = &address;
        let sink = scope.spawn(move || {
            has_begun
                .recv()
                .map_err(io::Error::other)
                .and_then(|()| sink::take_snapshot(address, Some(options.link_speed)))
        });
        let outcome = Load::new(options).and_then(|load| {
            load.run(&subject.label, address, &[], |_| {
                let _ = begin.send(());
                meter.sample(&mut primary.client).map(|()| !sink.is_finished())
            })
        });
        drop(begin);
        outcome.and_then(|outcome| Ok((sink.join().expect("no panic")?, outcome)))
    })?;
    sample_after_snapshot(&mut meter, primary)?;
    storm::add_latencies(&mut outcome);
    outcome.add("primary's extra memory", meter.extra_bytes() / 1e6, "MB", Better::Lower);
    outcome.add("the snapshot", (transfer.ended_at - transfer.began_at).as_secs_f64(), "s", Better::Lower);
    Ok(outcome)
}

/// A forked child counts only once it has been reaped.
pub fn sample_after_snapshot(meter: &mut Meter, primary: &mut Node) -> io::Result<()> {
    wait_for("the snapshot to end", || {
        meter.sample(&mut primary.client).map(|()| (meter.total("rdb_bgsave_in_progress") == 0.0).then_some(()))
    })
}
