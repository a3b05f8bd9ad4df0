//! Lua 5.1 in a sandbox, with Redis's `redis.*` API. It knows no command: a `Host` runs those.

mod api;
mod base;
mod bytecode;
mod debugger;
mod footprint;
mod from_reply;
mod heap;
mod libraries;
mod random;
mod registration;
mod sandbox;
mod stack;
mod state;
mod to_reply;

pub use footprint::Argument;
pub use registration::{Function, ScriptFlags, check_name};

use crate::resp::{Args, OwnedArgs, Protocol, Reply};
use debugger::Debugger;
use random::Random;
use sha1::{Digest, Sha1};
use stack::{Fault, Slot, Stack, Value};
use state::State;

/// Lua recurses 200 calls deep with 8 KiB a frame, and its pattern matcher and our codecs recurse as well.
pub const STACK_BYTES: usize = 16 << 20;

/// What a running script asks of the server.
pub trait Host {
    /// Runs a command, and returns its reply.
    fn call(&mut self, args: Args, protocol: Protocol) -> &[u8];

    /// Whether the script's user may run it. `None` if there is no such command.
    fn may_call(&self, args: Args) -> Option<bool>;

    /// Where the writes that follow are sent.
    fn set_targets(&mut self, has_aof: bool, has_replicas: bool);

    /// Called every few thousand instructions. An error ends the script.
    fn check_in(&mut self) -> Result<(), &'static str>;

    /// The script is a Redis 6 primary's, and must do here what it did there.
    fn is_replayed(&self) -> bool;

    /// Shows the debugger's user these lines, and waits for a command. `None` if the user has left.
    fn converse(&mut self, _lines: Vec<String>) -> Result<Option<OwnedArgs>, &'static str> {
        Ok(None)
    }
}

/// The error that a script ended with.
pub struct Failure {
    pub text: Vec<u8>,
    /// It is a command's, which the statistics have already.
    pub is_counted: bool,
}

/// A compiled function that an interpreter keeps.
#[derive(Clone, Copy)]
pub struct Handle(i32);

/// Scripts get their keys and arguments as globals, and functions as parameters.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Script,
    Function,
}

pub struct Invocation<'a> {
    pub handle: Handle,
    /// For error messages.
    pub name: &'a [u8],
    pub keys: Args<'a>,
    pub args: Args<'a>,
    /// Its source, if it is to be stepped through.
    pub debugged: Option<&'a [u8]>,
}

/// What an interpreter's natives keep from one run to the next.
struct Memory {
    random: Random,
    request: OwnedArgs,
    last_handle: i32,
}

/// What natives reach through `Stack::with_run`.
struct Run<'a> {
    host: &'a mut dyn Host,
    memory: &'a mut Memory,
    /// Of the replies that the script gets.
    protocol: Protocol,
    error_location: Option<String>,
    /// Set while a library loads.
    registered: Option<Vec<Function>>,
    debugger: Option<Debugger>,
}

pub struct Interpreter {
    state: State,
    dialect: Dialect,
    memory: Memory,
}

impl Interpreter {
    pub fn new(dialect: Dialect) -> Self {
        let mut state = State::new();
        state.enter(|stack| sandbox::build(stack, dialect));
        Self { state, dialect, memory: Memory { random: Random::new(), request: OwnedArgs::default(), last_handle: 0 } }
    }

    pub fn memory_bytes(&self) -> usize {
        self.state.memory_bytes()
    }

    pub fn compile_script(&mut self, code: &[u8]) -> Result<Handle, Vec<u8>> {
        self.state.enter(|stack| match stack.compile(code, c"@user_script") {
            Ok(()) => Ok(self.memory.keep(stack)),
            Err(_) => Err([b"ERR Error compiling script (new function): ", &stack.describe_top()[..]].concat()),
        })
    }

    /// Whether the script can reach the server only through calls that `accept` accepts.
    pub fn has_only_calls(&mut self, handle: Handle, accept: impl FnMut(&[Argument], bool) -> bool) -> bool {
        let dump = self.state.enter(|stack| {
            handle.push(stack);
            stack.bytecode()
        });
        bytecode::Prototype::read(&dump).is_some_and(|prototype| footprint::has_only_calls(&prototype, accept))
    }

    /// Runs a library's top level, which sees nothing but the means to register its functions.
    pub fn load_library(&mut self, code: &[u8], host: &mut dyn Host) -> Result<Vec<Function>, Vec<u8>> {
        let mut run = Run { registered: Some(Vec::new()), ..Run::new(host, &mut self.memory) };
        let outcome = self.state.enter_for(&mut run, |stack| {
            if stack.compile(code, c"@user_function").is_err() {
                return Err([b"ERR Error compiling function: ", &stack.describe_top()[..]].concat());
            }
            sandbox::set_loading(stack, true);
            let outcome = stack.call(0, None).map_err(|_| failure_on_top(stack).text);
            stack.truncate(0);
            sandbox::set_loading(stack, false);
            outcome.map_err(|text| [b"ERR Error registering functions: ", &text[..]].concat())
        });
        let functions = run.registered.unwrap_or_default();
        outcome.inspect_err(|_| self.release(&functions)).map(|()| functions)
    }

    pub fn release(&mut self, functions: &[Function]) {
        self.state.enter(|stack| {
            let registry = stack.push_registry();
            for function in functions {
                stack.push_nil();
                stack.set_item(registry, function.handle.0);
            }
        });
    }

    /// Runs a script to its end, and writes its result.
    pub fn run(
        &mut self,
        invocation: &Invocation,
        host: &mut dyn Host,
        reply: &mut Reply,
        debug_log: &mut Vec<String>,
    ) -> Result<(), Failure> {
        if host.is_replayed() {
            self.memory.random.seed(0);
        }
        let (dialect, mut run) = (self.dialect, Run::new(host, &mut self.memory));
        run.debugger = invocation.debugged.map(Debugger::new);
        let outcome = self.state.enter_for(&mut run, |stack| {
            let handler = sandbox::push_error_handler(stack);
            invocation.handle.push(stack);
            push_strings(stack, invocation.keys);
            push_strings(stack, invocation.args);
            if dialect == Dialect::Script {
                sandbox::set_keys_and_args(stack);
            }
            if stack.call(if dialect == Dialect::Script { 0 } else { 2 }, Some(handler)).is_ok() {
                stack.truncate(stack.top().min(handler + 1));
                let protocol = stack.with_run(|run, _| run.protocol);
                return to_reply::write(stack, handler + 1, protocol, reply);
            }
            let mut failure = failure_on_top(stack);
            if let Some(location) = stack.with_run(|run, _| run.error_location.take()) {
                failure.text.extend([b" script: ", invocation.name, b", on ", location.as_bytes(), b"."].concat());
            }
            Err(failure)
        });
        *debug_log = run.debugger.map(|debugger| debugger.log).unwrap_or_default();
        outcome
    }
}

impl Handle {
    fn push(self, stack: &mut Stack) {
        let registry = stack.push_registry();
        stack.push_item(registry, self.0);
        stack.replace(registry);
    }
}

impl Memory {
    /// Pops a function.
    fn keep(&mut self, stack: &mut Stack) -> Handle {
        self.last_handle =
            self.last_handle.checked_add(1).expect("fewer than 2^31 functions").max(sandbox::FIRST_HANDLE);
        let registry = stack.push_registry();
        stack.push_copy(registry - 1);
        stack.set_item(registry, self.last_handle);
        stack.pop(2);
        Handle(self.last_handle)
    }
}

impl<'a> Run<'a> {
    fn new(host: &'a mut dyn Host, memory: &'a mut Memory) -> Self {
        Self { host, memory, protocol: Protocol::Resp2, error_location: None, registered: None, debugger: None }
    }
}

/// A script's name: the SHA-1 of its text, in lower-case hex.
pub fn digest(text: &[u8]) -> [u8; 40] {
    crate::resp::hex(&Sha1::digest(text))
}

/// cjson's settings are one set for all interpreters.
pub fn reset_settings() {
    libraries::reset_settings();
}

fn push_strings(stack: &mut Stack, strings: Args) {
    let table = stack.push_table(strings.len(), 0);
    for (index, string) in (1..).zip(strings.rest(0)) {
        stack.push_string(string);
        stack.set_item(table, index);
    }
}

fn failure_on_top(stack: &mut Stack) -> Failure {
    let error = stack.top();
    if stack.get(error) != Value::Table {
        return Failure { text: [b"ERR ", &stack.describe_top()[..]].concat(), is_counted: false };
    }
    failure_in(stack, error).unwrap_or(Failure { text: "ERR unknown error".into(), is_counted: false })
}

/// What a table with an `err` field stands for.
fn failure_in(stack: &mut Stack, table: Slot) -> Option<Failure> {
    let text = if let Value::String(text) = stack.push_field(table, "err") { Some(text.to_vec()) } else { None };
    stack.pop(1);
    let text = text?;
    let is_counted = stack.push_field(table, api::COUNTED_FIELD).is_true();
    stack.pop(1);
    Some(Failure { text, is_counted })
}

fn make_room(stack: &mut Stack, count: usize) -> Result<(), Fault> {
    if stack.reserve(count) { Ok(()) } else { Err("stack overflow".into()) }
}
