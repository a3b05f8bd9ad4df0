//! Idempotent XADD, as in Redis 8.6: a producer that repeats a request gets the first one's entry.

use super::ids::{self, NewId};
use crate::commands::call::digits;
use crate::commands::view::Lookup;
use crate::commands::{Call, Error, Outcome, integer};
use crate::keyspace::values::stream::{Producers, StreamId};
use crate::keyspace::values::{Kind, Stream};
use crate::keyspace::{Blob, UnixMillis};
use crate::resp::Args;
use xxhash_rust::xxh3::Xxh3Default;

/// Silent producers are looked for once in this many requests.
const FORGET_EVERY: u64 = 1024;

/// `IDMP producer request`, or `IDMPAUTO producer`.
#[derive(Clone, Copy)]
pub struct Idempotence<'a> {
    producer: &'a [u8],
    request: Option<&'a [u8]>,
}

pub struct Request<'a> {
    producer: &'a [u8],
    name: Blob,
}

impl<'a> Idempotence<'a> {
    /// Also returns how many arguments it is.
    pub fn parse(args: Args<'a>, index: usize) -> Option<(Self, usize)> {
        let width = args.choice(index, &[("IDMP", 3), ("IDMPAUTO", 2)]).filter(|width| index + width <= args.len())?;
        Some((Self { producer: args.at(index + 1), request: (width == 3).then(|| args.at(index + 2)) }, width))
    }

    pub fn identify(self, call: &Call, first_field: usize) -> Outcome<Request<'a>> {
        match (self.producer, self.request) {
            (b"", None) => return Err(Error::fixed("ERR syntax error, IDMPAUTO requires a non-empty producer ID")),
            (b"", _) => return Err(Error::fixed("ERR syntax error, IDMP requires a non-empty producer ID")),
            (_, Some(b"")) => return Err(Error::fixed("ERR syntax error, IDMP requires a non-empty idempotent ID")),
            _ => {}
        }
        let name = self.request.map_or_else(|| fingerprint(call.args.pairs(first_field))[..].into(), Blob::from);
        Ok(Request { producer: self.producer, name })
    }
}

/// The name that Redis gives a request by its fields, whatever their order.
fn fingerprint<'a>(fields: impl Iterator<Item = (&'a [u8], &'a [u8])>) -> [u8; 16] {
    let (mut sums, mut parity) = ([0u64; 2], 0);
    for (name, value) in fields {
        let mut hasher = Xxh3Default::new();
        [name, &(name.len() as u64).to_le_bytes(), value].iter().for_each(|part| hasher.update(part));
        let hash = hasher.digest128();
        sums = [sums[0].wrapping_add(hash as u64), sums[1].wrapping_add((hash >> 64) as u64)];
        parity ^= hash;
    }
    let (low, high) = (sums[0] ^ ((parity >> 64) as u64).rotate_left(1), sums[1] ^ (parity as u64).rotate_left(1));
    (u128::from(high) << 64 | u128::from(low)).to_le_bytes()
}

impl Request<'_> {
    pub fn answer_if_repeated(&self, call: &mut Call, found: Lookup, wanted: NewId) -> Outcome<bool> {
        let stream: Option<&Stream> = call.keys.get(found);
        let earlier = match wanted {
            // A primary sends a new entry with its id, and a repeat with none or with the old one.
            NewId::Exact(id) if call.keys.is_replayed() => stream.filter(|stream| id <= stream.last_id).map(|_| id),
            _ if call.keys.is_replayed() => stream.map(|stream| stream.last_id),
            NewId::Any => {
                stream.and_then(|stream| stream.producers.as_ref()?.find(self.producer, &self.name, call.keys.now))
            }
            _ => return Err(Error::fixed("ERR syntax error, IDMP/IDMPAUTO can be used only with auto-generated IDs")),
        };
        if let Some(id) = earlier {
            call.keys.edit_stream(found, |stream| {
                stream.producers.iter_mut().for_each(|all| all.duplicates = all.duplicates.saturating_add(1))
            });
            call.reply.bulk(id.text());
        }
        Ok(earlier.is_some())
    }

    pub fn record(&self, stream: &mut Stream, id: StreamId, now: UnixMillis) {
        let producers = stream.producers.get_or_insert_default();
        producers.added = producers.added.saturating_add(1);
        if producers.added.is_multiple_of(FORGET_EVERY) {
            producers.forget_silent(now);
        }
        producers.remember(self.producer, &self.name, id);
    }

    /// It follows a plain XADD, so that the entry also reaches replicas that know no producers.
    pub fn propagate(&self, call: &mut Call, found: Lookup, id: StreamId) {
        if call.keys.get::<Option<&Stream>>(found).is_some_and(|stream| stream.get(id).is_some()) {
            propagate_record(call, self.producer, &self.name, id);
        }
    }
}

fn propagate_record(call: &mut Call, producer: &[u8], request: &[u8], id: StreamId) {
    call.keys.effects.add_aside(call.keys.db, &[b"XIDMPRECORD", call.args.at(1), producer, request, &id.text()]);
}

/// For a stream that reaches replicas without them.
pub fn propagate_producers(call: &mut Call, stream: &Stream) {
    let Some(producers) = &stream.producers else { return };
    let [window, requests_max] = [producers.window_seconds, producers.requests_max].map(digits);
    let settings: [&[u8]; _] = [b"XCFGSET", call.args.at(1), b"IDMP-DURATION", &window, b"IDMP-MAXSIZE", &requests_max];
    call.keys.effects.add_aside(call.keys.db, &settings);
    for (name, producer) in &producers.by_name {
        for (id, request) in producer.history.iter().filter(|(id, _)| stream.get(*id).is_some()) {
            propagate_record(call, name, request, *id);
        }
    }
}

pub fn xidmprecord(call: &mut Call) -> Outcome {
    tolerating_change(call, record)
}

/// These two follow their transaction, which may have gone on to remove the entry or the stream.
fn tolerating_change(call: &mut Call, command: fn(&mut Call) -> Outcome) -> Outcome {
    command(call).or_else(|error| if call.keys.is_replayed() { Ok(()) } else { Err(error) })
}

fn record(call: &mut Call) -> Outcome {
    let (found, id) = (call.keys.find_as(call.key(1), Kind::Stream)?, ids::strict(&call.args[4])?);
    match (call.args.at(2), call.args.at(3)) {
        (b"", _) => return Err(Error::fixed("ERR producer ID must be non-empty")),
        (_, b"") => return Err(Error::fixed("ERR idempotent ID must be non-empty")),
        _ => {}
    }
    let stream = call.keys.get::<Option<&Stream>>(found).ok_or(Error::NO_SUCH_KEY)?;
    stream.get(id).ok_or(Error::fixed("ERR No such message in stream"))?;
    let (request, now) = (Request { producer: call.args.at(2), name: call.args.at(3).into() }, call.keys.now);
    match stream.producers.as_ref().and_then(|producers| producers.find(request.producer, &request.name, now)) {
        Some(known) if known == id => {}
        Some(_) if !call.keys.is_replayed() => {
            return Err(Error::fixed("ERR IID already exists for this producer with a different stream ID"));
        }
        _ => call.keys.edit_stream(found, |stream| request.record(stream, id, now)),
    }
    done(call, found)
}

pub fn xcfgset(call: &mut Call) -> Outcome {
    tolerating_change(call, configure)
}

fn configure(call: &mut Call) -> Outcome {
    let found =
        Some(call.keys.find_as(call.key(1), Kind::Stream)?).filter(|found| found.exists()).ok_or(Error::NO_SUCH_KEY)?;
    let (mut window, mut requests_max, mut options) = (None, None, call.args.rest(2));
    while let Some(option) = options.next() {
        let (slot, most, error) = match &option.to_ascii_uppercase()[..] {
            b"IDMP-DURATION" => {
                (&mut window, Producers::WINDOW_SECONDS_MAX, "ERR IDMP-DURATION must be between 1 and 86400 seconds")
            }
            b"IDMP-MAXSIZE" => {
                (&mut requests_max, Producers::REQUESTS_MAX, "ERR IDMP-MAXSIZE must be between 1 and 10000 entries")
            }
            _ => return Err(Error::SYNTAX),
        };
        let value =
            Some(integer(options.next().ok_or(Error::SYNTAX)?)?).filter(|value| (1..=most as i64).contains(value));
        *slot = Some(value.ok_or(Error::fixed(error))? as u64);
    }
    window.or(requests_max).ok_or(Error::fixed("ERR At least one parameter must be specified"))?;
    call.keys.edit_stream(found, |stream| {
        let producers = stream.producers.get_or_insert_default();
        let new = (window.unwrap_or(producers.window_seconds), requests_max.unwrap_or(producers.requests_max));
        if new != (producers.window_seconds, producers.requests_max) {
            (producers.window_seconds, producers.requests_max) = new;
            producers.forget_all();
        }
    });
    done(call, found)
}

fn done(call: &mut Call, found: Lookup) -> Outcome {
    call.keys.touch(found.key);
    call.keys.effects.add_aside(call.keys.db, &call.args.rest(0).collect::<Vec<_>>());
    call.reply.ok();
    Ok(())
}
