//! Stands in for those of Lua's own functions that could change a read-only table, load bytecode,
//! overflow a counter or the C stack, or keep a killed script alive.

use super::make_room;
use super::sandbox::{Kept, keep, push_kept, push_original, refuse_change};
use super::stack::{Fault, Native, Slot, Stack, Value};
use std::ffi::CString;

/// The matcher recurses once for each of these in a pattern, and has no limit of its own.
const PATTERN_BRANCHES_MAX: usize = 10_000;

pub(super) fn install(stack: &mut Stack, globals: Slot) {
    stack.push_field(globals, "next");
    keep(stack, Kept::Next);
    let replaced: [(&str, Native); 7] = [
        ("pcall", pcall),
        ("xpcall", xpcall),
        ("load", load),
        ("loadstring", loadstring),
        ("unpack", unpack),
        ("pairs", pairs),
        ("rawget", rawget),
    ];
    for (name, native) in replaced {
        stack.push_native(native);
        stack.set_field(globals, name);
    }
    stack.guard(globals, "rawset", check_writable);
    stack.guard(globals, "setmetatable", check_writable);
    stack.push_field(globals, "table");
    stack.guard(stack.top(), "insert", check_writable);
    stack.push_field(globals, "string");
    for name in ["find", "gfind", "gmatch", "gsub", "match"] {
        stack.guard(stack.top(), name, check_pattern);
    }
    stack.push_field(globals, "coroutine");
    for name in ["create", "wrap"] {
        stack.guard(stack.top(), name, check_in);
    }
    stack.pop(3);
}

/// For work that Lua's count of instructions misses. A new coroutine counts from zero.
pub(super) fn check_in(stack: &mut Stack) -> Result<(), Fault> {
    stack.with_run(|run, _| run.host.check_in()).map_err(|reason| {
        super::api::push_error(stack, reason.as_bytes());
        Fault::Value
    })
}

fn check_writable(stack: &mut Stack) -> Result<(), Fault> {
    if stack.arg(1) == Value::Table && push_original(stack, 1).is_some() {
        refuse_change(stack).map(drop)
    } else {
        Ok(())
    }
}

fn check_pattern(stack: &mut Stack) -> Result<(), Fault> {
    let is_branch = |byte: &&u8| b"?*+-()".contains(byte);
    match stack.arg(2) {
        Value::String(pattern)
            if pattern.len() > PATTERN_BRANCHES_MAX
                && pattern.iter().filter(is_branch).count() > PATTERN_BRANCHES_MAX =>
        {
            Err("pattern too complex".into())
        }
        _ => Ok(()),
    }
}

fn expect_table(stack: &Stack) -> Result<(), Fault> {
    if stack.arg(1) == Value::Table { Ok(()) } else { Err(stack.mismatch(1, "table")) }
}

fn expect_any(stack: &Stack, slot: Slot) -> Result<(), Fault> {
    if slot <= stack.arg_count() { Ok(()) } else { Err(Fault::Argument(slot, "value expected".into())) }
}

/// Calls the first argument with the next `arg_count`, and leaves a flag below the results or the error.
fn call_protected(stack: &mut Stack, arg_count: usize) -> Result<bool, Fault> {
    make_room(stack, arg_count + 4)?;
    stack.push_boolean(true);
    let flag = stack.top();
    (1..=arg_count + 1).for_each(|slot| stack.push_copy(slot));
    let has_succeeded = stack.call(arg_count, None).is_ok();
    if !has_succeeded {
        stack.push_boolean(false);
        stack.replace(flag);
    }
    Ok(has_succeeded)
}

/// A command's error is a table, and comes out as its text.
fn pcall(stack: &mut Stack) -> Result<usize, Fault> {
    expect_any(stack, 1)?;
    if !call_protected(stack, stack.arg_count() - 1)? && stack.get(stack.top()) == Value::Table {
        let error = stack.top();
        if let Value::String(_) = stack.push_field(error, "err") { stack.replace(error) } else { stack.pop(1) }
    }
    Ok(stack.top() - stack.arg_count())
}

/// The handler runs after the stack has unwound. Lua would run it inside the hook that kills a script,
/// where no hook could end it.
fn xpcall(stack: &mut Stack) -> Result<usize, Fault> {
    expect_any(stack, 2)?;
    if !call_protected(stack, 0)? {
        let error = stack.top();
        stack.push_copy(2);
        stack.push_copy(error);
        let _ = stack.call(1, None);
        if stack.top() == error {
            stack.push_nil();
        }
        stack.truncate(error + 1);
        stack.replace(error);
    }
    Ok(stack.top() - stack.arg_count())
}

fn loadstring(stack: &mut Stack) -> Result<usize, Fault> {
    let source = stack.text_arg(1)?;
    compile(stack, source, source)
}

fn load(stack: &mut Stack) -> Result<usize, Fault> {
    if stack.arg(1) != Value::Function {
        return Err(stack.mismatch(1, "function"));
    }
    let (mut source, below) = (Vec::new(), stack.top());
    while source.len() <= super::state::SOURCE_BYTES_MAX {
        check_in(stack)?;
        stack.push_copy(1);
        stack.call(0, None)?;
        match stack.get(below + 1) {
            Value::String(piece @ [_, ..]) => source.extend_from_slice(piece),
            Value::String(_) | Value::Nil | Value::Nothing => break,
            _ => return Err("reader function must return a string".into()),
        }
        stack.truncate(below);
    }
    stack.truncate(below);
    compile(stack, &source, b"=(load)")
}

fn compile(stack: &mut Stack, source: &[u8], usual_name: &[u8]) -> Result<usize, Fault> {
    let name = if stack.arg(2).is_absent() { usual_name } else { stack.text_arg(2)? };
    let name = CString::new(name.split(|byte| *byte == 0).next().unwrap_or_default()).unwrap_or_default();
    stack.push_nil();
    Ok(if stack.compile(source, &name).is_ok() { 1 } else { 2 })
}

fn unpack(stack: &mut Stack) -> Result<usize, Fault> {
    expect_table(stack)?;
    let bound = |slot, usual| if stack.arg(slot).is_absent() { Ok(usual) } else { stack.number_arg(slot) };
    let (first, last) = (bound(2, 1.0)? as i32, bound(3, stack.len(1) as f64)? as i32);
    let count = usize::try_from(i64::from(last) - i64::from(first) + 1).unwrap_or(0);
    if !stack.reserve(count) {
        return Err("too many results to unpack".into());
    }
    (first..=last).for_each(|index| _ = stack.push_item(1, index));
    Ok(count)
}

fn rawget(stack: &mut Stack) -> Result<usize, Fault> {
    expect_table(stack).and_then(|()| expect_any(stack, 2))?;
    let table = push_original(stack, 1).unwrap_or(1);
    stack.push_copy(2);
    stack.look_up(table);
    Ok(1)
}

/// A read-only table is walked in a copy.
fn pairs(stack: &mut Stack) -> Result<usize, Fault> {
    expect_table(stack)?;
    let original = push_original(stack, 1);
    push_kept(stack, Kept::Next);
    match original {
        None => stack.push_copy(1),
        Some(original) => {
            let copy = stack.push_table(0, 0);
            stack.for_each(original, |stack, key, value| {
                stack.push_copy(key);
                stack.push_copy(value);
                stack.set(copy)
            })?;
        }
    }
    stack.push_nil();
    Ok(3)
}
