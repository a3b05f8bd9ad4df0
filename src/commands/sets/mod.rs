//! Commands on one set, and SMOVE.

pub mod algebra;

use super::arguments::{self, signed_count};
use super::picking::Pool;
use super::scan::{ScanOptions, parse_cursor, reply_with_page};
use super::{Call, Error, Outcome};
use crate::config::Events;
use crate::keyspace::values::{Kind, Set};
use crate::keyspace::{Blob, END, Element};

const MEMBERS_PER_SREM_MAX: usize = 1024;

pub fn sadd(call: &mut Call) -> Outcome {
    let found = call.keys.find_as(call.key(1), Kind::Set)?;
    let added = call.keys.edit_set(found, "sadd", |set| call.args.rest(2).filter(|member| set.insert(member)).count());
    call.propagate_if(added > 0);
    call.reply.integer(added);
    Ok(())
}

pub fn srem(call: &mut Call) -> Outcome {
    let found = call.keys.find_as(call.key(1), Kind::Set)?;
    let removed =
        call.keys.edit_set(found, "srem", |set| call.args.rest(2).filter(|member| set.remove(member)).count());
    call.propagate_if(removed > 0);
    call.reply.integer(removed);
    Ok(())
}

pub fn smove(call: &mut Call) -> Outcome {
    let (from, to, member) = (call.key(1), call.key(2), call.args.at(3));
    let target = call.keys.find_as(to, Kind::Set).map(drop);
    let source = call.keys.find_as(from, Kind::Set)?;
    let is_member = source.exists() && target.map(|()| call.keys.get::<Set>(source).contains(member))?;
    if is_member && from.name != to.name {
        call.keys.edit_set(source, "srem", |set| set.remove(member));
        let target = call.keys.find_quietly(to);
        call.keys.edit_set(target, "sadd", |set| set.insert(member));
        call.propagate();
    }
    call.reply.integer(u8::from(is_member));
    Ok(())
}

pub fn scard(call: &mut Call) -> Outcome {
    let set: Set = call.keys.read(call.key(1))?;
    call.reply.integer(set.len());
    Ok(())
}

pub fn sismember(call: &mut Call) -> Outcome {
    let set: Set = call.keys.read(call.key(1))?;
    call.reply.integer(u8::from(set.contains(&call.args[2])));
    Ok(())
}

pub fn smismember(call: &mut Call) -> Outcome {
    let set: Set = call.keys.read(call.key(1))?;
    call.reply.array(call.args.len() - 2);
    call.args.rest(2).for_each(|member| call.reply.integer(u8::from(set.contains(member))));
    Ok(())
}

pub fn smembers(call: &mut Call) -> Outcome {
    let set: Set = call.keys.read(call.key(1))?;
    call.reply.set(set.len());
    set.iter().for_each(|member| call.reply.bulk(member));
    Ok(())
}

pub fn sscan(call: &mut Call) -> Outcome {
    let cursor = parse_cursor(&call.args[2])?;
    let set: Set = call.keys.read(call.key(1))?;
    let (options, mut page) = (ScanOptions::of_collection(call.args, set.len())?, Vec::new());
    let cursor = set.scan(cursor, options.count, |member| page.extend(options.matches(&member).then_some(member)));
    reply_with_page(&mut call.reply, cursor, END, &page);
    Ok(())
}

pub fn srandmember(call: &mut Call) -> Outcome {
    let count = optional_count(call)?.map(signed_count).transpose()?;
    let set: Set = call.keys.read(call.key(1))?;
    match count {
        Some(count) => call.reply.bulks(pool(set).pick(count, |member| member.len())?),
        None => call.reply.bulk_or_null(pool(set).one()),
    }
    Ok(())
}

pub fn spop(call: &mut Call) -> Outcome {
    let count = optional_count(call)?.map(arguments::count).transpose()?;
    let found = call.keys.find_as(call.key(1), Kind::Set)?;
    let set: Set = call.keys.get(found);
    let picked = count.map_or_else(|| Vec::from_iter(pool(set).one()), |count| pool(set).distinct(count));
    match count {
        Some(_) => call.reply.set(picked.len()),
        None if picked.is_empty() => call.reply.null(),
        None => {}
    }
    picked.iter().for_each(|member| call.reply.bulk(member));
    if count.is_some() && found.exists() && picked.len() == set.len() {
        call.keys.notify(found.key, Events::SET, "spop");
        call.keys.delete_as_del(found);
        return Ok(());
    }
    let picked: Vec<_> = picked.into_iter().map(Blob::from).collect();
    call.keys.edit_set(found, "spop", |set| picked.iter().filter(|member| set.remove(member)).count());
    picked.chunks(MEMBERS_PER_SREM_MAX).for_each(|some| call.propagate_with(&[b"SREM", found.key.name], some.iter()));
    Ok(())
}

fn optional_count<'a>(call: &Call<'a>) -> Outcome<Option<&'a [u8]>> {
    if call.args.len() > 3 { Err(Error::SYNTAX) } else { Ok(call.args.get(2)) }
}

fn pool<'a>(set: Set<'a>) -> Pool<impl Fn(usize) -> Element<'a>, impl Iterator<Item = Element<'a>>> {
    Pool { len: set.len(), nth: move |rank| set.nth(rank), all: set.iter() }
}
