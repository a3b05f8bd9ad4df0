//! Writes that depend on a string's present value: SET's IFEQ and its kin, DELEX and DELIFEQ.

use crate::commands::view::Lookup;
use crate::commands::{Call, Error, Outcome};
use crate::keyspace::Value;
use crate::keyspace::values::Kind;
use crate::resp::Args;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Comparison {
    is_of_digest: bool,
    wants_equal: bool,
}

impl Comparison {
    pub fn from_keyword(args: Args, index: usize) -> Option<Self> {
        let kinds =
            [("IFEQ", (false, true)), ("IFNE", (false, false)), ("IFDEQ", (true, true)), ("IFDNE", (true, false))];
        args.choice(index, &kinds).map(|(is_of_digest, wants_equal)| Self { is_of_digest, wants_equal })
    }

    /// A missing key is unequal to everything.
    pub fn holds(self, call: &mut Call, found: Lookup, operand: &[u8]) -> Outcome<bool> {
        let found = call.keys.expect(found, Kind::String)?;
        let is_equal = match call.keys.get::<Option<Value>>(found) {
            None => false,
            Some(value) if !self.is_of_digest => value.bytes == operand,
            Some(_) if operand.len() != 16 => {
                return Err(Error::fixed("ERR must be exactly 16 hexadecimal characters"));
            }
            Some(value) => digest_of(value).as_bytes().eq_ignore_ascii_case(operand),
        };
        Ok(is_equal == self.wants_equal)
    }
}

fn digest_of(value: Value) -> String {
    format!("{:016x}", xxhash_rust::xxh3::xxh3_64(value.bytes))
}

pub fn digest(call: &mut Call) -> Outcome {
    let value: Option<Value> = call.keys.read(call.key(1))?;
    call.reply.bulk_or_null(value.map(digest_of));
    Ok(())
}

pub fn delex(call: &mut Call) -> Outcome {
    if !matches!(call.args.len(), 2 | 4) {
        return Err(Error::arity(call.command.name));
    }
    let found = call.keys.find(call.key(1));
    let Some(operand) = call.args.get(3).filter(|_| found.exists()) else { return delete_if(call, found, true) };
    (call.keys.expect(found, Kind::String))
        .or(Err(Error::fixed("ERR Key should be of string type if conditions are specified")))?;
    let comparison = Comparison::from_keyword(call.args, 2)
        .ok_or(Error::fixed("ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"))?;
    let holds = comparison.holds(call, found, operand)?;
    delete_if(call, found, holds)
}

pub fn delifeq(call: &mut Call) -> Outcome {
    let found = call.keys.find(call.key(1));
    let holds = Comparison { is_of_digest: false, wants_equal: true }.holds(call, found, call.args.at(2))?;
    delete_if(call, found, holds)
}

fn delete_if(call: &mut Call, found: Lookup, holds: bool) -> Outcome {
    let has_deleted = holds && call.keys.delete_as_del(found);
    call.reply.integer(u8::from(has_deleted));
    Ok(())
}
