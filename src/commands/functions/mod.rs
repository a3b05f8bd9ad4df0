//! FUNCTION, as far as keeping libraries takes. Nothing here calls their functions.

mod compile;

use super::{Call, Error, Outcome, matches_glob};
use crate::keyspace::{Blob, Libraries, library_name};
use crate::rdb::{self, PayloadError};
use compile::{functions_in, is_valid_name};
use std::collections::HashSet;

/// What becomes of the libraries that are there.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Policy {
    Append,
    Replace,
    Flush,
}

pub fn load(call: &mut Call) -> Outcome {
    let (source, mut options) = (call.args.at(call.args.len() - 1), call.args.rest(2).take(call.args.len() - 3));
    if let Some(unknown) = options.find(|option| !option.eq_ignore_ascii_case(b"REPLACE")) {
        return Err(Error::quoting("ERR Unknown option given: ", unknown, ""));
    }
    add_libraries(call, vec![source.into()], if call.args.len() > 3 { Policy::Replace } else { Policy::Append })?;
    call.reply.bulk_or_null(library_name(source));
    Ok(())
}

pub fn restore(call: &mut Call) -> Outcome {
    const BAD_POLICY: Error =
        Error::fixed("ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.");
    let policies = [("APPEND", Policy::Append), ("REPLACE", Policy::Replace), ("FLUSH", Policy::Flush)];
    let policy = match call.args.len() {
        3 => Policy::Append,
        4 => call.args.choice(3, &policies).ok_or(BAD_POLICY)?,
        _ => return Err(Error::subcommand_syntax(call.args)),
    };
    let sources = rdb::restore_libraries(&call.args[2]).map_err(|error| match error {
        PayloadError::Footer => Error::BAD_FOOTER,
        PayloadError::Body => Error::fixed("ERR given type is not a function"),
    })?;
    add_libraries(call, sources, policy).map(|()| call.reply.ok())
}

fn add_libraries(call: &mut Call, sources: Vec<Blob>, policy: Policy) -> Outcome {
    // A primary's may use what only its own version has.
    let is_checked = !call.keys.is_replayed();
    let mut all = if policy == Policy::Flush { Libraries::new() } else { libraries(call).clone() };
    for source in sources {
        let name = library_name(&source).ok_or(Error::fixed("ERR Missing library metadata"))?;
        if all.remove(&name).is_some() && policy != Policy::Replace && is_checked {
            return Err(Error::quoting("ERR Library '", &name, "' already exists"));
        }
        if is_checked {
            check_library(&name, &source, &all)?;
        }
        all.insert(name, source);
    }
    *libraries(call) = all;
    call.propagate();
    Ok(())
}

fn check_library(name: &[u8], source: &[u8], others: &Libraries) -> Outcome {
    if !is_valid_name(name) {
        return Err(Error::fixed(
            "ERR Library names can only contain letters, numbers, or underscores(_) and must be at least one character long",
        ));
    }
    let others = others.values().flat_map(|source| functions_in(source).unwrap_or_default());
    let taken: HashSet<_> = others.map(|function| function.name.to_lowercase()).collect();
    let clash = functions_in(source)?.into_iter().find(|function| taken.contains(&function.name.to_lowercase()));
    clash.map_or(Ok(()), |function| Err(Error::new(format!("ERR Function {} already exists", function.name))))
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
        let functions = functions_in(&source).unwrap_or_default();
        call.reply.array(functions.len());
        for function in functions {
            call.reply.map(3);
            call.reply.named("name").bulk(function.name);
            call.reply.named("description").bulk_or_null(function.description);
            call.reply.named("flags").set(function.flags.len());
            function.flags.iter().for_each(|flag| call.reply.status(flag));
        }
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
