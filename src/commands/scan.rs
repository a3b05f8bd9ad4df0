//! What SCAN, HSCAN, SSCAN and ZSCAN have in common.

use super::call::digits;
use super::{Error, Outcome, integer, matches_glob};
use crate::resp::{Args, Reply};

pub struct ScanOptions<'a> {
    pub count: usize,
    pattern: &'a [u8],
    pub type_name: Option<&'a [u8]>,
    pub omits_values: bool,
}

impl<'a> ScanOptions<'a> {
    pub fn parse(args: Args<'a>, first: usize) -> Outcome<Self> {
        let mut scan = Self { count: 10, pattern: b"*", type_name: None, omits_values: false };
        let mut options = args.rest(first);
        while let Some(option) = options.next() {
            let mut value = || options.next().ok_or(Error::SYNTAX);
            match &option.to_ascii_uppercase()[..] {
                b"COUNT" => scan.count = Some(integer(value()?)?).filter(|n| *n > 0).ok_or(Error::SYNTAX)? as usize,
                b"MATCH" => scan.pattern = value()?,
                b"TYPE" if args.is(0, "SCAN") => scan.type_name = Some(value()?),
                b"NOVALUES" if args.is(0, "HSCAN") => scan.omits_values = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(scan)
    }

    /// For a collection with `len` members. Redis does not read the options for a missing key.
    pub fn of_collection(args: Args<'a>, len: usize) -> Outcome<Self> {
        Self::parse(args, if len == 0 { args.len() } else { 3 })
    }

    pub fn matches(&self, name: &[u8]) -> bool {
        matches_glob(self.pattern, name)
    }
}

/// As C's `strtoul`: a minus sign wraps around, and nothing at all is zero.
pub fn parse_cursor(text: &[u8]) -> Outcome<u64> {
    let number = |text: &str| match text.strip_prefix('-') {
        _ if text.is_empty() => Some(0),
        Some(digits) => digits.parse().ok().map(u64::wrapping_neg),
        None => text.parse().ok(),
    };
    str::from_utf8(text).ok().and_then(number).ok_or(Error::fixed("ERR invalid cursor"))
}

/// A `cursor` of `end` or more tells the client that it has seen everything.
pub fn reply_with_page(reply: &mut Reply, cursor: u64, end: u64, items: &[impl AsRef<[u8]>]) {
    reply.array(2);
    reply.bulk(digits(if cursor < end { cursor } else { 0 }));
    reply.bulks(items);
}
