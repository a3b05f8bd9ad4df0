//! FUNCTION, as far as keeping a primary's libraries takes. Nothing here runs them.

use super::{Call, Error, Outcome, matches_glob};
use crate::keyspace::{Blob, Libraries, library_name};
use crate::rdb::{self, PayloadError};

pub fn load(call: &mut Call) -> Outcome {
    let source = call.args.at(call.args.len() - 1).into();
    add_libraries(call, vec![source], false)
}

pub fn restore(call: &mut Call) -> Outcome {
    let sources = rdb::restore_libraries(&call.args[2]).map_err(|error| match error {
        PayloadError::Footer => Error::BAD_FOOTER,
        PayloadError::Body => Error::fixed("ERR given type is not a function"),
    })?;
    add_libraries(call, sources, call.args.is(3, "FLUSH"))
}

/// Only a primary's word is taken: one library that does not compile keeps a stock replica from loading.
fn add_libraries(call: &mut Call, sources: Vec<Blob>, replaces_all: bool) -> Outcome {
    if !call.keys.is_replayed() {
        return Err(Error::fixed("ERR this server cannot compile functions: it only keeps those of its primary"));
    }
    let named = sources.into_iter().map(|source| Some((library_name(&source)?, source)));
    let mut added = named.collect::<Option<Libraries>>().ok_or(Error::fixed("ERR Missing library metadata"))?;
    if replaces_all {
        libraries(call).clear();
    }
    libraries(call).append(&mut added);
    done(call, true)
}

pub fn delete(call: &mut Call) -> Outcome {
    let name = call.args.at(2);
    libraries(call).remove(name).ok_or(Error::fixed("ERR Library not found"))?;
    done(call, true)
}

pub fn flush(call: &mut Call) -> Outcome {
    if call.args.len() > 2 + usize::from(call.args.is(2, "SYNC") || call.args.is(2, "ASYNC")) {
        return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    // Redis 6.2 does not know the command, and has no libraries.
    let had_any = !std::mem::take(libraries(call)).is_empty();
    done(call, had_any)
}

pub fn dump(call: &mut Call) -> Outcome {
    let payload = rdb::dump_libraries(libraries(call));
    call.reply.bulk(payload);
    Ok(())
}

pub fn list(call: &mut Call) -> Outcome {
    let (mut wants_source, mut pattern, mut options) = (false, &b"*"[..], call.args.rest(2));
    while let Some(option) = options.next() {
        match &option.to_ascii_uppercase()[..] {
            b"WITHCODE" => wants_source = true,
            b"LIBRARYNAME" => {
                pattern = options.next().ok_or(Error::fixed("ERR library name argument was not given"))?
            }
            _ => return Err(Error::quoting("ERR Unknown argument ", option, "")),
        }
    }
    let listed: Vec<_> = libraries(call).clone().into_iter().filter(|(name, _)| matches_glob(pattern, name)).collect();
    call.reply.array(listed.len());
    for (name, source) in listed {
        call.reply.map(3 + usize::from(wants_source));
        [&b"library_name"[..], &name, b"engine", b"LUA", b"functions"].iter().for_each(|word| call.reply.bulk(word));
        call.reply.array(0);
        if wants_source {
            [&b"library_code"[..], &source].iter().for_each(|word| call.reply.bulk(word));
        }
    }
    Ok(())
}

fn libraries<'c>(call: &'c mut Call) -> &'c mut Libraries {
    &mut call.keys.store(call.address.shard).keyspace.libraries
}

fn done(call: &mut Call, has_changed: bool) -> Outcome {
    call.propagate_if(has_changed);
    call.reply.ok();
    Ok(())
}
