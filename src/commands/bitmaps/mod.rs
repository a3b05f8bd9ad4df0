//! Strings as arrays of bits, the highest of each byte first.

pub mod fields;
pub mod logic;

use super::strings::bytes_of;
use super::{Call, Error, Outcome, integer};
use crate::config::Events;
use crate::keyspace::values::Kind;
use crate::resp::parse_integer;
use std::ops::Range;

pub fn getbit(call: &mut Call) -> Outcome {
    let offset = bit_offset(call, parse_integer(&call.args[2]))?;
    let found = call.keys.find_to_read_as(call.key(1), Kind::String)?;
    call.reply.integer(u8::from(bit(bytes_of(call, found), offset)));
    Ok(())
}

pub fn setbit(call: &mut Call) -> Outcome {
    let offset = bit_offset(call, parse_integer(&call.args[2]))?;
    let is_on = call
        .args
        .choice(3, &[("0", false), ("1", true)])
        .ok_or(Error::fixed("ERR bit is not an integer or out of range"))?;
    let found = call.keys.find_as(call.key(1), Kind::String)?;
    let bytes = bytes_of(call, found);
    let was_on = bit(bytes, offset);
    if was_on != is_on || offset / 8 >= bytes.len() {
        call.keys.edit_or_create(found, Kind::String, |entry| {
            entry.edit_string(offset / 8 + 1, |bytes| set_bit(bytes, offset, is_on))
        });
        call.keys.announce(found.key, Events::STRING, "setbit");
        call.propagate();
    }
    call.reply.integer(u8::from(was_on));
    Ok(())
}

pub fn bitcount(call: &mut Call) -> Outcome {
    let found = call.keys.find_to_read_as(call.key(1), Kind::String)?;
    let bytes = bytes_of(call, found);
    let bits = match call.args.len() {
        _ if !found.exists() => 0..0,
        2 => 0..8 * bytes.len(),
        4 | 5 => {
            let (first, last) = (integer(&call.args[2])?, integer(&call.args[3])?);
            if first < 0 && last < first { 0..0 } else { bits_between(first, last, unit_bits(call, 4)?, bytes.len()) }
        }
        _ => return Err(Error::SYNTAX),
    };
    let (whole, loose) = split(bits);
    let (words, rest) = bytes[whole].as_chunks();
    let ones = words
        .iter()
        .map(|word| u64::from_ne_bytes(*word).count_ones())
        .chain(rest.iter().map(|byte| byte.count_ones()));
    let count = ones.map(|ones| ones as usize).sum::<usize>()
        + loose.into_iter().flatten().filter(|at| bit(bytes, *at)).count();
    call.reply.integer(count);
    Ok(())
}

pub fn bitpos(call: &mut Call) -> Outcome {
    let wanted = match integer(&call.args[2])? {
        wanted @ (0 | 1) => wanted == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let found = call.keys.find_to_read_as(call.key(1), Kind::String)?;
    let position = if found.exists() { find_bit(call, bytes_of(call, found), wanted)? } else { (!wanted).then_some(0) };
    call.reply.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

fn find_bit(call: &Call, bytes: &[u8], wanted: bool) -> Outcome<Option<usize>> {
    if call.args.len() > 6 {
        return Err(Error::SYNTAX);
    }
    let (first, unit) = (call.args.get(3).map_or(Ok(0), integer)?, unit_bits(call, 5)?);
    let last = call.args.get(4).map(integer).transpose()?;
    let bits = bits_between(first, last.unwrap_or(-1), unit, bytes.len());
    let (whole, [before, after]) = split(bits.clone());
    let unwanted = if wanted { 0 } else { u8::MAX };
    let mixed = bytes[whole.clone()].iter().position(|byte| *byte != unwanted).map(|index| 8 * (whole.start + index));
    let found =
        before.chain(mixed.into_iter().flat_map(|at| at..at + 8)).chain(after).find(|at| bit(bytes, *at) == wanted);
    // With no end given, zeros follow the string.
    Ok(found.or((!wanted && last.is_none() && !bits.is_empty()).then_some(bits.end)))
}

fn unit_bits(call: &Call, index: usize) -> Outcome<usize> {
    if index < call.args.len() {
        call.args.choice(index, &[("BYTE", 8), ("BIT", 1)]).ok_or(Error::SYNTAX)
    } else {
        Ok(8)
    }
}

/// From unit `first` to unit `last`, where a negative one counts from the end.
fn bits_between(first: i64, last: i64, unit_bits: usize, byte_len: usize) -> Range<usize> {
    let len = 8 * byte_len / unit_bits;
    let [first, last] = [first, last].map(|index| if index < 0 { (index + len as i64).max(0) } else { index } as usize);
    let end = len.min(last + 1);
    first.min(end) * unit_bits..end * unit_bits
}

/// The whole bytes among `bits`, and the bits before and after those.
fn split(bits: Range<usize>) -> (Range<usize>, [Range<usize>; 2]) {
    match bits.start.div_ceil(8)..bits.end / 8 {
        whole if whole.is_empty() => (0..0, [bits, 0..0]),
        whole => (whole.clone(), [bits.start..8 * whole.start, 8 * whole.end..bits.end]),
    }
}

fn bit_offset(call: &Call, offset: Option<i64>) -> Outcome<usize> {
    let offset =
        offset.and_then(|offset| usize::try_from(offset).ok()).filter(|offset| offset / 8 < call.value_bytes_max);
    offset.ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

fn bit(bytes: &[u8], offset: usize) -> bool {
    bytes.get(offset / 8).is_some_and(|byte| byte & 0x80 >> (offset % 8) != 0)
}

fn set_bit(bytes: &mut [u8], offset: usize, is_on: bool) {
    let (byte, mask) = (&mut bytes[offset / 8], 0x80 >> (offset % 8));
    *byte = if is_on { *byte | mask } else { *byte & !mask };
}
