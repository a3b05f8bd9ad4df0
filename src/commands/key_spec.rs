//! Where a command's keys are among its arguments.

use super::Command;
use crate::resp::{Args, parse_integer};
use either::Either;

pub struct KeySpec {
    pub finder: Finder,
    /// How the keys are used, in COMMAND's words.
    pub usage: &'static str,
}

/// Each finds at least the keys that the command will touch, however malformed the request is.
#[derive(Clone, Copy)]
pub enum Finder {
    /// A negative `last` counts from the end.
    Range { first: usize, last: isize, step: usize },
    /// The argument `at` says how many follow it.
    Counted { at: usize, step: usize },
    /// The one after each `keyword`, looking from `from` on.
    After { keyword: &'static str, from: usize },
    /// The first half of what follows STREAMS, which comes no sooner than `from`.
    Streams { from: usize },
}

impl Finder {
    fn positions(self, args: Args) -> impl Iterator<Item = usize> {
        let (first, end, step) = match self {
            Self::Range { first, last, step } => {
                (first, usize::try_from(last).unwrap_or_else(|_| args.len() - last.unsigned_abs()) + 1, step)
            }
            Self::Counted { at, step } => {
                let count = parse_integer(&args[at]).and_then(|count| usize::try_from(count).ok()).unwrap_or(0);
                (at + 1, count.saturating_mul(step).saturating_add(at + 1), step)
            }
            Self::Streams { .. } => {
                let first = read_options(args).find(|index| args.is(*index, "STREAMS")).map_or(args.len(), |at| at + 1);
                (first, first.midpoint(args.len()), 1)
            }
            Self::After { keyword, from } => {
                return Either::Left((from + 1..args.len()).filter(move |index| args.is(index - 1, keyword)));
            }
        };
        Either::Right((first..end.min(args.len())).step_by(step))
    }
}

/// The indexes of the options of XREAD or XREADGROUP, up to and with STREAMS.
pub fn read_options(args: Args) -> impl Iterator<Item = usize> {
    let after = move |index: &usize| {
        let width = args.choice(*index, &[("STREAMS", args.len()), ("GROUP", 3), ("BLOCK", 2), ("COUNT", 2)]);
        Some(index + width.unwrap_or(1))
    };
    std::iter::successors(Some(1), after).take_while(move |index| *index < args.len())
}

impl Command {
    /// The indexes of the key arguments.
    pub fn key_positions(&self, args: Args) -> impl Iterator<Item = usize> {
        self.keys.iter().flat_map(move |keys| keys.finder.positions(args))
    }

    /// Each key, with how this request uses it.
    pub fn key_uses<'a>(&self, args: Args<'a>) -> impl Iterator<Item = (&'a [u8], &'static str)> {
        let has_any = move |words: &[&str]| (2..args.len()).any(|at| words.iter().any(|word| args.is(at, word)));
        self.keys.iter().filter(|keys| keys.usage != "not_key").flat_map(move |keys| {
            let usage = match self.name {
                _ if !keys.usage.ends_with(" variable_flags") => keys.usage,
                "set"
                    if (3..args.len())
                        .all(|at| !["GET", "IFEQ", "IFNE", "IFDEQ", "IFDNE"].iter().any(|word| args.is(at, word))) =>
                {
                    "OW update"
                }
                "bitfield" if !has_any(&["SET", "INCRBY"]) => "RO access",
                "delex" if args.len() > 2 => "RW access delete",
                _ => keys.usage.trim_end_matches(" variable_flags"),
            };
            keys.finder.positions(args).map(move |index| (args.at(index), usage))
        })
    }

    /// The index of its first key, if that is always the same.
    #[inline]
    pub fn first_key(&self) -> Option<usize> {
        if let Finder::Range { first, .. } = self.keys.first()?.finder { Some(first) } else { None }
    }

    /// The index of its key, if it always has just that one.
    #[inline]
    pub fn only_key(&self) -> Option<usize> {
        match self.keys {
            [KeySpec { finder: Finder::Range { first, last, .. }, .. }] if *first as isize == *last => Some(*first),
            _ => None,
        }
    }

    /// The first index, the last and the step of the keys that do not move.
    pub fn fixed_keys(&self) -> (usize, isize, usize) {
        let ranges = self.keys.iter().filter_map(|keys| match keys.finder {
            Finder::Range { first, last, step } => Some((first, last, step)),
            _ => None,
        });
        ranges.reduce(|(first, _, step), (_, last, _)| (first, last, step)).unwrap_or_default()
    }
}
