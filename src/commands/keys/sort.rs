//! SORT and SORT_RO.

use crate::commands::{Attachment, Call, Error, Outcome, View, integer};
use crate::config::Events;
use crate::keyspace::values::{End, Kind, List, ListEditor, Reader, Set, SortedSet};
use crate::keyspace::{Blob, Entry, Value};
use crate::resp::{Args, parse_double_loosely};
use std::ops::Range;

const ELEMENTS_PER_PUSH_MAX: usize = 1024;

/// A pattern can name any key.
pub fn has_patterns(args: Args) -> bool {
    args.rest(2).any(|arg| arg.contains(&b'*'))
}

/// The first of BY and GET that reads other keys, if any.
pub fn pattern_option(args: Args) -> Option<&'static str> {
    let options = Options::parse(args, true).ok()?;
    let reads_by = options.by.is_some_and(|pattern| pattern.contains(&b'*'));
    [("BY", reads_by), ("GET", options.gets.iter().any(|pattern| *pattern != b"#"))]
        .into_iter()
        .find(|(_, reads)| *reads)
        .map(|(name, _)| name)
}

#[derive(Default)]
struct Options<'a> {
    by: Option<&'a [u8]>,
    keeps_order: bool,
    gets: Vec<&'a [u8]>,
    limit: Option<(i64, i64)>,
    is_descending: bool,
    is_alphabetic: bool,
    /// The index of the key to store in.
    target: Option<usize>,
}

impl<'a> Options<'a> {
    fn parse(args: Args<'a>, may_store: bool) -> Outcome<Self> {
        let (mut options, mut index) = (Self::default(), 2);
        while let Some(option) = args.get(index) {
            let mut width = 2;
            match (&option.to_ascii_uppercase()[..], args.get(index + 1), args.get(index + 2)) {
                (order @ (b"ASC" | b"DESC"), ..) => (options.is_descending, width) = (order == b"DESC", 1),
                (b"ALPHA", ..) => (options.is_alphabetic, width) = (true, 1),
                (b"LIMIT", Some(skip), Some(count)) => {
                    (options.limit, width) = (Some((integer(skip)?, integer(count)?)), 3)
                }
                (b"STORE", Some(_), _) if may_store => options.target = Some(index + 1),
                (b"GET", Some(pattern), _) => options.gets.push(pattern),
                (b"BY", Some(pattern), _) => {
                    options.by = Some(pattern);
                    options.keeps_order |= !pattern.contains(&b'*');
                }
                _ => return Err(Error::SYNTAX),
            }
            index += width;
        }
        Ok(options)
    }

    fn window(&self, len: usize) -> Range<usize> {
        let (skip, count) = self.limit.unwrap_or((0, -1));
        let start = (skip.max(0) as usize).min(len);
        start..usize::try_from(count).map_or(len, |count| start.saturating_add(count).min(len))
    }
}

pub fn sort(call: &mut Call) -> Outcome {
    run(call, Options::parse(call.args, true)?)
}

pub fn sort_ro(call: &mut Call) -> Outcome {
    run(call, Options::parse(call.args, false)?)
}

fn run(call: &mut Call, mut options: Options) -> Outcome {
    let found = call.keys.find_to_read(call.key(1));
    let entry = call.keys.entry(found);
    let kind = entry.map_or(Kind::List, Entry::kind);
    // A set has no order to keep, and what is stored, or a script sees, must be the same on every server.
    let is_scripted = matches!(call.attachment, Some(Attachment::Script));
    if kind == Kind::Set && options.keeps_order && (options.target.is_some() || is_scripted) {
        (options.keeps_order, options.is_alphabetic, options.by) = (false, true, None);
    }
    let mut elements = elements_of(entry, kind, &options)?;
    if !options.keeps_order {
        elements = sorted(&mut call.keys, elements, &options)?;
    }
    let gets = if options.gets.is_empty() { &[&b"#"[..]] } else { &options.gets[..] };
    let mut results = Vec::new();
    for element in &elements {
        results.extend(gets.iter().map(|pattern| look_up(&mut call.keys, pattern, element)));
    }
    let Some(target) = options.target else {
        call.reply.array(results.len());
        results.into_iter().for_each(|result| call.reply.bulk_or_null(result));
        return Ok(());
    };
    let results: Vec<_> = results.into_iter().map(|result| result.unwrap_or_else(|| b""[..].into())).collect();
    store(call, target, &results);
    Ok(())
}

/// All of them, or only those in the window if they are not to be sorted.
fn elements_of(entry: Option<&Entry>, kind: Kind, options: &Options) -> Outcome<Vec<Blob>> {
    let window = |len| if options.keeps_order { options.window(len) } else { 0..len };
    let ranks = |len| match (window(len), options.keeps_order && options.is_descending) {
        (window, true) => (len - window.end..len - window.start, End::Back),
        (window, false) => (window, End::Front),
    };
    Ok(match kind {
        Kind::List => {
            let (ranks, from) = ranks(List::of(entry).len());
            List::of(entry).range(ranks, from).map(Blob::from).collect()
        }
        Kind::SortedSet => {
            let (ranks, from) = ranks(SortedSet::of(entry).len());
            SortedSet::of(entry).range(ranks, from).map(|(_, member)| member.into()).collect()
        }
        Kind::Set => {
            let window = window(Set::of(entry).len());
            Set::of(entry).iter().skip(window.start).take(window.len()).map(Blob::from).collect()
        }
        _ => return Err(Error::WRONG_TYPE),
    })
}

fn sorted(view: &mut View, elements: Vec<Blob>, options: &Options) -> Outcome<Vec<Blob>> {
    let weigh = |element: Blob| {
        let weight = options.by.map_or_else(|| Some(element.clone()), |pattern| look_up(view, pattern, &element));
        if options.is_alphabetic {
            return Some(((0.0, weight), element));
        }
        let number = weight.map_or(Some(0.0), |weight| parse_double_loosely(&weight))?;
        Some(((number, Some(element.clone())), element))
    };
    let weighed: Option<Vec<_>> = elements.into_iter().map(weigh).collect();
    let mut weighed = weighed.ok_or(Error::fixed("ERR One or more scores can't be converted into double"))?;
    weighed.sort_by(|(one, _), (other, _)| {
        let order = one.partial_cmp(other).expect("no weight is NaN");
        if options.is_descending { order.reverse() } else { order }
    });
    Ok(weighed.drain(options.window(weighed.len())).map(|(_, element)| element).collect())
}

/// The string, or the hash field after `->`, that the pattern names with `element` for its star.
fn look_up(view: &mut View, pattern: &[u8], element: &Blob) -> Option<Blob> {
    if pattern == b"#" {
        return Some(element.clone());
    }
    let (before, after) = pattern.split_at(memchr::memchr(b'*', pattern)?);
    let arrow = memchr::memmem::find(after, b"->").filter(|arrow| arrow + 2 < after.len());
    let name = [before, element, &after[1..arrow.unwrap_or(after.len())]].concat();
    let key = view.key(&name);
    match arrow {
        Some(arrow) => Some(view.read_hash(key).ok()?.get(&after[arrow + 2..])?.value.into()),
        None => Some(view.read::<Option<Value>>(key).ok()??.bytes.into()),
    }
}

fn store(call: &mut Call, target: usize, results: &[Blob]) {
    let key = call.key(target);
    let mut entry = Entry::empty(key.name, Kind::List);
    ListEditor { entry: &mut entry, packing: &call.keys.tuning.packing }.extend(results);
    call.reply.integer(results.len());
    if !call.keys.store_result(key, entry, Events::LIST, "sortstore") {
        return;
    }
    // The order of equal weights, the locale and the clock that hides fields are each server's own.
    call.propagate_as(&[b"DEL", key.name]);
    results.chunks(ELEMENTS_PER_PUSH_MAX).for_each(|some| call.propagate_with(&[b"RPUSH", key.name], some.iter()));
}
