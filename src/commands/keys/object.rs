//! OBJECT and MEMORY USAGE: how a key is held.

use crate::commands::{Call, Error, Outcome, integer};
use crate::keyspace::Entry;
use crate::keyspace::values::{Kind, Reader, Set};
use crate::resp::{Reply, parse_integer};

/// Redis's name for its form that is closest to the one here.
pub fn encoding_name(entry: &Entry) -> &'static str {
    match (entry.kind(), entry.object()) {
        (Kind::String, _) if parse_integer(entry.value().bytes).is_some() => "int",
        (Kind::String, _) if entry.value().bytes.len() <= 44 => "embstr",
        (Kind::String, _) => "raw",
        (Kind::Stream, _) => "stream",
        (Kind::Set, None) if matches!(Set::of(Some(entry)), Set::Integers(_)) => "intset",
        (Kind::Hash, None) if entry.has_field_deadlines() => "listpackex",
        (_, None) => "listpack",
        (Kind::List, Some(_)) => "quicklist",
        (Kind::SortedSet, Some(_)) => "skiplist",
        (Kind::Set | Kind::Hash, Some(_)) => "hashtable",
    }
}

pub fn encoding(call: &mut Call) -> Outcome {
    describe(call, Ok(()), |entry, reply| reply.bulk(encoding_name(entry)))
}

pub fn refcount(call: &mut Call) -> Outcome {
    describe(call, Ok(()), |_, reply| reply.integer(1))
}

pub fn idletime(call: &mut Call) -> Outcome {
    let clock = call.keys.usage_clock();
    let is_known = tracked_if(!clock.counts_frequency(), "is selected, idle time");
    describe(call, is_known, |entry, reply| reply.integer(clock.idle_seconds(entry.usage())))
}

pub fn freq(call: &mut Call) -> Outcome {
    let clock = call.keys.usage_clock();
    let is_known = tracked_if(clock.counts_frequency(), "is not selected, access frequency");
    describe(call, is_known, |entry, reply| reply.integer(clock.frequency(entry.usage())))
}

/// Sizes are kept up to date, so SAMPLES changes nothing.
pub fn memory_usage(call: &mut Call) -> Outcome {
    /// A key's share of its table.
    const SLOT_BYTES: usize = 20;
    for index in (3..call.args.len()).step_by(2) {
        let samples = call.args.get(index + 1).filter(|_| call.args.is(index, "SAMPLES")).ok_or(Error::SYNTAX)?;
        usize::try_from(integer(samples)?).or(Err(Error::SYNTAX))?;
    }
    describe(call, Ok(()), |entry, reply| reply.integer(entry.memory_bytes() + SLOT_BYTES))
}

fn tracked_if(is_tracked: bool, what: &str) -> Outcome {
    const ADVICE: &str =
        "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";
    if is_tracked {
        Ok(())
    } else {
        Err(Error::new(format!("ERR An LFU maxmemory policy {what} not tracked. {ADVICE}")))
    }
}

fn describe(call: &mut Call, is_known: Outcome, write: impl FnOnce(&Entry, &mut Reply)) -> Outcome {
    let found = call.keys.inspect(call.key(2));
    match call.keys.entry(found) {
        Some(entry) => is_known.map(|()| write(entry, &mut call.reply))?,
        None => call.reply.null(),
    }
    Ok(())
}
