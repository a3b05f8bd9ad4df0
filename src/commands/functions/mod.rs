//! FUNCTION and FCALL.
//!
//! A function runs with every shard at hand. Its library may be replaced between its routing and its
//! turn, and may keep state that all its callers must see.

mod loaded;

pub use loaded::Loaded;

use super::scripts::{Demands, HOME, Launch, Scripts, checked_key_count, launch};
use super::{Call, Error, Outcome, matches_glob};
use crate::keyspace::{Blob, Libraries, library_name};
use crate::lua::{Dialect, Function};
use crate::rdb::{self, PayloadError};
use crate::resp::{Reply, parse_integer};
use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;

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

/// All of them, or none.
fn add_libraries(call: &mut Call, sources: Vec<Blob>, policy: Policy) -> Outcome {
    with_loaded(call, |call, loaded| {
        let mut added = Vec::new();
        let compiled = sources.into_iter().try_for_each(|source| {
            let (name, functions) = compile(call, loaded, &source, policy)?;
            added.push((name, source, functions));
            Ok(())
        });
        if let Err(error) = compiled.and_then(|()| check_names(loaded, &added, policy)) {
            added.iter().for_each(|(.., functions)| loaded.interpreter.release(functions));
            return Err(error);
        }
        if policy == Policy::Flush {
            std::mem::take(libraries(call)).keys().for_each(|name| loaded.remove(name));
        }
        added.iter().for_each(|(name, ..)| loaded.remove(name));
        for (name, source, functions) in added {
            libraries(call).insert(name.clone(), source);
            loaded.add(name, functions);
        }
        call.propagate();
        Ok(())
    })
}

fn compile(call: &Call, loaded: &mut Loaded, source: &[u8], policy: Policy) -> Outcome<(Blob, Vec<Function>)> {
    if call.keys.is_replayed() {
        let name = library_name(source).ok_or(Error::fixed("ERR Missing library metadata"))?;
        return Ok((name.clone(), loaded.compile_inherited(&name, source)));
    }
    let (name, _) = loaded::read_header(source)?;
    if policy == Policy::Append && loaded.libraries.contains_key(&name) {
        let quote = if call.command.name == "function|load" { "'" } else { "" };
        return Err(Error::quoting(&format!("ERR Library {quote}"), &name, &format!("{quote} already exists")));
    }
    Ok((name, loaded.compile(source)?))
}

/// No two libraries that would be left may have a function of one name.
fn check_names(loaded: &Loaded, added: &[(Blob, Blob, Vec<Function>)], policy: Policy) -> Outcome {
    let is_kept = |library: &Blob| policy != Policy::Flush && added.iter().all(|(name, ..)| name != library);
    let mut taken = HashSet::new();
    let clash = added.iter().flat_map(|(.., functions)| functions).find(|Function { name, .. }| {
        !taken.insert(name.to_ascii_lowercase()) || loaded.find(name).is_some_and(|(library, _)| is_kept(library))
    });
    clash.map_or(Ok(()), |function| Err(Error::quoting("ERR Function ", &function.name, " already exists")))
}

pub fn fcall(call: &mut Call) -> Outcome {
    with_loaded(call, |call, loaded| {
        let (_, function) = loaded.find(&call.args[1]).ok_or(Error::fixed("ERR Function not found"))?;
        let (handle, demands) = (function.handle, Demands(Some(function.flags)));
        let count = parse_integer(&call.args[2]).ok_or(Error::fixed("ERR Bad number of keys provided"))?;
        let (name, key_count) = (call.args.at(1), checked_key_count(call.args, count)?);
        launch(call, &mut loaded.interpreter, &Launch { dialect: Dialect::Function, handle, name, demands, key_count })
    })
}

pub fn delete(call: &mut Call) -> Outcome {
    let name = call.args.at(2);
    with_loaded(call, |call, loaded| libraries(call).remove(name).map(|_| loaded.remove(name)))
        .ok_or(Error::fixed("ERR Library not found"))?;
    done(call, true)
}

pub fn flush(call: &mut Call) -> Outcome {
    if call.args.len() > 3 {
        return Err(Error::subcommand_syntax(call.args));
    }
    if call.args.len() > 2 + usize::from(call.args.is(2, "SYNC") || call.args.is(2, "ASYNC")) {
        return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    // Redis 6.2 does not know the command, and has no libraries.
    let had_any = !std::mem::take(libraries(call)).is_empty();
    call.keys.store(HOME).interpreters.forget_functions();
    done(call, had_any)
}

pub fn dump(call: &mut Call) -> Outcome {
    let payload = rdb::dump_libraries(libraries(call));
    call.reply.bulk(payload);
    Ok(())
}

pub fn list(call: &mut Call) -> Outcome {
    let (mut wants_source, mut pattern, mut options) = (false, None, call.args.rest(2));
    while let Some(option) = options.next() {
        match &option.to_ascii_uppercase()[..] {
            b"WITHCODE" if !wants_source => wants_source = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                pattern = Some(options.next().ok_or(Error::fixed("ERR library name argument was not given"))?);
            }
            _ => return Err(Error::quoting("ERR Unknown argument ", option, "")),
        }
    }
    with_loaded(call, |call, loaded| {
        let (sources, reply) = (&call.keys.stores.get(HOME).keyspace.libraries, &mut call.reply);
        let listed: Vec<_> = sources.iter().filter(|(name, _)| matches_glob(pattern.unwrap_or(b"*"), name)).collect();
        reply.array(listed.len());
        for (name, source) in listed {
            reply.map(3 + usize::from(wants_source));
            reply.named("library_name").bulk(name);
            reply.named("engine").bulk("LUA");
            reply.named("functions").array(loaded.libraries[name].len());
            loaded.libraries[name].iter().for_each(|function| describe(function, reply));
            if wants_source {
                reply.named("library_code").bulk(source);
            }
        }
    });
    Ok(())
}

fn describe(function: &Function, reply: &mut Reply) {
    reply.map(3);
    reply.named("name").bulk(&function.name);
    reply.named("description").bulk_or_null(function.description.as_ref());
    reply.named("flags").set(function.flags.names().count());
    function.flags.names().for_each(|flag| reply.status(flag));
}

pub fn stats(call: &mut Call) -> Outcome {
    with_loaded(call, |_, _| ());
    write_stats(call.around.scripts(), &mut call.reply);
    Ok(())
}

pub fn write_stats(scripts: &Scripts, reply: &mut Reply) {
    reply.map(2);
    scripts.running.describe_function(reply.named("running_script"));
    reply.named("engines").map(1);
    reply.named("LUA").map(2);
    reply.named("libraries_count").integer(scripts.library_count.load(Relaxed));
    reply.named("functions_count").integer(scripts.function_count.load(Relaxed));
}

/// The interpreter is out of the store meanwhile, since a function's commands work on the store.
fn with_loaded<T>(call: &mut Call, work: impl FnOnce(&mut Call, &mut Loaded) -> T) -> T {
    let (scripts, store) = (call.around.scripts(), call.keys.store(HOME));
    let mut loaded =
        store.interpreters.functions.take().unwrap_or_else(|| Box::new(Loaded::of(&store.keyspace.libraries)));
    let publish = |loaded: &Loaded| {
        scripts.library_count.store(loaded.libraries.len(), Relaxed);
        scripts.function_count.store(loaded.function_count(), Relaxed);
    };
    publish(&loaded);
    let result = work(call, &mut loaded);
    publish(&loaded);
    call.keys.store(HOME).interpreters.functions = Some(loaded);
    result
}

fn libraries<'c>(call: &'c mut Call) -> &'c mut Libraries {
    &mut call.keys.store(HOME).keyspace.libraries
}

fn done(call: &mut Call, has_changed: bool) -> Outcome {
    call.propagate_if(has_changed);
    call.reply.ok();
    Ok(())
}
