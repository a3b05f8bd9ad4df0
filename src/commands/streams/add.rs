//! XADD and XTRIM. Replicas get the entry's id, and the exact length that a trim left.

use super::delete::{REFERENCES, propagate_removals};
use super::ids::{self, NewId};
use super::producers::Idempotence;
use crate::commands::call::digits;
use crate::commands::{Call, Error, Outcome, integer};
use crate::config::Events;
use crate::keyspace::values::stream::{Bound, References, StreamId, Trim, Trimmed};
use crate::keyspace::values::{Kind, Stream};

/// Unless LIMIT says otherwise, an approximate trim removes about this many blocks at most.
const TRIMMED_BLOCKS_MAX: usize = 100;

#[derive(Default)]
struct Options<'a> {
    trim: Option<Trim>,
    needs_stream: bool,
    idempotence: Option<Idempotence<'a>>,
    /// The index after them, which in XADD is the id's.
    end: usize,
}

impl<'a> Options<'a> {
    #[inline]
    fn parse(call: &Call<'a>, is_add: bool) -> Outcome<Self> {
        let (mut options, args) = (Self { end: 2, ..Self::default() }, call.args);
        let (mut bound, mut limit, mut references) = (None, None, None);
        while let Some([b'A'..=b'z', ..]) = args.get(options.end) {
            let (index, has_value) = (options.end, options.end + 1 < args.len());
            options.end += if has_value && (args.is(index, "MAXLEN") || args.is(index, "MINID")) {
                read_bound(call, index, &mut bound)?
            } else if has_value && args.is(index, "LIMIT") {
                limit = Some(not_negative(&args[index + 1], "LIMIT")?);
                2
            } else if let Some(chosen) = args.choice(index, REFERENCES).filter(|_| references.is_none()) {
                references = Some(chosen);
                1
            } else if is_add && args.is(index, "NOMKSTREAM") {
                options.needs_stream = true;
                1
            } else if let Some((idempotence, width)) = is_add.then(|| Idempotence::parse(args, index)).flatten() {
                options.idempotence = Some(idempotence);
                width
            } else {
                break;
            };
        }
        match args.get(options.end) {
            Some(_) if !is_add => return Err(Error::SYNTAX),
            Some(id) if limit.is_some() => _ = NewId::parse(id)?,
            _ => {}
        }
        options.trim = plan_trim(call, bound, limit, references.unwrap_or_default(), is_add)?;
        Ok(options)
    }
}

/// Reads a bound, and whether it is approximate, into `slot`. Returns how many arguments that took.
fn read_bound(call: &Call, index: usize, slot: &mut Option<(Bound, bool)>) -> Outcome<usize> {
    if slot.is_some() {
        return Err(Error::fixed("ERR syntax error, MAXLEN and MINID options at the same time are not compatible"));
    }
    let sign = call.args.choice(index + 1, &[("~", true), ("=", false)]).filter(|_| index + 2 < call.args.len());
    let width = 2 + usize::from(sign.is_some());
    let value = &call.args[index + width - 1];
    let bound = if call.args.is(index, "MINID") {
        Bound::MinId(ids::strict(value)?)
    } else {
        Bound::MaxLen(not_negative(value, "MAXLEN")?)
    };
    *slot = Some((bound, sign == Some(true)));
    Ok(width)
}

fn not_negative(text: &[u8], option: &str) -> Outcome<usize> {
    integer(text)?.try_into().map_err(|_| Error::new(format!("ERR The {option} argument must be >= 0.")))
}

#[inline]
fn plan_trim(
    call: &Call,
    bound: Option<(Bound, bool)>,
    limit: Option<usize>,
    references: References,
    is_add: bool,
) -> Outcome<Option<Trim>> {
    let refuse = |why: &str| Err(Error::new(format!("ERR syntax error, {why}")));
    let limit = match (bound, limit) {
        (None, Some(1..)) => return refuse("LIMIT cannot be used without specifying a trimming strategy"),
        (None, _) if !is_add => return refuse("XTRIM must be called with a trimming strategy"),
        // A primary makes its trims exact, and leaves their LIMIT standing.
        _ if call.keys.is_replayed() => None,
        (None | Some((_, false)), Some(_)) => return refuse("LIMIT cannot be used without the special ~ option"),
        (None | Some((_, false)), None) => None,
        (_, Some(limit)) => Some(if limit == 0 { usize::MAX } else { limit }),
        (_, None) => Some(match call.keys.tuning.packing.stream_block_entries {
            0 => 10_000,
            entries => entries.saturating_mul(TRIMMED_BLOCKS_MAX).min(1_000_000),
        }),
    };
    Ok(bound.map(|(bound, _)| Trim { bound, limit, references }))
}

pub fn xadd(call: &mut Call) -> Outcome {
    let options = Options::parse(call, true)?;
    let wanted = call.args.get(options.end).map(NewId::parse).transpose()?;
    let fields = call.args.rest((options.end + 1).min(call.args.len()));
    let wanted =
        wanted.filter(|_| fields.len() > 0 && fields.len().is_multiple_of(2)).ok_or_else(|| Error::arity("xadd"))?;
    if matches!(wanted, NewId::Exact(StreamId::MIN)) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    let found = call.keys.find_as(call.key(1), Kind::Stream)?;
    if options.needs_stream && !found.exists() {
        call.reply.null();
        return Ok(());
    }
    let request = options.idempotence.map(|idempotence| idempotence.identify(call, options.end + 1)).transpose()?;
    if let Some(request) = &request
        && request.answer_if_repeated(call, found, wanted)?
    {
        return Ok(());
    }
    let id = next_id(call.keys.get(found), wanted, call.keys.now as u64)?;
    let (packing, now, is_replayed) = (&call.keys.tuning.packing, call.keys.now, call.keys.is_replayed());
    let trimmed = call.keys.edit_stream(found, |stream| {
        stream.push(id, fields.clone(), packing);
        request.iter().for_each(|request| request.record(stream, id, now));
        options.trim.map(|trim| apply(trim, stream, is_replayed)).filter(|(trimmed, _)| trimmed.count > 0)
    });
    call.keys.announce(found.key, Events::STREAM, "xadd");
    let (key, id_text) = (found.key, id.text());
    call.reply.bulk(&id_text);
    match trimmed {
        None if options.end == 2 && matches!(wanted, NewId::Exact(_)) => call.propagate(),
        None => call.propagate_with(&[b"XADD", key.name, &id_text], fields),
        Some((trimmed, len)) => {
            call.keys.notify(key, Events::STREAM, "xtrim");
            call.propagate_with(&[b"XADD", key.name, b"MAXLEN", b"=", &digits(len), &id_text], fields);
            propagate_removals(call, &trimmed.acknowledged, &trimmed.inner);
        }
    }
    if let Some(request) = request {
        let found = call.keys.find_quietly(key);
        request.propagate(call, found, id);
    }
    Ok(())
}

#[inline]
fn next_id(stream: Option<&Stream>, wanted: NewId, now: u64) -> Outcome<StreamId> {
    let last_id = stream.map_or(StreamId::MIN, |stream| stream.last_id);
    wanted.after(last_id, now).ok_or(Error::fixed(match last_id {
        StreamId::MAX => "ERR The stream has exhausted the last possible ID, unable to add more items",
        _ => "ERR The ID specified in XADD is equal or smaller than the target stream top item",
    }))
}

pub fn xtrim(call: &mut Call) -> Outcome {
    let trim = Options::parse(call, false)?.trim.expect("XTRIM needs one");
    let found = call.keys.find_as(call.key(1), Kind::Stream)?;
    let is_replayed = call.keys.is_replayed();
    let result = found.exists().then(|| call.keys.edit_stream(found, |stream| apply(trim, stream, is_replayed)));
    let (trimmed, len) = result.unwrap_or_default();
    if trimmed.count > 0 {
        call.keys.announce(found.key, Events::STREAM, "xtrim");
        call.propagate_as(&[b"XTRIM", found.key.name, b"MAXLEN", b"=", &digits(len)]);
        propagate_removals(call, &trimmed.acknowledged, &trimmed.inner);
    }
    call.reply.integer(trimmed.count);
    Ok(())
}

/// Also returns the length that a plain trim must leave. The rest reaches replicas as an XDEL, and so
/// counts as deleted here too.
fn apply(trim: Trim, stream: &mut Stream, is_replayed: bool) -> (Trimmed, usize) {
    let trimmed = stream.trim(trim);
    if let Some(last) = trimmed.inner.last().filter(|_| !is_replayed) {
        stream.max_deleted_id = stream.max_deleted_id.max(*last);
    }
    let len = stream.len() + trimmed.inner.len();
    (trimmed, len)
}
