//! SLOWLOG, LATENCY and MEMORY.

use super::admin::Caller;
use super::survey::Survey;
use super::{Control, ask_cores};
use crate::commands::{CommandCounts, Diagnosis, Error, Latencies, Outcome, integer};
use crate::resp::{Args, Reply};
use crate::runtime::memory;
use crate::server::context::Context;

impl Control {
    pub(super) fn diagnose(&mut self, which: Diagnosis, args: Args, caller: Caller, context: &mut Context) -> Outcome {
        let (slow_log, spikes) = (&context.shared.engine.telemetry.slow_log, &context.shared.engine.telemetry.spikes);
        let report = |write: fn(&Survey, &mut Reply)| {
            Survey::take(context, false, move |survey| caller.reply(survey.context, |reply| write(survey, reply)));
        };
        match which {
            Diagnosis::SlowLogGet if args.len() > 3 => return Err(Error::subcommand_syntax(args)),
            Diagnosis::SlowLogGet => {
                let count = args.get(2).map_or(Ok(10), integer).ok().filter(|count| *count >= -1);
                let count = count.ok_or(Error::fixed("ERR count should be greater than or equal to -1"))?;
                caller.reply(context, |reply| slow_log.write(count as usize, reply));
            }
            Diagnosis::SlowLogLen => caller.reply(context, |reply| reply.integer(slow_log.len())),
            Diagnosis::SlowLogReset => {
                slow_log.truncate(0);
                caller.ok(context);
            }
            Diagnosis::LatencyLatest => caller.reply(context, |reply| spikes.write_latest(reply)),
            Diagnosis::LatencyHistory => caller.reply(context, |reply| spikes.write_history(&args[2], reply)),
            Diagnosis::LatencyReset => {
                let count = spikes.forget(|event| args.len() == 2 || (2..args.len()).any(|at| args.is(at, event)));
                caller.reply(context, |reply| reply.integer(count));
            }
            Diagnosis::LatencyDoctor => caller.reply(context, |reply| match spikes.summary() {
                summary if !summary.is_empty() => reply.text(&(summary + "SLOWLOG GET names the commands.\n")),
                _ if context.config.tuning.timing.spike_millis == 0 => {
                    reply.text("Set latency-monitor-threshold to record spikes.\n")
                }
                _ => reply.text("No spike has been recorded.\n"),
            }),
            Diagnosis::LatencyHistogram => {
                let names: Vec<_> = args.rest(2).map(<[u8]>::to_ascii_lowercase).collect();
                Survey::take(context, true, move |survey| {
                    caller.reply(survey.context, |reply| histograms(survey, &names, reply))
                });
            }
            Diagnosis::MemoryStats => report(memory_stats),
            Diagnosis::MemoryDoctor => report(memory_summary),
            Diagnosis::MemoryPurge => {
                ask_cores(context, |_, _| memory::release_unused(), move |_, context, _| caller.ok(context))
            }
        }
        Ok(())
    }
}

/// A command's name stands for its subcommands too, and no name for all.
fn histograms(survey: &Survey, names: &[Vec<u8>], reply: &mut Reply) {
    let is_named = |name: &str| {
        let parent = name.split('|').next().unwrap_or(name);
        names.is_empty() || names.iter().any(|asked| [name, parent].iter().any(|own| own.as_bytes() == asked))
    };
    let rows = survey.command_stats.sorted().into_iter().filter(|(name, _)| is_named(name));
    let rows: Vec<_> = rows.filter_map(|(name, counts)| Some((name, counts, counts.latencies.as_ref()?))).collect();
    reply.map(rows.len());
    for (name, counts, latencies) in rows {
        let buckets = doubling_buckets(counts, latencies);
        reply.named(name).map(2);
        reply.named("calls").integer(counts.calls());
        reply.named("histogram_usec").map(buckets.len());
        buckets.into_iter().flatten().for_each(|number| reply.integer(number));
    }
}

/// Microseconds, each with how many calls took no longer. A bucket that adds none is left out.
fn doubling_buckets(counts: &CommandCounts, latencies: &Latencies) -> Vec<[u64; 2]> {
    let (mut buckets, mut micros, mut before) = (Vec::new(), 1, 0);
    while before < counts.calls() {
        let count = latencies.share_within(micros * 1000, counts.calls());
        buckets.extend((count > before).then_some([micros, count]));
        (micros, before) = (micros * 2, count);
    }
    buckets
}

fn memory_stats(survey: &Survey, reply: &mut Reply) {
    let memory = survey.memory();
    let key_count = survey.databases.iter().map(|totals| totals.keys as u64).sum::<u64>();
    let fields = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used()),
        ("replication.backlog", memory.backlog),
        ("clients.normal", memory.clients),
        ("lua.caches", memory.script_texts),
        ("overhead.total", memory.used() - memory.dataset),
        ("keys.count", key_count),
        ("keys.bytes-per-key", memory.dataset.checked_div(key_count).unwrap_or(0)),
        ("dataset.bytes", memory.dataset),
        ("allocator.resident", memory.resident),
    ];
    reply.map(fields.len());
    fields.into_iter().for_each(|(name, value)| reply.named(name).integer(value));
}

fn memory_summary(survey: &Survey, reply: &mut Reply) {
    let memory = survey.memory();
    reply.text(&format!(
        "Of {} resident bytes, the data takes {}, the backlog {}, clients' buffers {} and Lua {}.\n",
        memory.resident,
        memory.dataset,
        memory.backlog,
        memory.clients,
        memory.interpreters.iter().sum::<u64>() + memory.script_texts,
    ));
}
