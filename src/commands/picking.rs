//! Picks a collection's members at random.

use super::arguments::signed_count;
use super::{Error, Outcome};
use crate::config::BULK_BYTES_MAX;
use crate::resp::Args;
use std::collections::HashSet;

const OUT_OF_RANGE: Error = Error::fixed("ERR value is out of range");
/// Finding one member by rank costs about as much as listing this many.
const LISTED_PER_LOOKUP: usize = 32;

/// A collection of `len` members.
pub struct Pool<Nth, All> {
    pub len: usize,
    pub nth: Nth,
    pub all: All,
}

impl<T: Copy, Nth: Fn(usize) -> T, All: Iterator<Item = T>> Pool<Nth, All> {
    pub fn one(self) -> Option<T> {
        (self.len > 0).then(|| (self.nth)(fastrand::usize(..self.len)))
    }

    pub fn distinct(self, count: usize) -> Vec<T> {
        if count.saturating_mul(LISTED_PER_LOOKUP) < self.len {
            let mut seen = HashSet::new();
            let ranks = std::iter::repeat_with(|| fastrand::usize(..self.len)).filter(|rank| seen.insert(*rank));
            return ranks.take(count).map(self.nth).collect();
        }
        let mut all: Vec<_> = self.all.collect();
        if count < all.len() {
            fastrand::shuffle(&mut all);
            all.truncate(count);
        }
        all
    }

    /// A negative `count` allows repeats, and so could ask for any amount of memory.
    pub fn pick(self, count: i64, byte_len: impl Fn(&T) -> usize) -> Outcome<Vec<T>> {
        let wanted = count.unsigned_abs() as usize;
        if count >= 0 || self.len == 0 {
            return Ok(self.distinct(wanted));
        }
        let mut room = BULK_BYTES_MAX.checked_sub(wanted.saturating_mul(size_of::<T>())).ok_or(OUT_OF_RANGE)?;
        let listed: Vec<_> = if wanted * LISTED_PER_LOOKUP < self.len { Vec::new() } else { self.all.collect() };
        let pick_one = |_| {
            let rank = fastrand::usize(..self.len);
            let member = listed.get(rank).copied().unwrap_or_else(|| (self.nth)(rank));
            room = room.checked_sub(byte_len(&member)).ok_or(OUT_OF_RANGE)?;
            Ok(member)
        };
        (0..wanted).map(pick_one).collect()
    }
}

/// Reads `[count [option]]`, and returns the count and whether the option is there.
pub fn count_and_option(args: Args, option: &str) -> Outcome<(Option<i64>, bool)> {
    let count = args.get(2).map(signed_count).transpose()?;
    match args.len() {
        ..4 => Ok((count, false)),
        4 if args.is(3, option) && count.is_some_and(|count| count.abs() > i64::MAX / 2) => Err(OUT_OF_RANGE),
        4 if args.is(3, option) => Ok((count, true)),
        _ => Err(Error::SYNTAX),
    }
}
