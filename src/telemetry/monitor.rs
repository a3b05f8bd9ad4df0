//! The line that MONITOR shows for a command.

use super::secrets::redacted;
use crate::commands::{Command, Flag};
use crate::keyspace::DbIndex;
use crate::resp::Args;
use crate::runtime::clock;
use bytes::Bytes;
use std::fmt::Display;

/// A whole reply. Administration is not shown.
pub fn monitor_line(command: &Command, args: Args, db: DbIndex, origin: impl Display) -> Option<Bytes> {
    if command.flags.contains(Flag::ADMIN) {
        return None;
    }
    let micros = clock::unix_micros();
    let mut line = format!("+{}.{:06} [{db} {origin}]", micros / 1_000_000, micros % 1_000_000).into_bytes();
    for arg in redacted(command, args) {
        line.extend(b" \"");
        for byte in arg {
            match byte {
                b'\'' => line.push(b'\''),
                0x07 => line.extend(b"\\a"),
                0x08 => line.extend(b"\\b"),
                _ => line.extend(byte.escape_ascii()),
            }
        }
        line.push(b'"');
    }
    line.extend(b"\r\n");
    Some(line.into())
}
