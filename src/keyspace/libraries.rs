//! The Lua source that is part of the data, and so of every snapshot.

use super::Blob;
use std::collections::BTreeMap;

/// Source by name. The first shard holds them.
pub type Libraries = BTreeMap<Blob, Blob>;

/// The SHA-1 of a script's text, in lower-case hex.
pub type ScriptName = [u8; 40];

/// Those that a Redis 6 primary has sent, and may from then on call by name. The first shard holds them.
pub type InheritedScripts = BTreeMap<ScriptName, Blob>;

/// The name that a library gives itself in its first line, `#!lua name=...`.
pub fn library_name(source: &[u8]) -> Option<Blob> {
    let line = source.strip_prefix(b"#!")?.split(|byte| *byte == b'\n').next()?;
    let words = crate::resp::split_words(line)?;
    let named = words.iter().skip(1).filter_map(|word| word.split_at_checked("name=".len()));
    named.filter(|(label, _)| label.eq_ignore_ascii_case(b"name=")).map(|(_, name)| name.into()).next()
}
