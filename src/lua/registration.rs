//! `redis.register_function`, and the flags that a function or a script can declare.

use super::Handle;
use super::api::{add_common, refusal};
use super::stack::{Slot, Stack, Value};

bitflags::bitflags! {
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    pub fn named(name: &[u8]) -> Option<Self> {
        Self::all().iter().find(|flag| flag.names().any(|own| name.eq_ignore_ascii_case(own.as_bytes())))
    }

    pub fn names(self) -> impl Iterator<Item = String> {
        self.iter_names().map(|(name, _)| name.to_lowercase().replace('_', "-"))
    }
}

#[derive(Clone)]
pub struct Function {
    pub name: Vec<u8>,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    pub handle: Handle,
}

/// Of a library or a function.
pub fn check_name(name: &[u8]) -> Result<(), &'static str> {
    match !name.is_empty() && name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_') {
        true => Ok(()),
        false => Err(
            "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long",
        ),
    }
}

/// Pushes the `redis` table of a library that loads.
pub(super) fn push_api(stack: &mut Stack) -> Slot {
    let table =
        stack.push_library(&[("register_function", |stack| register(stack).map_err(|text| refusal(stack, text)))]);
    add_common(stack, table);
    table
}

#[derive(Default)]
struct Details {
    name: Vec<u8>,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

fn register(stack: &mut Stack) -> Result<usize, &'static str> {
    if stack.with_run(|run, _| run.registered.is_none()) {
        return Err("redis.register_function can only be called on FUNCTION LOAD command");
    }
    let Details { name, description, flags } = match (stack.arg_count(), stack.arg(1)) {
        (1, Value::Table) => read_named(stack)?,
        (1, _) => {
            return Err("calling redis.register_function with a single argument is only applicable to Lua table \
                        (representing named arguments).");
        }
        (2, _) => {
            let name = stack.text_arg(1).or(Err("first argument to redis.register_function must be a string"))?;
            if stack.arg(2) != Value::Function {
                return Err("second argument to redis.register_function must be a function");
            }
            stack.push_copy(2);
            Details { name: name.into(), ..Details::default() }
        }
        _ => return Err("wrong number of arguments to redis.register_function"),
    };
    check_name(&name)?;
    stack.with_run(|run, stack| {
        let registered = run.registered.get_or_insert_default();
        if registered.iter().any(|other| other.name.eq_ignore_ascii_case(&name)) {
            return Err("Function already exists in the library");
        }
        registered.push(Function { name, description, flags, handle: run.memory.keep(stack) });
        Ok(0)
    })
}

/// Also pushes the callback.
fn read_named(stack: &mut Stack) -> Result<Details, &'static str> {
    let (mut details, mut name, mut callback_key) = (Details::default(), None, None);
    stack.for_each(1, |stack, key, value| {
        let Value::String(key) = stack.get(key) else {
            return Err("named argument key given to redis.register_function is not a string");
        };
        match (&key.to_ascii_lowercase()[..], stack.get(value)) {
            (b"function_name", Value::String(text)) => name = Some(text.to_vec()),
            (b"function_name", _) => {
                return Err("function_name argument given to redis.register_function must be a string");
            }
            (b"description", Value::String(text)) => details.description = Some(text.into()),
            (b"description", _) => {
                return Err("description argument given to redis.register_function must be a string");
            }
            (b"callback", Value::Function) => callback_key = Some(key.to_vec()),
            (b"callback", _) => return Err("callback argument given to redis.register_function must be a function"),
            (b"flags", Value::Table) => details.flags = read_flags(stack, value).ok_or("unknown flag given")?,
            (b"flags", _) => {
                return Err("flags argument to redis.register_function must be a table representing function flags");
            }
            _ => return Err("unknown argument given to redis.register_function"),
        }
        Ok(())
    })?;
    details.name = name.ok_or("redis.register_function must get a function name argument")?;
    stack.push_field(1, callback_key.ok_or("redis.register_function must get a callback argument")?);
    Ok(details)
}

fn read_flags(stack: &mut Stack, table: Slot) -> Option<ScriptFlags> {
    let mut flags = ScriptFlags::empty();
    for index in 1.. {
        match stack.push_item(table, index) {
            Value::Nil => break,
            Value::String(name) => flags |= ScriptFlags::named(name)?,
            _ => return None,
        }
        stack.pop(1);
    }
    Some(flags)
}
