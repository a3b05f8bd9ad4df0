//! The globals that scripts see, none of which they can change.
//!
//! Stock Lua has no read-only tables. So a script only ever holds an empty stand-in, whose metatable
//! reads from the real table and refuses writes; `base` keeps the raw functions off the stand-ins.

use super::stack::{Fault, Slot, Stack, Value};
use super::{Dialect, api, base, libraries, random, registration};

/// What the registry holds, by index.
#[derive(Clone, Copy)]
pub(super) enum Kept {
    /// The real table behind each stand-in.
    Originals = 1,
    Globals,
    LoadingGlobals,
    GlobalsMetatable,
    ErrorHandler,
    Next,
    /// What `getmetatable` shows of a stand-in.
    Facade,
}

pub(super) const FIRST_HANDLE: i32 = Kept::Facade as i32 + 1;

/// They reach files, the console, finalizers, or the environment of code that other clients run.
const REMOVED: [&str; 6] = ["dofile", "loadfile", "print", "newproxy", "getfenv", "setfenv"];

pub(super) fn build(stack: &mut Stack, dialect: Dialect) {
    stack.push_table(0, 16);
    keep(stack, Kept::Originals);
    stack.push_table(0, 0);
    protect(stack);
    keep(stack, Kept::Facade);
    stack.push_native(note_location);
    keep(stack, Kept::ErrorHandler);

    let globals = stack.push_globals();
    for name in REMOVED {
        stack.push_nil();
        stack.set_field(globals, name);
    }
    base::install(stack, globals);
    random::install(stack, globals);
    for (name, open) in libraries::LIBRARIES {
        open(stack);
        stack.set_field(globals, name);
    }
    api::push(stack, dialect);
    stack.set_field(globals, "redis");
    let own = libraries::LIBRARIES.map(|(name, _)| name);
    for name in ["coroutine", "math", "string", "table", "redis"].into_iter().chain(own) {
        stack.push_field(globals, name);
        protect(stack);
        stack.set_field(globals, name);
    }
    stack.push_string("");
    let of_strings = stack.push_metatable(stack.top()).expect("the string library sets one");
    push_kept(stack, Kept::Facade);
    stack.set_field(of_strings, "__metatable");
    stack.truncate(globals);

    refuse_unknown_names(stack, globals);
    stack.push_copy(globals);
    keep(stack, Kept::Globals);
    stack.push_copy(globals);
    let stand_in = protect(stack);
    stack.push_metatable(stand_in);
    keep(stack, Kept::GlobalsMetatable);
    stack.set_globals(stand_in);
    stack.set_field(globals, "_G");

    let loading = stack.push_table(0, 1);
    refuse_unknown_names(stack, loading);
    let redis = registration::push_api(stack);
    refuse_unknown_names(stack, redis);
    protect(stack);
    stack.set_field(loading, "redis");
    keep(stack, Kept::LoadingGlobals);
}

/// Switches between the globals of a library that loads and those of code that runs.
pub(super) fn set_loading(stack: &mut Stack, is_loading: bool) {
    let metatable = push_kept(stack, Kept::GlobalsMetatable);
    push_kept(stack, if is_loading { Kept::LoadingGlobals } else { Kept::Globals });
    stack.set_field(metatable, "__index");
    stack.pop(1);
}

/// Pops them.
pub(super) fn set_keys_and_args(stack: &mut Stack) {
    let globals = push_kept(stack, Kept::Globals);
    for (name, slot) in [("KEYS", globals - 2), ("ARGV", globals - 1)] {
        stack.push_copy(slot);
        stack.set_field(globals, name);
    }
    stack.pop(3);
}

pub(super) fn push_error_handler(stack: &mut Stack) -> Slot {
    push_kept(stack, Kept::ErrorHandler)
}

/// If the table at `slot` is a stand-in, pushes the real one. A script must never get hold of that.
pub(super) fn push_original(stack: &mut Stack, slot: Slot) -> Option<Slot> {
    let metatable = stack.push_metatable(slot)?;
    let originals = push_kept(stack, Kept::Originals);
    stack.push_copy(slot);
    let is_stand_in = stack.look_up(originals) == Value::Table;
    stack.replace(metatable);
    stack.truncate(metatable - usize::from(!is_stand_in));
    is_stand_in.then_some(metatable)
}

pub(super) fn push_kept(stack: &mut Stack, kept: Kept) -> Slot {
    let registry = stack.push_registry();
    stack.push_item(registry, kept as i32);
    stack.replace(registry);
    registry
}

/// Pops a value.
pub(super) fn keep(stack: &mut Stack, kept: Kept) {
    let registry = stack.push_registry();
    stack.push_copy(registry - 1);
    stack.set_item(registry, kept as i32);
    stack.pop(2);
}

pub(super) fn refuse_change(_: &mut Stack) -> Result<usize, Fault> {
    Err("Attempt to modify a readonly table".into())
}

/// Replaces the table on top with its stand-in.
fn protect(stack: &mut Stack) -> Slot {
    let (original, stand_in) = (stack.top(), stack.push_table(0, 0));
    let metatable = stack.push_library(&[("__newindex", refuse_change)]);
    stack.push_copy(original);
    stack.set_field(metatable, "__index");
    // The facade is the first to be made, and shows itself.
    let facade = push_kept(stack, Kept::Facade);
    if stack.get(facade) == Value::Nil {
        stack.push_copy(stand_in);
        stack.replace(facade);
    }
    stack.set_field(metatable, "__metatable");
    stack.set_metatable(stand_in);
    let originals = push_kept(stack, Kept::Originals);
    stack.push_copy(stand_in);
    stack.push_copy(original);
    assert!(stack.set(originals).is_ok());
    stack.pop(1);
    stack.replace(original);
    original
}

fn refuse_unknown_names(stack: &mut Stack, table: Slot) {
    fn refuse(stack: &mut Stack) -> Result<usize, Fault> {
        Err([b"Script attempted to access nonexistent global variable '", stack.text_arg(2)?, b"'"].concat().into())
    }
    stack.push_library(&[("__index", refuse)]);
    stack.set_metatable(table);
}

/// Runs where an uncaught error was raised, while the script's frames are still there.
fn note_location(stack: &mut Stack) -> Result<usize, Fault> {
    stack.with_run(|run, stack| run.error_location = stack.location());
    Ok(1)
}
