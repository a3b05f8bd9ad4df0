//! Function libraries. They are kept as source and handed on to replicas, but not run.

use super::Blob;
use std::collections::BTreeMap;

/// Source by name. The first shard holds them.
pub type Libraries = BTreeMap<Blob, Blob>;

/// The name that a library gives itself in its first line, `#!lua name=...`.
pub fn library_name(source: &[u8]) -> Option<Blob> {
    let line = source.strip_prefix(b"#!")?.split(|byte| *byte == b'\n').next()?;
    let words = crate::resp::split_words(line)?;
    let named = words.iter().skip(1).filter_map(|word| word.split_at_checked("name=".len()));
    named.filter(|(label, _)| label.eq_ignore_ascii_case(b"name=")).map(|(_, name)| name.into()).next()
}
