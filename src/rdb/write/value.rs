//! Writes each value in the oldest of the format's types that holds it.

use super::encoder::{Atom, Encoder};
use super::stream;
use crate::config::RdbVersion;
use crate::keyspace::values::{Hash, Kind, List, Object, Reader, Set, SortedSet, Stream};
use crate::keyspace::{Blob, Entry, UnixMillis};
use crate::rdb::{Trailers, code};
use std::iter::once;

pub type Atoms = Box<dyn Iterator<Item = Atom<Blob>> + Send>;

/// Field deadlines need `version` to be 12 or later. What an older one lacks of a stream is left out.
#[inline]
pub fn type_code(entry: &Entry, version: RdbVersion, omits_activity: bool) -> u8 {
    match entry.kind() {
        Kind::String => code::STRING,
        Kind::List => code::LIST,
        Kind::Set => code::SET,
        Kind::SortedSet => code::SORTED_SET,
        Kind::Hash if !entry.has_field_deadlines() => code::HASH,
        Kind::Hash if version == RdbVersion::Valkey80 => code::VALKEY_TIMED_HASH,
        Kind::Hash => code::TIMED_HASH,
        Kind::Stream => match <Option<&Stream>>::of(Some(entry)).expect("a stream") {
            stream if stream.has_producers() && version == RdbVersion::V13 => code::STREAM_WITH_PRODUCERS,
            stream if !stream.has_history() || version == RdbVersion::V9 => code::STREAM,
            _ if version == RdbVersion::V10 || omits_activity => code::STREAM_WITH_COUNTERS,
            _ => code::STREAM_WITH_ACTIVITY,
        },
    }
}

#[inline]
pub fn put_value(encoder: &mut Encoder, entry: &Entry, type_code: u8) {
    if type_code == code::STRING { encoder.put_value(entry.value()) } else { put_collection(encoder, entry, type_code) }
}

fn put_collection(encoder: &mut Encoder, entry: &Entry, type_code: u8) {
    let trailers = encoder.trailers;
    let put = |atom| encoder.put_atom(atom);
    match (entry.kind(), Some(entry)) {
        (Kind::List, list) => strings(List::of(list).len(), List::of(list).iter()).for_each(put),
        (Kind::Set, set) => strings(Set::of(set).len(), Set::of(set).iter()).for_each(put),
        (Kind::SortedSet, set) => scored(SortedSet::of(set).len(), SortedSet::of(set).iter()).for_each(put),
        (Kind::Hash, hash) => {
            let hash = Hash::of(hash);
            let rows = hash.iter().map(|field| (field.name, field.value, field.deadline));
            fields(type_code, hash.len(), hash.earliest_deadline(), rows).for_each(put);
        }
        _ => atoms_of(entry, type_code, trailers).for_each(|atom| encoder.put_atom(atom)),
    }
}

/// The same for an object, at the caller's pace and from a clone of it.
pub fn atoms_of(entry: &Entry, type_code: u8, trailers: Trailers) -> Atoms {
    match entry.object().expect("a large value").clone() {
        Object::List(list) => Box::new(strings(list.len(), list.into_items())),
        Object::Set(set) => Box::new(strings(set.len(), set.into_entries().map(|(member, ())| member))),
        Object::SortedSet(set) => Box::new(scored(set.order.len(), set.order.into_items())),
        Object::Hash(hash) => {
            let (len, earliest) = (hash.fields.len(), Hash::of(Some(entry)).earliest_deadline());
            let deadlines = hash.deadlines;
            let with_deadline = move |(name, value): (Blob, Blob)| {
                let deadline = deadlines.get(&name).copied();
                (name, value, deadline)
            };
            Box::new(fields(type_code, len, earliest, hash.fields.into_entries().map(with_deadline)))
        }
        Object::Stream(stream) => Box::new(stream::atoms(stream, type_code, trailers)),
    }
}

fn strings<S>(len: usize, texts: impl Iterator<Item = S>) -> impl Iterator<Item = Atom<S>> {
    once(Atom::Length(len as u64)).chain(texts.map(Atom::Text))
}

fn scored<S>(len: usize, members: impl Iterator<Item = (f64, S)>) -> impl Iterator<Item = Atom<S>> {
    once(Atom::Length(len as u64))
        .chain(members.flat_map(|(score, member)| [Atom::Text(member), Atom::Word(score.to_le_bytes())]))
}

fn fields<S>(
    type_code: u8,
    len: usize,
    earliest: Option<UnixMillis>,
    rows: impl Iterator<Item = (S, S, Option<UnixMillis>)>,
) -> impl Iterator<Item = Atom<S>> {
    // Zero would stand for no deadline.
    let for_redis = |deadline: UnixMillis| deadline.clamp(1, Hash::PORTABLE_DEADLINE_MAX);
    let earliest = earliest.filter(|_| type_code == code::TIMED_HASH).map(for_redis);
    let atoms = rows.flat_map(move |(name, value, deadline)| {
        let before = earliest.map(|earliest| deadline.map_or(0, |deadline| for_redis(deadline) - earliest + 1) as u64);
        let after = (type_code == code::VALKEY_TIMED_HASH).then(|| deadline.unwrap_or(-1).to_le_bytes());
        before.map(Atom::Length).into_iter().chain([Atom::Text(name), Atom::Text(value)]).chain(after.map(Atom::Word))
    });
    earliest.map(|time| Atom::Word(time.to_le_bytes())).into_iter().chain([Atom::Length(len as u64)]).chain(atoms)
}
