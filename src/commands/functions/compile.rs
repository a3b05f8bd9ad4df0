//! Runs a library's top level, to find its functions. One that does not load would keep every stock
//! replica from loading its snapshot.

use crate::commands::{Error, Outcome};
use mlua::chunk::ChunkMode;
use mlua::{HookTriggers, Lua, LuaOptions, StdLib, Value};
use std::cell::RefCell;

const INSTRUCTIONS_MAX: u32 = 5_000_000;
const MEMORY_BYTES_MAX: usize = 64 << 20;
const FLAGS: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

pub struct Function {
    pub name: String,
    pub description: Option<Vec<u8>>,
    pub flags: Vec<String>,
}

pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_')
}

pub fn functions_in(source: &[u8]) -> Outcome<Vec<Function>> {
    let (header, code) = source.split_at(memchr::memchr(b'\n', source).unwrap_or(source.len()));
    let words = crate::resp::split_words(header).unwrap_or_default();
    match &words[..] {
        [engine, ..] if !engine.eq_ignore_ascii_case(b"#!lua") => {
            return Err(Error::quoting("ERR Engine '", engine.get(2..).unwrap_or_default(), "' not found"));
        }
        [_, _] => {}
        _ => return Err(Error::fixed("ERR Invalid library metadata")),
    }
    let functions = register(code).map_err(|error| {
        let stage = if matches!(error, mlua::Error::SyntaxError { .. }) {
            "compiling function"
        } else {
            "registering functions"
        };
        Error::new(format!("ERR Error {stage}: {}", error.to_string().lines().next().unwrap_or_default()))
    })?;
    if functions.is_empty() { Err(Error::fixed("ERR No functions registered")) } else { Ok(functions) }
}

/// The code sees no global but `redis`, as in Redis while a library loads.
fn register(code: &[u8]) -> mlua::Result<Vec<Function>> {
    let (lua, functions) = (Lua::new_with(StdLib::NONE, LuaOptions::default())?, RefCell::new(Vec::<Function>::new()));
    lua.set_memory_limit(MEMORY_BYTES_MAX)?;
    let limit = HookTriggers::new().every_nth_instruction(INSTRUCTIONS_MAX);
    lua.set_hook(limit, |_, _| Err(mlua::Error::runtime("FUNCTION LOAD timeout")))?;
    lua.scope(|scope| {
        let redis =
            lua.create_table_from(["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"].into_iter().zip(0..))?;
        redis.set("REDIS_VERSION", crate::REDIS_VERSION)?;
        redis.set("log", lua.create_function(|_, _: mlua::MultiValue| Ok(()))?)?;
        let add = |_: &Lua, arguments| {
            let function = read_function(arguments)?;
            if functions.borrow().iter().any(|other| other.name.eq_ignore_ascii_case(&function.name)) {
                return Err(mlua::Error::runtime("Function already exists in the library"));
            }
            functions.borrow_mut().push(function);
            Ok(())
        };
        redis.set("register_function", scope.create_function(add)?)?;
        let refuse = lua.create_function(|_, (_, name): (Value, String)| {
            Err::<(), _>(mlua::Error::runtime(format!(
                "a library may not use the global variable '{name}' as it loads"
            )))
        })?;
        let globals = lua.create_table_from([("redis", redis)])?;
        globals.set_metatable(Some(lua.create_table_from([("__index", &refuse), ("__newindex", &refuse)])?))?;
        lua.load(code).set_name("@user_function").set_mode(ChunkMode::Text).set_environment(globals).exec()
    })?;
    Ok(functions.into_inner())
}

fn read_function((first, callback): (Value, Option<mlua::Function>)) -> mlua::Result<Function> {
    let function = match (first, callback) {
        (Value::String(name), Some(_)) => {
            Function { name: name.to_string_lossy(), description: None, flags: Vec::new() }
        }
        (Value::Table(named), None) => {
            let is_known = |key: &String| ["function_name", "callback", "description", "flags"].contains(&&key[..]);
            if !named.pairs::<String, Value>().all(|pair| pair.is_ok_and(|(key, _)| is_known(&key))) {
                return Err(mlua::Error::runtime("unknown argument given to redis.register_function"));
            }
            named.get::<mlua::Function>("callback")?;
            Function {
                name: named.get("function_name")?,
                description: named.get::<Option<mlua::BString>>("description")?.map(Vec::from),
                flags: named.get::<Option<_>>("flags")?.unwrap_or_default(),
            }
        }
        _ => return Err(mlua::Error::runtime("wrong arguments to redis.register_function")),
    };
    match (is_valid_name(function.name.as_bytes()), function.flags.iter().all(|flag| FLAGS.contains(&&flag[..]))) {
        (true, true) => Ok(function),
        (false, _) => Err(mlua::Error::runtime("a function's name is letters, digits and underscores")),
        (_, false) => Err(mlua::Error::runtime("unknown flag given")),
    }
}
