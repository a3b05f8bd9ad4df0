//! DUMP and RESTORE.

use crate::commands::hashes::deadlines::propagate_field_deadline;
use crate::commands::streams::{counters::propagate_counters, producers::propagate_producers};
use crate::commands::{Call, Error, Outcome, Strangers, integer};
use crate::config::{Events, RdbVersion, Tuning};
use crate::keyspace::values::{Hash, HashEditor, Reader, Stream};
use crate::keyspace::{Element, Entry, UsageReport};
use crate::rdb::{self, PayloadError};

pub fn dump(call: &mut Call) -> Outcome {
    let found = call.keys.find_to_read(call.key(1));
    call.reply.bulk_or_null(call.keys.entry(found).map(|entry| payload(entry, call.keys.tuning)));
    Ok(())
}

/// In the version that `rdb-version` names if that holds the value, and else in the oldest that does.
fn payload(entry: &Entry, tuning: &Tuning) -> Vec<u8> {
    let version = match tuning.rdb_version {
        forced if entry.has_field_deadlines() => forced.unwrap_or(RdbVersion::V12).max(RdbVersion::V12),
        Some(forced) => forced,
        None if <Option<&Stream>>::of(Some(entry)).is_some_and(Stream::has_producers) => RdbVersion::V13,
        None => RdbVersion::V10,
    };
    rdb::dump(entry, version)
}

#[derive(Default)]
struct Options {
    may_replace: bool,
    is_absolute: bool,
    usage: Option<UsageReport>,
}

impl Options {
    fn parse(call: &Call) -> Outcome<Self> {
        const BAD_IDLE_TIME: Error = Error::fixed("ERR Invalid IDLETIME value, must be >= 0");
        const BAD_FREQUENCY: Error = Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255");
        let (mut parsed, mut options) = (Self::default(), call.args.rest(4));
        while let Some(option) = options.next() {
            let mut number = || integer(options.next().ok_or(Error::SYNTAX)?);
            match (&option.to_ascii_uppercase()[..], parsed.usage) {
                (b"REPLACE", _) => parsed.may_replace = true,
                (b"ABSTTL", _) => parsed.is_absolute = true,
                (b"IDLETIME", None | Some(UsageReport::IdleSeconds(_))) => {
                    let seconds = u64::try_from(number()?).or(Err(BAD_IDLE_TIME))?;
                    parsed.usage = Some(UsageReport::IdleSeconds(seconds.try_into().unwrap_or(u32::MAX)));
                }
                (b"FREQ", None | Some(UsageReport::Frequency(_))) => {
                    parsed.usage = Some(UsageReport::Frequency(number()?.try_into().or(Err(BAD_FREQUENCY))?));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }
}

pub fn restore(call: &mut Call) -> Outcome {
    let (key, options) = (call.key(1), Options::parse(call)?);
    let found = call.keys.find_quietly(key);
    if found.exists() && !options.may_replace {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let deadline = match integer(&call.args[2])? {
        ..0 => return Err(Error::fixed("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        time => Some(time.saturating_add(if options.is_absolute { 0 } else { call.keys.now })),
    };
    let mut entry = rdb::restore(key.name, &call.args[3], &call.keys.tuning.packing).map_err(|error| match error {
        PayloadError::Footer => Error::BAD_FOOTER,
        PayloadError::Body => Error::fixed("ERR Bad data format"),
    })?;
    call.reply.ok();
    if deadline.is_some_and(|deadline| call.keys.is_due(deadline)) {
        call.keys.delete_as_del(found);
        return Ok(());
    }
    if call.keys.effects.is_recording() {
        propagate_restore(call, &entry, deadline.filter(|_| !options.is_absolute));
    } else {
        call.keys.effects.change_count += 1;
    }
    entry.set_deadline(deadline);
    entry.set_usage(call.keys.usage_clock().restore(options.usage));
    call.keys.put(key, entry);
    call.keys.announce(key, Events::GENERIC, "restore");
    Ok(())
}

/// The client's payload may be of a version that a replica does not know, so the value is dumped anew.
/// What only a newer payload holds follows as commands.
fn propagate_restore(call: &mut Call, entry: &Entry, made_absolute: Option<i64>) {
    let (tuning, mut plain) = (call.keys.tuning, entry.copy_as(entry.key()));
    let timed: Vec<_> = Hash::of(Some(entry).filter(|entry| entry.has_field_deadlines()))
        .iter()
        .filter_map(|field| Some((field, field.deadline?)))
        .collect();
    for (field, _) in &timed {
        HashEditor { entry: &mut plain, packing: &tuning.packing }.set(&field.name, &field.value, None);
    }
    let (time, options) = (made_absolute.map_or(Element::from(call.args.at(2)), Element::from), call.args.rest(4));
    let options: Vec<_> = options.chain(made_absolute.map(|_| &b"ABSTTL"[..])).collect();
    call.propagate_with(&[b"RESTORE", entry.key(), &time, &rdb::dump(&plain, RdbVersion::V9)], options.iter());
    for (field, deadline) in timed {
        propagate_field_deadline(call, deadline, [&field.name[..]].into_iter());
    }
    if let Some(stream) = <Option<&Stream>>::of(Some(entry)) {
        propagate_counters(call, stream);
        propagate_producers(call, stream);
        if stream.has_awkward_text() {
            call.keys.effects.foreign.add(Strangers::VALKEY_9, "restore");
        }
    }
}
