//! BITOP.

use crate::commands::{Call, Error, Outcome};
use crate::config::Events;
use crate::keyspace::values::Kind;
use bytes::Bytes;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    And,
    Or,
    Xor,
    Not,
    /// These three set the first source against the union of the others.
    Diff,
    Diff1,
    AndOr,
    /// Bits that exactly one source has.
    One,
}

pub fn bitop(call: &mut Call) -> Outcome {
    use Operation::*;
    let names = [
        ("AND", And),
        ("OR", Or),
        ("XOR", Xor),
        ("NOT", Not),
        ("DIFF", Diff),
        ("DIFF1", Diff1),
        ("ANDOR", AndOr),
        ("ONE", One),
    ];
    let operation = call.args.choice(1, &names).ok_or(Error::SYNTAX)?;
    let keys: Vec<_> = (3..call.args.len()).map(|index| call.key(index)).collect();
    let misuse = |how| Err(Error::quoting("ERR BITOP ", &call.args[1].to_ascii_uppercase(), how));
    match (operation, keys.len()) {
        (Not, 2..) => return misuse(" must be called with a single source key."),
        (Diff | Diff1 | AndOr, 1) => return misuse(" must be called with at least two source keys."),
        _ => keys.iter().try_for_each(|key| call.keys.find_to_read_as(*key, Kind::String).map(drop))?,
    }
    let sources: Vec<_> =
        keys.iter().map(|key| call.keys.peek(*key).map_or(&b""[..], |entry| entry.value().bytes)).collect();
    let result = Bytes::from(compute(operation, &sources));
    call.reply.integer(result.len());
    let found = call.keys.find(call.key(2));
    if result.is_empty() {
        call.keys.delete_as_del(found);
    } else {
        call.keys.set(found, (&result).into(), None);
        call.keys.announce(found.key, Events::STRING, "set");
        match operation {
            And | Or | Xor | Not => call.propagate(),
            // Only Redis 8 has the others.
            _ => call.propagate_as(&[b"SET", found.key.name, &result]),
        }
    }
    Ok(())
}

fn compute(operation: Operation, sources: &[&[u8]]) -> Vec<u8> {
    let len = sources.iter().map(|source| source.len()).max().unwrap_or(0);
    let (first, others) = (&sources[..1], &sources[1..]);
    let union = |sources| fold(vec![0; len], sources, |bits, more| bits | more);
    match operation {
        Operation::And => fold(union(first), others, |bits, more| bits & more),
        Operation::Or => union(sources),
        Operation::Xor => fold(union(first), others, |bits, more| bits ^ more),
        Operation::Not => sources[0].iter().map(|bits| !bits).collect(),
        Operation::Diff => fold(union(others), first, |others, first| first & !others),
        Operation::Diff1 => fold(union(others), first, |others, first| others & !first),
        Operation::AndOr => fold(union(others), first, |others, first| others & first),
        Operation::One => {
            let (mut seen, mut repeated) = (vec![0; len], vec![0; len]);
            for source in sources {
                for ((seen, repeated), bits) in seen.iter_mut().zip(&mut repeated).zip(*source) {
                    *repeated |= *seen & bits;
                    *seen |= bits;
                }
            }
            fold(seen, &[&repeated], |seen, repeated| seen & !repeated)
        }
    }
}

/// A source that is too short goes on with zeros.
fn fold(mut result: Vec<u8>, sources: &[&[u8]], combine: impl Fn(u8, u8) -> u8) -> Vec<u8> {
    for source in sources {
        let (covered, beyond) = result.split_at_mut(source.len());
        covered.iter_mut().zip(*source).for_each(|(bits, more)| *bits = combine(*bits, *more));
        beyond.iter_mut().for_each(|bits| *bits = combine(*bits, 0));
    }
    result
}
