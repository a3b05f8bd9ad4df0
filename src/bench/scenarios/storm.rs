//! A primary and its replicas under load, with one link cut half-way.

use super::contents;
use super::meter::Meter;
use super::subject::Subject;
use crate::bench::load::Load;
use crate::bench::node::Node;
use crate::bench::outcome::{Better, Outcome, millis_at};
use crate::runtime::clock;
use indicatif::HumanCount;
use std::io;

pub fn measure(subject: &Subject, primary: &mut Node) -> io::Result<Outcome> {
    let options = subject.options;
    let mut replicas = subject.others(options.replicas.unwrap_or(0))?;
    let mut lost = options.spill.then(|| subject.one_other()).transpose()?;
    replicas.iter_mut().chain(&mut lost).try_for_each(|replica| subject.make_follow(replica, primary))?;
    drop(lost);
    let addresses: Vec<_> = replicas.iter().map(|replica| replica.address.clone()).collect();
    let cuts = subject.is_ours_to_disturb() && !options.no_cut && !replicas.is_empty();

    let (mut meter, mut has_cut, started_at) = (Meter::start(&mut primary.client)?, false, clock::now());
    let first_syncs = meter.total("sync_full");
    let mut outcome = Load::new(options)?.run(&subject.label, &primary.address, &addresses, |share| {
        if cuts && share >= 0.5 && !std::mem::replace(&mut has_cut, true) {
            replicas[0].client.call(&["CLIENT", "KILL", "TYPE", "master"])?;
        }
        meter.sample(&mut primary.client).map(|()| true)
    })?;
    replicas.iter_mut().try_for_each(|replica| replica.catch_up(primary))?;
    let seconds = (clock::now() - started_at).as_secs_f64();
    meter.sample(&mut primary.client)?;

    let count = outcome.write_latency.as_ref().map_or(0, |all| all.len()) as f64;
    let (rate, megabytes) = (HumanCount((count / seconds) as u64), meter.growth("master_repl_offset") / seconds / 1e6);
    outcome.summary = vec![
        format!("throughput   {rate} writes/s, {megabytes:.0} MB/s to each replica"),
        format!("             {seconds:.2} s, until every replica had every write"),
    ];
    let [full, partial, refused] = ["sync_full", "sync_partial_ok", "sync_partial_err"].map(|name| meter.growth(name));
    let all_full = first_syncs + full;
    outcome.remarks.push(format!(
        "resyncs      {all_full} full ({first_syncs} to begin with), {partial} partial, {refused} partial refused"
    ));
    if options.spill {
        outcome.remarks.push(format!(
            "spilled      {:.0} MB, for the replica that was lost",
            meter.total("repl_backlog_disk_bytes") / 1e6
        ));
    }
    outcome.add("throughput", count / seconds, "writes/s", Better::Higher);
    add_latencies(&mut outcome);
    if let Some(worst) = outcome.lags.iter().map(|lags| millis_at(lags, 0.99)).reduce(f64::max) {
        outcome.add("p99 lag of the worst replica", worst, "ms", Better::Lower);
    }
    outcome.add("primary's CPU a write", meter.cpu_seconds() / count * 1e6, "µs", Better::Lower);
    outcome.add("primary's peak memory", meter.peak_bytes / 1e6, "MB", Better::Lower);
    outcome.add("full resyncs", full, "", Better::Neither);
    outcome.add("partial resyncs", partial, "", Better::Neither);
    Ok(Outcome {
        was_first_link_cut: has_cut,
        digests: contents::digests(primary, &mut replicas, &options.prefix)?,
        ..outcome
    })
}

pub fn add_latencies(outcome: &mut Outcome) {
    for (name, quantile) in [("p99", 0.99), ("p50", 0.5), ("longest", 1.0)] {
        let millis = outcome.write_latency.as_ref().map_or(0.0, |all| millis_at(all, quantile));
        outcome.add(format!("{name} write latency"), millis, "ms", Better::Lower);
    }
}
