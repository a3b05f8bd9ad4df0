//! The `redis` table.

use super::stack::{Fault, Native, Slot, Stack, Value};
use super::{Dialect, Run, debugger, digest, from_reply, libraries};
use crate::resp::{DoubleText, Limits, Protocol, printable};
use tracing::{debug, info, warn};

/// Marks an error table as a command's own error.
pub(super) const COUNTED_FIELD: &str = "ignore_error_stats_update";

const TO_AOF: u8 = 1;
const TO_REPLICAS: u8 = 2;
/// What Redis 6 writes a number argument with.
const OLD_DIGITS: usize = 17;

pub(super) fn push(stack: &mut Stack, dialect: Dialect) {
    let functions: [(&str, Native); 11] = [
        ("call", |stack| call(stack, true)),
        ("pcall", |stack| call(stack, false)),
        ("acl_check_cmd", acl_check_cmd),
        ("error_reply", error_reply),
        ("status_reply", status_reply),
        ("set_repl", set_repl),
        ("setresp", setresp),
        ("sha1hex", sha1hex),
        ("replicate_commands", replicate_commands),
        ("breakpoint", debugger::breakpoint),
        ("debug", debugger::debug),
    ];
    let table = stack.push_library(if dialect == Dialect::Script { &functions } else { &functions[..8] });
    add_common(stack, table);
    let targets = [
        ("REPL_NONE", 0),
        ("REPL_AOF", TO_AOF),
        ("REPL_SLAVE", TO_REPLICAS),
        ("REPL_REPLICA", TO_REPLICAS),
        ("REPL_ALL", TO_AOF | TO_REPLICAS),
    ];
    for (name, bits) in targets {
        stack.push_number(bits.into());
        stack.set_field(table, name);
    }
}

/// What a library sees too, as it loads.
pub(super) fn add_common(stack: &mut Stack, table: Slot) {
    let version = crate::REDIS_VERSION.split('.').fold(0, |all, part| all << 8 | part.parse().unwrap_or(0));
    let levels = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"].into_iter().zip(0u32..);
    for (name, number) in levels.chain([("REDIS_VERSION_NUM", version)]) {
        stack.push_number(number.into());
        stack.set_field(table, name);
    }
    stack.push_string(crate::REDIS_VERSION);
    stack.set_field(table, "REDIS_VERSION");
    stack.push_native(log);
    stack.set_field(table, "log");
}

/// Pushes `{err = text}`.
pub(super) fn push_error(stack: &mut Stack, text: &[u8]) -> Slot {
    let table = stack.push_table(0, 2);
    stack.push_string(text);
    stack.set_field(table, "err");
    table
}

/// An error of the API's own, which is a table as a command's is.
pub(super) fn refusal(stack: &mut Stack, text: &str) -> Fault {
    push_error(stack, format!("ERR {text}").as_bytes());
    Fault::Value
}

fn push_flag(stack: &mut Stack, value: bool) -> Result<usize, Fault> {
    stack.push_boolean(value);
    Ok(1)
}

fn read_request(run: &mut Run, stack: &mut Stack) -> Result<(), Fault> {
    if stack.arg_count() == 0 {
        return Err(refusal(stack, "Please specify at least one argument for this redis lib call"));
    }
    let request = &mut run.memory.request;
    request.clear();
    for slot in 1..=stack.arg_count() {
        match stack.arg(slot) {
            Value::String(text) if request.byte_count() + text.len() > Limits::REQUEST_BYTES_MAX => {
                return Err(refusal(stack, "the arguments of this redis lib call are too large"));
            }
            Value::String(text) => request.push(text),
            Value::Number(number) if number.is_nan() => {
                request.push(if number.is_sign_negative() { b"-nan" } else { b"nan" })
            }
            Value::Number(number) if run.host.is_replayed() => {
                request.push(libraries::format_number(number, OLD_DIGITS).as_ref());
            }
            Value::Number(number) => request.push(&DoubleText::new(if number == 0.0 { 0.0 } else { number })),
            _ => return Err(refusal(stack, "Lua redis lib command arguments must be strings or integers")),
        }
    }
    Ok(())
}

fn call(stack: &mut Stack, raises: bool) -> Result<usize, Fault> {
    let has_failed = stack.with_run(|run, stack| {
        if read_request(run, stack).is_err() {
            return Ok(true);
        }
        let mut reply = run.host.call(run.memory.request.args(), run.protocol);
        let has_failed = reply.starts_with(b"-");
        from_reply::push(stack, &mut reply).map(|()| has_failed)
    })?;
    if has_failed && raises { Err(Fault::Value) } else { Ok(1) }
}

fn acl_check_cmd(stack: &mut Stack) -> Result<usize, Fault> {
    match stack
        .with_run(|run, stack| read_request(run, stack).map(|()| run.host.may_call(run.memory.request.args())))?
    {
        Some(is_allowed) => push_flag(stack, is_allowed),
        None => Err(refusal(stack, "Invalid command passed to redis.acl_check_cmd()")),
    }
}

/// The only argument, or else an error table on the stack.
fn reply_text<'call>(stack: &mut Stack<'call>) -> Option<&'call [u8]> {
    if let (1, Value::String(text)) = (stack.arg_count(), stack.arg(1)) {
        return Some(text);
    }
    push_error(stack, b"ERR wrong number or type of arguments");
    None
}

/// Text of one word has no code, and gets one.
fn error_reply(stack: &mut Stack) -> Result<usize, Fault> {
    if let Some(text) = reply_text(stack) {
        let text = text.strip_prefix(b"-").unwrap_or(text);
        let len = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
        push_error(stack, &[if text.contains(&b' ') { &b""[..] } else { b"ERR " }, &text[..len]].concat());
    }
    Ok(1)
}

fn status_reply(stack: &mut Stack) -> Result<usize, Fault> {
    if let Some(text) = reply_text(stack) {
        let table = stack.push_table(0, 1);
        stack.push_string(text);
        stack.set_field(table, "ok");
    }
    Ok(1)
}

fn set_repl(stack: &mut Stack) -> Result<usize, Fault> {
    if stack.arg_count() != 1 {
        return Err(refusal(stack, "redis.set_repl() requires one argument."));
    }
    let Ok(bits @ 0..=3) = u8::try_from(stack.to_number(1).unwrap_or(0.0) as i64) else {
        return Err(refusal(stack, "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE."));
    };
    stack.with_run(|run, _| run.host.set_targets(bits & TO_AOF != 0, bits & TO_REPLICAS != 0));
    Ok(0)
}

/// Had it succeeded on the primary, that would have sent the script's effects and not the script.
fn replicate_commands(stack: &mut Stack) -> Result<usize, Fault> {
    let is_replayed = stack.with_run(|run, _| run.host.is_replayed());
    push_flag(stack, !is_replayed)
}

fn setresp(stack: &mut Stack) -> Result<usize, Fault> {
    let protocol = match (stack.arg_count(), stack.to_number(1).unwrap_or(0.0) as i64) {
        (1, 2) => Protocol::Resp2,
        (1, 3) => Protocol::Resp3,
        (1, _) => return Err(refusal(stack, "RESP version must be 2 or 3.")),
        _ => return Err(refusal(stack, "redis.setresp() requires one argument.")),
    };
    stack.with_run(|run, _| run.protocol = protocol);
    Ok(0)
}

fn sha1hex(stack: &mut Stack) -> Result<usize, Fault> {
    if stack.arg_count() != 1 {
        return Err(refusal(stack, "wrong number of arguments"));
    }
    let name = digest(stack.text_arg(1).unwrap_or_default());
    stack.push_string(name);
    Ok(1)
}

fn log(stack: &mut Stack) -> Result<usize, Fault> {
    if stack.arg_count() < 2 {
        return Err(refusal(stack, "redis.log() requires two arguments or more."));
    }
    let Some(level) = stack.to_number(1) else {
        return Err(refusal(stack, "First argument must be a number (log level)."));
    };
    let words: Vec<_> = (2..=stack.arg_count()).filter_map(|slot| stack.text_arg(slot).ok()).collect();
    let text = || words.iter().map(|word| printable(word)).collect::<Vec<_>>().join(" ");
    match level as i64 {
        0 | 1 => debug!("{}", text()),
        2 => info!("{}", text()),
        3 => warn!("{}", text()),
        _ => return Err(refusal(stack, "Invalid debug level.")),
    }
    Ok(0)
}
