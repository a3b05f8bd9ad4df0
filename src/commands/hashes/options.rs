//! Reads the arguments of the commands about fields' deadlines, with Redis 8's errors.

use crate::commands::arguments::at_least;
use crate::commands::keys::expiry::TimeForm;
use crate::commands::{Call, Error, Outcome, integer};
use crate::keyspace::UnixMillis;
use crate::keyspace::values::Hash;
use crate::resp::{Args, Span};

/// The fields of a request that ends with `FIELDS count field...` from its third argument on.
pub fn plain_fields(args: Args) -> Outcome<Args> {
    if !args.is(2, "FIELDS") {
        return Err(Error::fixed("ERR Mandatory argument FIELDS is missing or not at the right position"));
    }
    if at_least(1, &args[3], "ERR Number of fields must be a positive integer")? != args.len() - 4 {
        return Err(Error::fixed("ERR The `numfields` parameter must match the number of arguments"));
    }
    Ok(Args { spans: &args.spans[4..], ..args })
}

/// How a request goes on from `first`: `FIELDS`, a count and the fields, with options before or after.
pub struct Grammar {
    pub first: usize,
    /// Arguments for each field.
    pub width: usize,
    pub bad_count: &'static str,
}

impl Grammar {
    /// Returns the fields. `option` gets an index, and says how many arguments it took, if it knows them.
    pub fn parse<'a>(
        &self,
        args: Args<'a>,
        mut option: impl FnMut(usize) -> Outcome<Option<usize>>,
    ) -> Outcome<Args<'a>> {
        const TOO_FEW: Error = Error::fixed("ERR wrong number of arguments");
        let (mut fields, mut index): (Option<&[Span]>, _) = (None, self.first);
        while index < args.len() {
            if !args.is(index, "FIELDS") {
                index += option(index)?.ok_or_else(|| Error::quoting("ERR unknown argument: ", &args[index], ""))?;
                continue;
            }
            let len = at_least(1, args.get(index + 1).ok_or(TOO_FEW)?, self.bad_count)?.saturating_mul(self.width);
            if fields.replace(args.spans[index + 2..].get(..len).ok_or(TOO_FEW)?).is_some() {
                return Err(Error::fixed("ERR FIELDS keyword specified multiple times"));
            }
            index += 2 + len;
        }
        Ok(Args { spans: fields.ok_or(Error::fixed("ERR missing FIELDS argument"))?, ..args })
    }
}

pub fn deadline(call: &Call, form: TimeForm, index: usize) -> Outcome<UnixMillis> {
    let time = integer(call.args.get(index).ok_or(Error::fixed("ERR missing expire time"))?)?;
    if time < 0 {
        return Err(Error::fixed("ERR invalid expire time, must be >= 0"));
    }
    // A Valkey primary may send any.
    let is_allowed = |deadline| deadline <= Hash::PORTABLE_DEADLINE_MAX || call.keys.is_replayed();
    form.deadline(form.deadline(Some(time), call).is_ok_and(is_allowed).then_some(time), call)
}

/// What HGETEX or HSETEX is to do about deadlines.
#[derive(Clone, Copy)]
pub enum Lifetime {
    Until(UnixMillis),
    /// PERSIST for the one, and KEEPTTL for the other.
    Keyword,
}

/// Reads a lifetime at `index` into `slot`, and returns how many arguments that took.
pub fn read_lifetime(call: &Call, index: usize, keyword: &str, slot: &mut Option<Lifetime>) -> Outcome<Option<usize>> {
    let form = TimeForm::from_keyword(&call.args[index]);
    if form.is_none() && !call.args.is(index, keyword) {
        return Ok(None);
    }
    if slot.is_some() {
        return Err(Error::new(format!("ERR Only one of EX, PX, EXAT, PXAT or {keyword} arguments can be specified")));
    }
    *slot = Some(form.map_or(Ok(Lifetime::Keyword), |form| deadline(call, form, index + 1).map(Lifetime::Until))?);
    Ok(Some(1 + usize::from(form.is_some())))
}
