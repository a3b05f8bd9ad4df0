//! EVAL and SCRIPT, and what running a function shares with them.

mod cache;
mod console;
mod host;
mod legacy;
mod local;
mod running;

pub use cache::Demands;
pub use console::Console;
pub use host::{Launch, launch};
pub use local::{selected_db, write_protocol_sample, write_time};
pub use running::Stall;

use super::functions::Loaded;
use super::{Call, Command, Error, Outcome, integer};
use crate::keyspace::{ScriptName, ShardId};
use crate::lua::{self, Dialect, Handle, Interpreter};
use crate::resp::Args;
use cache::{Cache, Script};
use running::Running;
use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicUsize};

/// It keeps the libraries, and runs what needs every shard.
pub const HOME: ShardId = ShardId(0);

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

/// What all cores share.
#[derive(Default)]
pub struct Scripts {
    pub cache: Cache,
    pub running: Running,
    /// For FUNCTION STATS while their shard is busy.
    pub library_count: AtomicUsize,
    pub function_count: AtomicUsize,
    /// By DEBUG SET-DISABLE-DENY-SCRIPTS.
    pub allows_debug: AtomicBool,
}

/// A shard's interpreters, each made when it is first needed.
#[derive(Default)]
pub struct Interpreters {
    scripts: Option<Box<Compiled>>,
    pub(super) functions: Option<Box<Loaded>>,
}

struct Compiled {
    interpreter: Interpreter,
    by_name: HashMap<ScriptName, (Handle, Demands)>,
}

impl Interpreters {
    /// Of the one for scripts, and of the one for functions.
    pub fn memory_bytes(&self) -> [usize; 2] {
        let for_scripts = self.scripts.as_ref().map(|compiled| &compiled.interpreter);
        let for_functions = self.functions.as_ref().map(|loaded| &loaded.interpreter);
        [for_scripts, for_functions].map(|interpreter| interpreter.map_or(0, Interpreter::memory_bytes))
    }

    /// Zero until a library has been loaded or used.
    pub fn function_count(&self) -> usize {
        self.functions.as_ref().map_or(0, |loaded| loaded.function_count())
    }

    /// The libraries have been replaced.
    pub fn forget_functions(&mut self) {
        self.functions = None;
    }
}

impl Scripts {
    /// Whether the request's script touches only the shards of the keys that it declares.
    pub fn is_confined(&self, command: &Command, args: Args) -> bool {
        let keys = || command.key_positions(args).map(|index| args.at(index));
        name_in(command, args).and_then(|name| self.cache.look(&name, |script| script.is_confined_to(keys())))
            == Some(true)
    }

    /// Of the request's script, as far as they are known before it runs.
    pub fn demands(&self, command: &Command, args: Args) -> Option<Demands> {
        match command.name {
            "eval" | "eval_ro" => Demands::read(&args[1]).ok().map(|(demands, _)| demands),
            _ => self.cache.look(&name_in(command, args)?, |script| script.demands),
        }
    }
}

fn name_in(command: &Command, args: Args) -> Option<ScriptName> {
    match command.name {
        "eval" | "eval_ro" => Some(lua::digest(&args[1])),
        "evalsha" | "evalsha_ro" => parse_name(&args[1]),
        _ => None,
    }
}

fn parse_name(text: &[u8]) -> Option<ScriptName> {
    ScriptName::try_from(text).ok().map(|name| name.map(|digit| digit.to_ascii_lowercase()))
}

pub fn eval(call: &mut Call) -> Outcome {
    let body = call.args.at(1);
    run(call, lua::digest(body), Some(body))
}

pub fn evalsha(call: &mut Call) -> Outcome {
    run(call, parse_name(&call.args[1]).ok_or(NO_SCRIPT)?, None)
}

fn run(call: &mut Call, name: ScriptName, body: Option<&[u8]>) -> Outcome {
    let key_count = checked_key_count(call.args, integer(&call.args[2])?)?;
    with_compiled(call, |call, compiled| {
        let (handle, demands) = compiled.find(call, name, body)?;
        launch(
            call,
            &mut compiled.interpreter,
            &Launch { dialect: Dialect::Script, handle, name: &name, demands, key_count },
        )
    })
}

pub(super) fn checked_key_count(args: Args, count: i64) -> Outcome<usize> {
    match usize::try_from(count) {
        Ok(count) if count <= args.len() - 3 => Ok(count),
        Ok(_) => Err(Error::fixed("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::fixed("ERR Number of keys can't be negative")),
    }
}

/// The interpreter is out of the store meanwhile, since the script's commands work on the store.
fn with_compiled<T>(call: &mut Call, work: impl FnOnce(&mut Call, &mut Compiled) -> T) -> T {
    let fresh = || Box::new(Compiled { interpreter: Interpreter::new(Dialect::Script), by_name: HashMap::new() });
    let mut compiled = call.keys.store(call.address.shard).interpreters.scripts.take().unwrap_or_else(fresh);
    let result = work(call, &mut compiled);
    call.keys.store(call.address.shard).interpreters.scripts = Some(compiled);
    result
}

impl Compiled {
    fn find(&mut self, call: &mut Call, name: ScriptName, body: Option<&[u8]>) -> Outcome<(Handle, Demands)> {
        if let Some(body) = body.filter(|_| call.keys.is_replayed()) {
            call.keys.store(HOME).keyspace.scripts.entry(name).or_insert_with(|| body.into());
        }
        if let Some(found) = self.by_name.get(&name) {
            return Ok(*found);
        }
        let cache = &call.around.scripts().cache;
        let inherited = || call.keys.stores.get(call.address.shard).keyspace.scripts.get(&name).cloned();
        let body = body.map(Into::into).or_else(|| cache.look(&name, |script| script.body.clone())).or_else(inherited);
        let body = body.ok_or(NO_SCRIPT)?;
        let (demands, code) = Demands::read(&body)?;
        let handle = self.interpreter.compile_script(code).map_err(Error::new)?;
        if cache.look(&name, |_| ()).is_none() {
            cache.insert(name, Script::examine(body, demands, &mut self.interpreter, handle));
        }
        self.by_name.insert(name, (handle, demands));
        Ok((handle, demands))
    }
}

pub fn load(call: &mut Call) -> Outcome {
    let (body, name) = (call.args.at(2), lua::digest(&call.args[2]));
    with_compiled(call, |call, compiled| compiled.find(call, name, Some(body)))?;
    call.reply.bulk(name);
    Ok(())
}

pub fn exists(call: &mut Call) -> Outcome {
    call.reply.array(call.args.len() - 2);
    for name in call.args.rest(2).map(parse_name) {
        let is_known = |name| {
            call.around.scripts().cache.look(&name, |_| ()).is_some()
                || call.keys.stores.get(HOME).keyspace.scripts.contains_key(&name)
        };
        call.reply.integer(u8::from(name.is_some_and(is_known)));
    }
    Ok(())
}

pub fn flush(call: &mut Call) -> Outcome {
    if call.args.len() > 2 + usize::from(call.args.is(2, "SYNC") || call.args.is(2, "ASYNC")) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    call.around.scripts().cache.clear();
    lua::reset_settings();
    for shard in call.keys.router.shards() {
        crate::runtime::memory::discard(call.keys.store(shard).interpreters.scripts.take());
    }
    // A primary goes on counting on those that it sent.
    if call.keys.is_replayed() || !call.around.is_replica() {
        call.keys.store(HOME).keyspace.scripts.clear();
    }
    call.reply.ok();
    Ok(())
}
