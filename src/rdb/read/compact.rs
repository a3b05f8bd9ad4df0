//! The four ways in which Redis has packed a small collection into one string.

use super::RdbError;
use crate::keyspace::Element;
use crate::rdb::trailer;

const END: u8 = 0xff;

#[derive(Clone, Copy, Debug)]
pub enum Container {
    Zipmap,
    Ziplist,
    Intset,
    Listpack,
}

impl Container {
    pub fn unpack(self, bytes: &[u8]) -> Result<Vec<Element<'_>>, RdbError> {
        match self {
            Self::Zipmap => zipmap(bytes).ok_or(RdbError::Corrupt("a zipmap is malformed")),
            Self::Ziplist => sequence(bytes, 4, ziplist_entry).ok_or(RdbError::Corrupt("a ziplist is malformed")),
            Self::Intset => intset(bytes).ok_or(RdbError::Corrupt("an intset is malformed")),
            Self::Listpack => sequence(bytes, 0, listpack_entry).ok_or(RdbError::Corrupt("a listpack is malformed")),
        }
    }
}

/// A ziplist or a listpack: its length, `gap` bytes, a count unless that is too large, entries, an end.
fn sequence<'a>(
    mut bytes: &'a [u8],
    gap: usize,
    read_entry: impl Fn(&mut &'a [u8]) -> Option<Element<'a>>,
) -> Option<Vec<Element<'a>>> {
    let len = bytes.len();
    (unsigned(&mut bytes, 4)? == len).then(|| bytes.split_off(..gap))??;
    let count = unsigned(&mut bytes, 2)?;
    let mut elements = Vec::with_capacity(count.min(len / 2));
    while *bytes.first()? != END {
        elements.push(read_entry(&mut bytes)?);
    }
    (bytes.len() == 1 && (count == elements.len() || count == usize::from(u16::MAX))).then_some(elements)
}

fn listpack_entry<'a>(bytes: &mut &'a [u8]) -> Option<Element<'a>> {
    let before = bytes.len();
    let element = match *bytes.split_off_first()? {
        small @ ..0x80 => i64::from(small).into(),
        tag @ 0x80..0xc0 => bytes.split_off(..usize::from(tag & 0x3f))?.into(),
        tag @ 0xc0..0xe0 => i64::from(i16::from_be_bytes([tag, *bytes.split_off_first()?]) << 3 >> 3).into(),
        tag @ 0xe0..0xf0 => {
            let len = usize::from(tag & 0xf) << 8 | unsigned(bytes, 1)?;
            bytes.split_off(..len)?.into()
        }
        0xf0 => {
            let len = unsigned(bytes, 4)?;
            bytes.split_off(..len)?.into()
        }
        tag @ 0xf1..=0xf4 => signed(bytes, [2, 3, 4, 8][usize::from(tag - 0xf1)])?.into(),
        _ => return None,
    };
    trailer::skip(bytes, before - bytes.len()).map(|()| element)
}

fn ziplist_entry<'a>(bytes: &mut &'a [u8]) -> Option<Element<'a>> {
    // The length of the entry before it.
    long_length(bytes)?;
    let len = match *bytes.split_off_first()? {
        len @ ..0x40 => len.into(),
        tag @ 0x40..0x80 => usize::from(tag & 0x3f) << 8 | unsigned(bytes, 1)?,
        0x80..0xc0 => (unsigned(bytes, 4)? as u32).swap_bytes() as usize,
        tag @ 0xf1..=0xfd => return Some(i64::from(tag - 0xf1).into()),
        tag => {
            let width = [(0xfe, 1), (0xc0, 2), (0xf0, 3), (0xd0, 4), (0xe0, 8)].iter().find(|known| known.0 == tag)?.1;
            return signed(bytes, width).map(Into::into);
        }
    };
    bytes.split_off(..len).map(Into::into)
}

fn zipmap(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    // A count, which is not kept for large maps.
    bytes.split_off_first()?;
    let mut elements = Vec::new();
    while *bytes.first()? != END {
        let name_len = long_length(&mut bytes)?;
        elements.push(bytes.split_off(..name_len)?.into());
        let (value_len, spare) = (long_length(&mut bytes)?, unsigned(&mut bytes, 1)?);
        elements.push(bytes.split_off(..value_len + spare)?[..value_len].into());
    }
    (bytes.len() == 1).then_some(elements)
}

fn intset(mut bytes: &[u8]) -> Option<Vec<Element<'_>>> {
    let (width, count) = (unsigned(&mut bytes, 4)?, unsigned(&mut bytes, 4)?);
    let is_whole = matches!(width, 2 | 4 | 8) && width * count == bytes.len();
    is_whole.then(|| (0..count).map(|_| signed(&mut bytes, width).map(Into::into)).collect())?
}

/// One byte, or 254 and four more.
fn long_length(bytes: &mut &[u8]) -> Option<usize> {
    match unsigned(bytes, 1)? {
        254 => unsigned(bytes, 4),
        len => (len < 254).then_some(len),
    }
}

fn unsigned(bytes: &mut &[u8], width: usize) -> Option<usize> {
    Some(bytes.split_off(..width)?.iter().rev().fold(0, |number, byte| number << 8 | usize::from(*byte)))
}

fn signed(bytes: &mut &[u8], width: usize) -> Option<i64> {
    let spare_bits = 64 - 8 * width;
    Some((unsigned(bytes, width)? as i64) << spare_bits >> spare_bits)
}
