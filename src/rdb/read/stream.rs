//! Reads a stream: its nodes, and then a trailer of counters, groups and producers.

use super::RdbError;
use super::compact::Container;
use super::cursor::{Cursor, Stop};
use crate::keyspace::Element;
use crate::keyspace::values::stream::{Group, Pending, Producers, Stream, StreamId};
use crate::rdb::{code, stream_flag};
use crate::resp::parse_integer;
use std::collections::BTreeMap;

pub fn add_node(stream: &mut Stream, cursor: &mut Cursor) -> Result<(), RdbError> {
    const MALFORMED: RdbError = RdbError::Corrupt("a stream's node is malformed");
    let base = StreamId::from_bits(u128::from_be_bytes(cursor.text()?[..].try_into().map_err(|_| MALFORMED)?));
    let listpack = cursor.text()?;
    add_entries(stream, base, &Container::Listpack.unpack(&listpack)?).ok_or(MALFORMED)
}

/// A node opens with its counts of live and deleted entries, its common names, and a zero. An entry is
/// its flags, its id's two differences from `base`, its values or pairs, and a count of those items.
fn add_entries(stream: &mut Stream, base: StreamId, mut items: &[Element]) -> Option<()> {
    let number = |items: &mut &[Element]| parse_integer(items.split_off_first()?);
    let count = |items: &mut &[Element]| usize::try_from(number(items)?).ok();
    let [live, deleted, name_count] = [count(&mut items)?, count(&mut items)?, count(&mut items)?];
    let names = items.split_off(..name_count)?;
    number(&mut items)?;
    // A node stays one block, so that it takes no more room, and approximate trims go on as they would have.
    stream.begin_block(names.iter().map(|name| &name[..]));
    let (len_before, mut fields) = (stream.len(), Vec::<&[u8]>::new());
    for _ in 0..live.checked_add(deleted)? {
        let [flags, millis, sequence] = [number(&mut items)?, number(&mut items)?, number(&mut items)?];
        let id = StreamId {
            millis: base.millis.wrapping_add_signed(millis),
            sequence: base.sequence.wrapping_add_signed(sequence),
        };
        fields.clear();
        if flags & stream_flag::COMMON_NAMES != 0 {
            let values = items.split_off(..names.len())?;
            fields.extend(names.iter().zip(values).flat_map(|(name, value)| [&name[..], &value[..]]));
        } else {
            let len = count(&mut items)?.checked_mul(2)?;
            fields.extend(items.split_off(..len)?.iter().map(|text| &text[..]));
        }
        number(&mut items)?;
        if flags & stream_flag::DELETED == 0 {
            let is_in_order = stream.len() == 0 || id > stream.last_id;
            (is_in_order && !fields.is_empty()).then(|| stream.push_to_block(id, fields.iter().copied()))?;
        }
    }
    (items.is_empty() && stream.len() - len_before == live).then_some(())
}

/// Finds the trailer's end, without building anything.
pub fn skip_trailer(type_code: u8, cursor: &mut Cursor) -> Result<(), Stop> {
    let has_counters = type_code >= code::STREAM_WITH_COUNTERS;
    cursor.skip_lengths(if has_counters { 8 } else { 3 })?;
    cursor.repeat(|group| {
        group.string()?;
        group.skip_lengths(if has_counters { 3 } else { 2 })?;
        group.repeat(|pending| pending.take(24).and_then(|_| pending.skip_lengths(1)))?;
        group.repeat(|consumer| {
            consumer.string()?;
            consumer.take(if type_code >= code::STREAM_WITH_ACTIVITY { 16 } else { 8 })?;
            consumer.repeat(|pending| pending.take(16).map(drop))
        })
    })?;
    if type_code == code::STREAM_WITH_PRODUCERS {
        cursor.skip_lengths(2)?;
        cursor.repeat(|producer| {
            producer.string()?;
            producer.repeat(|request| request.string().and_then(|_| request.skip_lengths(2)))
        })?;
        cursor.skip_lengths(2)?;
    }
    Ok(())
}

pub fn read_trailer(stream: &mut Stream, type_code: u8, cursor: &mut Cursor) -> Result<(), Stop> {
    let (len, last_id) = (cursor.length()?, read_id(cursor)?);
    require(len == stream.len() as u64 && last_id >= stream.last_id, "a stream's length or last id is wrong")?;
    stream.last_id = last_id;
    if type_code >= code::STREAM_WITH_COUNTERS {
        let _first_id = read_id(cursor)?;
        (stream.max_deleted_id, stream.entries_added) = (read_id(cursor)?, cursor.length()?);
    }
    cursor.repeat(|cursor| {
        let (name, group) = (cursor.text()?, read_group(stream, type_code, cursor)?);
        require(stream.groups.insert(name[..].into(), group).is_none(), "a consumer group appears twice")
    })?;
    if type_code == code::STREAM_WITH_PRODUCERS {
        stream.producers = Some(read_producers(cursor)?).filter(|producers| !producers.is_default()).map(Box::new);
    }
    Ok(())
}

fn read_group(stream: &Stream, type_code: u8, cursor: &mut Cursor) -> Result<Group, Stop> {
    const UNMATCHED: &str = "a group's pending entries do not match its consumers'";
    let mut group = Group { last_id: read_id(cursor)?, ..Group::default() };
    group.entries_read = match type_code >= code::STREAM_WITH_COUNTERS {
        true => Some(cursor.length()?).filter(|count| *count as i64 >= 0),
        false => stream.count_up_to(group.last_id),
    };
    let mut unowned = BTreeMap::new();
    cursor.repeat(|cursor| {
        require(unowned.insert(read_raw_id(cursor)?, (cursor.millis()?, cursor.length()?)).is_none(), UNMATCHED)
    })?;
    cursor.repeat(|cursor| {
        let (name, seen_at) = (cursor.text()?, cursor.millis()?);
        require(group.greet(&name, seen_at), "a consumer appears twice")?;
        let active_at = if type_code >= code::STREAM_WITH_ACTIVITY { cursor.millis()? } else { seen_at };
        group.consumer(&name).active_at = (active_at != -1).then_some(active_at);
        let consumer = crate::keyspace::Blob::from(&name[..]);
        cursor.repeat(|cursor| {
            let id = read_raw_id(cursor)?;
            let (delivered_at, deliveries) = unowned.remove(&id).ok_or(RdbError::Corrupt(UNMATCHED))?;
            group.assign(Pending { id, consumer: consumer.clone(), delivered_at, deliveries });
            Ok(())
        })
    })?;
    require(unowned.is_empty(), UNMATCHED).map(|()| group)
}

fn read_producers(cursor: &mut Cursor) -> Result<Producers, Stop> {
    let mut producers = Producers::default();
    (producers.window_seconds, producers.requests_max) = (cursor.length()?, cursor.length()?);
    let is_in_range = (1..=Producers::WINDOW_SECONDS_MAX).contains(&producers.window_seconds)
        && (1..=Producers::REQUESTS_MAX).contains(&producers.requests_max);
    require(is_in_range, "a stream's settings for idempotent producers are out of range")?;
    cursor.repeat(|cursor| {
        let producer = cursor.text()?;
        cursor.repeat(|cursor| {
            let request = cursor.text()?;
            require(producers.find(&producer, &request, 0).is_none(), "a producer's request appears twice")?;
            producers.remember(&producer, &request, read_id(cursor)?);
            Ok(())
        })
    })?;
    (producers.added, producers.duplicates) = (cursor.length()?, cursor.length()?);
    Ok(producers)
}

fn read_id(cursor: &mut Cursor) -> Result<StreamId, Stop> {
    Ok(StreamId { millis: cursor.length()?, sequence: cursor.length()? })
}

fn read_raw_id(cursor: &mut Cursor) -> Result<StreamId, Stop> {
    cursor.array().map(u128::from_be_bytes).map(StreamId::from_bits)
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), Stop> {
    if holds { Ok(()) } else { Err(RdbError::Corrupt(otherwise).into()) }
}
