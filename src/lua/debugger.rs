//! Steps through a script, for SCRIPT DEBUG SYNC. `redis-cli --ldb-sync-mode` colours lines by their first word.

use super::sandbox::{Kept, push_kept};
use super::stack::{Fault, Slot, Stack, Value};
use super::{Run, from_reply, libraries, make_room};
use crate::resp::{Args, Protocol, parse_integer};
use std::collections::BTreeSet;

const VALUE_BYTES_MAX: usize = 256;
const TABLE_DEPTH_MAX: usize = 4;
const LOG_LINES_MAX: usize = 10_000;
const LINES_AROUND: usize = 5;
const HELP: [&str; 9] = [
    "step, next        Run to the next line.",
    "continue          Run to a breakpoint, or to the end.",
    "list [LINE]       Show the lines around this one, or around LINE.",
    "whole             Show the whole script.",
    "print [NAME]      Show the local variables, or one of them, or KEYS or ARGV.",
    "break [LINE...]   Set breakpoints, or list them. -LINE removes one, and 0 all.",
    "redis COMMAND...  Run a command as the script would.",
    "abort             End the script. What it wrote stays.",
    "In a script, redis.breakpoint() stops it, and redis.debug(...) shows values.",
];

pub struct Debugger {
    source: Vec<String>,
    line: usize,
    breakpoints: BTreeSet<usize>,
    is_stepping: bool,
    /// What the user has not been sent yet.
    pub log: Vec<String>,
}

impl Debugger {
    pub fn new(source: &[u8]) -> Self {
        let source = String::from_utf8_lossy(source).lines().map(Into::into).collect();
        Self { source, line: 0, breakpoints: BTreeSet::new(), is_stepping: true, log: Vec::new() }
    }

    fn list(&mut self, numbers: impl IntoIterator<Item = usize>) {
        for number in numbers.into_iter().filter(|number| (1..=self.source.len()).contains(number)) {
            let arrow = if number == self.line { "->" } else { "  " };
            let mark = if self.breakpoints.contains(&number) { '#' } else { ' ' };
            self.log.push(format!("{arrow}{mark}{number:<3} {}", self.source[number - 1]));
        }
    }

    fn change_breakpoints(&mut self, args: Args) {
        for number in args.rest(1).map(parse_integer) {
            match number.filter(|number| number.unsigned_abs() as usize <= self.source.len()) {
                Some(0) => self.breakpoints.clear(),
                Some(number @ 1..) => _ = self.breakpoints.insert(number as usize),
                Some(number) => _ = self.breakpoints.remove(&(-number as usize)),
                None => self.log.push("<error> The script has no such line.".into()),
            }
        }
        self.log.push(format!("{} breakpoints set", self.breakpoints.len()));
        self.list(self.breakpoints.clone());
    }
}

fn with_debugger<T>(stack: &mut Stack, work: impl FnOnce(&mut Debugger) -> T) -> Option<T> {
    stack.with_run(|run, _| run.debugger.as_mut().map(work))
}

fn log(stack: &mut Stack, line: String) {
    with_debugger(stack, |debugger| debugger.log.extend((debugger.log.len() < LOG_LINES_MAX).then_some(line)));
}

/// Called as the script comes to a line. An error ends it.
pub(super) fn reach_line(stack: &mut Stack, line: usize) -> Result<(), &'static str> {
    let stops = with_debugger(stack, |debugger| {
        let stops = debugger.is_stepping || debugger.breakpoints.contains(&line);
        debugger.line = line;
        if stops {
            let reason = if debugger.is_stepping { "step over" } else { "break point" };
            debugger.log.push(format!("* Stopped at {line}, stop reason = {reason}"));
            debugger.list([line]);
        }
        stops
    });
    while stops == Some(true) && !obey_next_command(stack, line)? {}
    Ok(())
}

/// Returns whether the script is to go on.
fn obey_next_command(stack: &mut Stack, line: usize) -> Result<bool, &'static str> {
    let ask = |Run { host, debugger, .. }: &mut Run, _: &mut Stack| {
        host.converse(debugger.as_mut().map(|it| std::mem::take(&mut it.log)).unwrap_or_default())
    };
    let Some(request) = stack.with_run(ask)? else {
        stack.with_run(|run, _| run.debugger = None);
        return Ok(true);
    };
    let (args, top) = (request.args(), stack.top());
    let is = |name: &str| args.is(0, name) || args.is(0, &name[..1]);
    if is("step") || is("next") || is("continue") {
        with_debugger(stack, |debugger| debugger.is_stepping = !is("continue"));
        return Ok(true);
    } else if is("abort") {
        return Err("ERR script aborted for user request");
    } else if is("print") {
        print_variables(stack, args.get(1));
    } else if is("redis") && args.len() > 1 {
        let pushed = stack.with_run(|run, stack| {
            from_reply::push(stack, &mut run.host.call(args.slice(1..args.len()), Protocol::Resp2))
        });
        let text = pushed.map(|()| describe(stack, top + 1, 0)).unwrap_or_default();
        log(stack, format!("<reply> {text}"));
    } else {
        with_debugger(stack, |debugger| match args.get(1).and_then(parse_integer).map_or(line, |line| line as usize) {
            middle if is("list") => {
                debugger.list(middle.saturating_sub(LINES_AROUND)..=middle.saturating_add(LINES_AROUND))
            }
            _ if is("whole") => debugger.list(1..=debugger.source.len()),
            _ if is("break") => debugger.change_breakpoints(args),
            _ if is("help") => debugger.log.extend(HELP.map(Into::into)),
            _ => debugger.log.push("<error> Unknown Redis Lua debugger command or wrong number of arguments.".into()),
        });
    }
    stack.truncate(top);
    Ok(false)
}

fn print_variables(stack: &mut Stack, wanted: Option<&[u8]>) {
    let (top, mut lines) = (stack.top(), Vec::new());
    for number in 1.. {
        let Some(name) = stack.push_local(number) else { break };
        if wanted.map_or(!name.starts_with('('), |wanted| wanted == name.as_bytes()) {
            lines.push(format!("<value> {name} = {}", describe(stack, top + 1, 0)));
        }
        stack.truncate(top);
    }
    if let Some(name @ (b"KEYS" | b"ARGV")) = wanted {
        let globals = push_kept(stack, Kept::Globals);
        stack.push_field(globals, name);
        lines.push(format!("<value> {}", describe(stack, stack.top(), 0)));
    }
    if lines.is_empty() {
        lines.push("No such variable.".into());
    }
    lines.into_iter().for_each(|line| log(stack, line));
}

fn describe(stack: &mut Stack, slot: Slot, depth: usize) -> String {
    let is_open = depth < TABLE_DEPTH_MAX && make_room(stack, 3).is_ok();
    match stack.get(slot) {
        Value::String(text) if text.len() > VALUE_BYTES_MAX => {
            format!("\"{}...\"", text[..VALUE_BYTES_MAX].escape_ascii())
        }
        Value::String(text) => format!("\"{}\"", text.escape_ascii()),
        Value::Number(number) => libraries::format_number(number, 14),
        Value::Boolean(value) => value.to_string(),
        Value::Table if is_open => {
            let mut text = String::new();
            let whole = stack.for_each(slot, |stack, key, value| {
                text += &format!("[{}]={}; ", describe(stack, key, depth + 1), describe(stack, value, depth + 1));
                if text.len() < VALUE_BYTES_MAX { Ok(()) } else { Err(()) }
            });
            format!("{{{}{}}}", text.trim_end_matches("; "), if whole.is_ok() { "" } else { " ..." })
        }
        other => other.type_name().into(),
    }
}

/// `redis.breakpoint`.
pub(super) fn breakpoint(stack: &mut Stack) -> Result<usize, Fault> {
    let is_debugged = with_debugger(stack, |debugger| debugger.is_stepping = true).is_some();
    stack.push_boolean(is_debugged);
    Ok(1)
}

/// `redis.debug`.
pub(super) fn debug(stack: &mut Stack) -> Result<usize, Fault> {
    if let Some(line) = with_debugger(stack, |debugger| debugger.line) {
        let values: Vec<_> = (1..=stack.arg_count()).map(|slot| describe(stack, slot, 0)).collect();
        log(stack, format!("<debug> line {line}: {}", values.join(", ")));
    }
    Ok(0)
}
