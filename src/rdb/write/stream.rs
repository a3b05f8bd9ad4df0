//! Writes a stream. `read/stream.rs` describes the layout.

use super::encoder::Atom::{self, Built, Length, RawId, Text, Word};
use crate::keyspace::Blob;
use crate::keyspace::values::stream::{Block, Consumer, Group, Producers, Stream, StreamId};
use crate::rdb::{Trailers, code, stream_flag};

pub fn atoms(mut stream: Stream, type_code: u8, trailers: Trailers) -> impl Iterator<Item = Atom<Blob>> {
    let (groups, producers) = (std::mem::take(&mut stream.groups), stream.producers.take());
    let mut counters: Vec<_> = [Length(stream.len() as u64)].into_iter().chain(id(stream.last_id)).collect();
    if type_code >= code::STREAM_WITH_COUNTERS {
        counters.extend(id(stream.first_id()).chain(id(stream.max_deleted_id)).chain([Length(stream.entries_added)]));
    }
    counters.push(Length(groups.len() as u64));
    let producers = producers.filter(|_| type_code == code::STREAM_WITH_PRODUCERS);
    [Length(stream.block_count() as u64)]
        .into_iter()
        .chain((0..stream.block_count()).flat_map(move |index| node(stream.block(index), trailers)))
        .chain(counters)
        .chain(groups.into_iter().flat_map(move |(name, group)| group_atoms(name, group, type_code)))
        .chain(producers.into_iter().flat_map(|producers| producer_atoms(*producers)))
}

fn id(id: StreamId) -> impl Iterator<Item = Atom<Blob>> {
    [Length(id.millis), Length(id.sequence)].into_iter()
}

fn group_atoms(name: Blob, group: Group, type_code: u8) -> impl Iterator<Item = Atom<Blob>> {
    let Group { last_id, entries_read, pending, consumers } = group;
    let consumer_atoms = move |(name, Consumer { seen_at, active_at, pending }): (Blob, Consumer)| {
        [Text(name), Word(seen_at.to_le_bytes())]
            .into_iter()
            .chain((type_code >= code::STREAM_WITH_ACTIVITY).then(|| Word(active_at.unwrap_or(-1).to_le_bytes())))
            .chain([Length(pending.len() as u64)])
            .chain(pending.into_items().map(RawId))
    };
    [Text(name)]
        .into_iter()
        .chain(id(last_id))
        .chain((type_code >= code::STREAM_WITH_COUNTERS).then(|| Length(entries_read.unwrap_or(u64::MAX))))
        .chain([Length(pending.len() as u64)])
        .chain(
            pending
                .into_items()
                .flat_map(|entry| [RawId(entry.id), Word(entry.delivered_at.to_le_bytes()), Length(entry.deliveries)]),
        )
        .chain([Length(consumers.len() as u64)])
        .chain(consumers.into_iter().flat_map(consumer_atoms))
}

fn producer_atoms(producers: Producers) -> impl Iterator<Item = Atom<Blob>> {
    let Producers { window_seconds, requests_max, by_name, added, duplicates, .. } = producers;
    let opening = [window_seconds, requests_max, by_name.len() as u64].map(Length);
    let each = by_name.into_iter().flat_map(|(name, producer)| {
        let opening = [Text(name), Length(producer.history.len() as u64)];
        let requests = producer.history.into_items();
        opening.into_iter().chain(requests.flat_map(|(entry, request)| [Text(request)].into_iter().chain(id(entry))))
    });
    opening.into_iter().chain(each).chain([added, duplicates].map(Length))
}

fn node(block: &Block, trailers: Trailers) -> [Atom<Blob>; 2] {
    let base = block.entries().next().expect("no block is empty").id;
    let mut node = Listpack { bytes: vec![0; 6], count: 0, trailers };
    [block.len(), 0, block.common_names().count()].into_iter().for_each(|count| node.put_integer(count as i64));
    block.common_names().for_each(|name| node.put_string(&name));
    node.put_integer(0);
    for entry in block.entries() {
        let (count_before, has_own_names) = (node.count, !entry.has_common_names());
        node.put_integer(if has_own_names { 0 } else { stream_flag::COMMON_NAMES });
        node.put_integer(entry.id.millis.wrapping_sub(base.millis) as i64);
        node.put_integer(entry.id.sequence.wrapping_sub(base.sequence) as i64);
        if has_own_names {
            node.put_integer(entry.field_count as i64);
        }
        for (name, value) in entry.fields() {
            if has_own_names {
                node.put_string(&name);
            }
            node.put_string(&value);
        }
        node.put_integer((node.count - count_before) as i64);
    }
    [Text(base.to_bits().to_be_bytes()[..].into()), Built(node.finish())]
}

struct Listpack {
    bytes: Vec<u8>,
    count: usize,
    trailers: Trailers,
}

impl Listpack {
    fn put_integer(&mut self, number: i64) {
        match number {
            0..128 => self.put(&[number as u8], &[]),
            -4096..4096 => self.put(&[0xc0 | (number >> 8) as u8 & 0x1f, number as u8], &[]),
            _ if i32::try_from(number).is_ok() => self.put(&[0xf3], &number.to_le_bytes()[..4]),
            _ => self.put(&[0xf4], &number.to_le_bytes()),
        }
    }

    fn put_string(&mut self, text: &[u8]) {
        match (text.len() as u32).to_le_bytes() {
            [len @ ..64, 0, 0, 0] => self.put(&[0x80 | len], text),
            [low, high @ ..16, 0, 0] => self.put(&[0xe0 | high, low], text),
            [a, b, c, d] => self.put(&[0xf0, a, b, c, d], text),
        }
    }

    fn put(&mut self, head: &[u8], tail: &[u8]) {
        self.bytes.extend_from_slice(head);
        self.bytes.extend_from_slice(tail);
        self.bytes.extend(self.trailers.encode(head.len() + tail.len()));
        self.count += 1;
    }

    fn finish(mut self) -> Vec<u8> {
        self.bytes.push(0xff);
        let (len, count) = (self.bytes.len() as u32, u16::try_from(self.count).unwrap_or(u16::MAX));
        self.bytes[..4].copy_from_slice(&len.to_le_bytes());
        self.bytes[4..6].copy_from_slice(&count.to_le_bytes());
        self.bytes
    }
}
