//! The payloads of DUMP and RESTORE: a value as an RDB has it, then a version and a checksum.

use super::read::{Cursor, Layout, Stop};
use super::write::{Encoder, put_value, type_code};
use super::{RdbError, Trailers, checksum, code, opcode};
use crate::config::{Packing, RdbVersion};
use crate::keyspace::{Blob, Entry, Libraries};

pub enum PayloadError {
    /// The version or the checksum.
    Footer,
    Body,
}

impl From<Stop> for PayloadError {
    fn from(_: Stop) -> Self {
        Self::Body
    }
}

impl From<RdbError> for PayloadError {
    fn from(_: RdbError) -> Self {
        Self::Body
    }
}

/// Uses the types of `version`, and is marked with the lowest version that has the one it used.
pub fn dump(entry: &Entry, version: RdbVersion) -> Vec<u8> {
    let trailers = if version == RdbVersion::Valkey80 { Trailers::Shortest } else { Trailers::Padded };
    let (mut encoder, type_code) =
        (Encoder::new(entry.memory_bytes() > 256, trailers), type_code(entry, version, false));
    encoder.put_byte(type_code);
    put_value(&mut encoder, entry, type_code);
    let version = match type_code {
        code::STREAM_WITH_COUNTERS => RdbVersion::V10,
        code::STREAM_WITH_ACTIVITY => RdbVersion::V11,
        code::TIMED_HASH => RdbVersion::V12,
        code::STREAM_WITH_PRODUCERS => RdbVersion::V13,
        code::VALKEY_TIMED_HASH => RdbVersion::Valkey80,
        _ => RdbVersion::V9,
    };
    seal(encoder, version)
}

pub fn restore(key: &[u8], payload: &[u8], packing: &Packing) -> Result<Entry, PayloadError> {
    let (mut cursor, is_valkey) = unseal(payload)?;
    let type_code = cursor.byte()?;
    if type_code == code::STRING {
        return Ok(Entry::new(key, cursor.text()?[..].into(), None));
    }
    let layout = Layout::of(type_code, is_valkey).ok_or(PayloadError::Body)?;
    let part = layout.open(type_code, &mut cursor)?.take_part(&mut cursor)?;
    let mut entry = Entry::empty(key, layout.kind());
    if part.is_last {
        part.add_to(&mut entry, cursor.input, packing)?;
    }
    if part.is_last && !entry.is_drained() { Ok(entry) } else { Err(PayloadError::Body) }
}

pub fn dump_libraries(libraries: &Libraries) -> Vec<u8> {
    let mut encoder = Encoder::default();
    for source in libraries.values() {
        encoder.put_byte(opcode::FUNCTION);
        encoder.put_string(source);
    }
    seal(encoder, RdbVersion::V10)
}

/// Returns their sources.
pub fn restore_libraries(payload: &[u8]) -> Result<Vec<Blob>, PayloadError> {
    let ((mut cursor, _), mut sources) = (unseal(payload)?, Vec::new());
    while cursor.at < cursor.input.len() {
        if cursor.byte()? != opcode::FUNCTION {
            return Err(PayloadError::Body);
        }
        sources.push(cursor.text()?[..].into());
    }
    Ok(sources)
}

fn seal(encoder: Encoder, version: RdbVersion) -> Vec<u8> {
    let mut payload = encoder.out.into_vec();
    payload.extend((version as u16).to_le_bytes());
    payload.extend(checksum::extend(0, &payload).to_le_bytes());
    payload
}

/// Returns a reader of the body, and whether its type codes are Valkey's.
fn unseal(payload: &[u8]) -> Result<(Cursor<'_>, bool), PayloadError> {
    let (covered, stated) = payload.split_last_chunk().ok_or(PayloadError::Footer)?;
    let (body, version) = covered.split_last_chunk().ok_or(PayloadError::Footer)?;
    let version = u16::from_le_bytes(*version);
    let is_valkey = version == RdbVersion::Valkey80 as u16;
    if !(is_valkey || version <= RdbVersion::V13 as u16) || checksum::extend(0, covered) != u64::from_le_bytes(*stated)
    {
        return Err(PayloadError::Footer);
    }
    Ok((Cursor { input: body, at: 0 }, is_valkey))
}
