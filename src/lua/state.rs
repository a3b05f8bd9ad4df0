//! A Lua state, and the parts of Lua's API that build a sandbox and run code in it.
#![allow(unsafe_code)]

use super::Run;
use super::heap::{HEAP_BYTES_MAX, Heap, allocate, heap_of, without_refusals};
use super::stack::{Fault, Slot, Stack, Value};
use mlua::ffi::{self, lua_Debug, lua_State};
use std::ffi::{CStr, c_int, c_void};
use std::ptr::{self, NonNull};

/// Looks at a call's arguments before one of Lua's own functions gets them.
pub type Guard = fn(&mut Stack) -> Result<(), Fault>;

/// A running script lets its host look up this often.
const INSTRUCTIONS_PER_CHECK: c_int = 10_000;
/// The lexer counts in 32 bits.
pub const SOURCE_BYTES_MAX: usize = 512 << 20;
const BYTECODE_MARK: u8 = 0x1b;

pub struct State {
    main: NonNull<lua_State>,
    heap: NonNull<Heap>,
}

// SAFETY: a Lua state has no tie to a thread, and the cell is empty whenever the state can be moved.
unsafe impl Send for State {}

impl State {
    /// Its globals are Lua's base, `coroutine`, `table`, `string` and `math` libraries.
    pub fn new() -> Self {
        let heap = NonNull::from(Box::leak(Box::<Heap>::default()));
        // SAFETY: the allocator does not refuse yet, and nothing else makes these libraries raise.
        unsafe {
            let main = NonNull::new(ffi::lua_newstate(allocate, heap.as_ptr().cast())).expect("memory for Lua");
            for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math] {
                ffi::lua_pushcfunction(main.as_ptr(), open);
                ffi::lua_call(main.as_ptr(), 0, 0);
            }
            Self { main, heap }
        }
    }

    /// Gives `work` an empty stack. It must not run Lua code.
    pub fn enter<T>(&mut self, work: impl FnOnce(&mut Stack) -> T) -> T {
        // SAFETY: the state is idle, and so has its base frame's free slots.
        let mut stack = unsafe { Stack::of(self.main.as_ptr()) };
        let result = work(&mut stack);
        stack.truncate(0);
        result
    }

    /// The same for work that may, and whose natives then reach `run`.
    pub fn enter_for<T>(&mut self, run: &mut Run, work: impl FnOnce(&mut Stack) -> T) -> T {
        // SAFETY: the cell lives as long as the state, and is emptied before the borrow of `run` ends.
        let cell = unsafe { &self.heap.as_ref().run };
        let events = ffi::LUA_MASKCOUNT | if run.debugger.is_some() { ffi::LUA_MASKLINE } else { 0 };
        cell.set(Some(NonNull::from(run).cast()));
        // SAFETY: the state is live.
        unsafe { ffi::lua_sethook(self.main.as_ptr(), Some(check_in), events, INSTRUCTIONS_PER_CHECK) };
        let result = self.enter(work);
        if self.memory_bytes() > HEAP_BYTES_MAX / 4 {
            // SAFETY: the state is idle, and has no finalizers to run.
            unsafe { ffi::lua_gc(self.main.as_ptr(), ffi::LUA_GCCOLLECT, 0) };
        }
        cell.set(None);
        result
    }

    pub fn memory_bytes(&self) -> usize {
        // SAFETY: the heap lives as long as the state.
        unsafe { self.heap.as_ref().bytes.get() }
    }
}

impl Drop for State {
    fn drop(&mut self) {
        // SAFETY: both are this value's own, and closing runs no code, since a script can make no finalizer.
        unsafe {
            ffi::lua_close(self.main.as_ptr());
            drop(Box::from_raw(self.heap.as_ptr()));
        }
    }
}

impl Stack<'_> {
    /// `work` must not run Lua code.
    pub(super) fn with_run<T>(&mut self, work: impl FnOnce(&mut Run, &mut Self) -> T) -> T {
        // SAFETY: the state is live. The run outlives `enter_for`, and taking it out of the
        // cell makes this the only reference.
        unsafe {
            let cell = &heap_of(self.state).run;
            let run = cell.take().expect("code runs only within `enter_for`");
            let result = work(run.cast().as_mut(), self);
            cell.set(Some(run));
            result
        }
    }

    /// Pushes the compiled function, or else the error. Bytecode is refused, since Lua does not verify it.
    pub(super) fn compile(&mut self, source: &[u8], name: &CStr) -> Result<(), Fault> {
        if source.first() == Some(&BYTECODE_MARK) || source.len() > SOURCE_BYTES_MAX {
            self.push_string(if source[0] == BYTECODE_MARK {
                "attempt to load a binary chunk"
            } else {
                "the chunk is too long"
            });
            return Err(Fault::Value);
        }
        self.grow();
        // SAFETY: loading is protected, and pushes one value either way.
        let status = unsafe { ffi::luaL_loadbuffer(self.state, source.as_ptr().cast(), source.len(), name.as_ptr()) };
        if status == 0 { Ok(()) } else { Err(Fault::Value) }
    }

    /// Of the function on top.
    pub(super) fn bytecode(&mut self) -> Vec<u8> {
        unsafe extern "C-unwind" fn add(_: *mut lua_State, part: *const c_void, len: usize, all: *mut c_void) -> c_int {
            if len > 0 {
                // SAFETY: Lua passes `len` readable bytes, and the pointer that it was given below.
                unsafe { (*all.cast::<Vec<u8>>()).extend_from_slice(std::slice::from_raw_parts(part.cast(), len)) };
            }
            0
        }
        self.expect_own(1);
        let mut all = Vec::<u8>::new();
        // SAFETY: there is a value on top, and dumping does not raise.
        unsafe { ffi::lua_dump_(self.state, add, (&raw mut all).cast()) };
        all
    }

    /// Replaces a function and its arguments with its results, or else with its error, as `handler` makes it.
    pub(super) fn call(&mut self, arg_count: usize, handler: Option<Slot>) -> Result<(), Fault> {
        self.expect_own(arg_count + 1);
        let handler = handler.map_or(0, |slot| self.index(slot));
        // SAFETY: the values are there, and the call is protected.
        let status = unsafe {
            let may_refuse = &heap_of(self.state).may_refuse;
            may_refuse.set(true);
            let status = ffi::lua_pcall(self.state, arg_count as c_int, ffi::LUA_MULTRET, handler);
            may_refuse.set(false);
            status
        };
        self.resync();
        if status == 0 { Ok(()) } else { Err(Fault::Value) }
    }

    /// Pops a value into an earlier slot.
    pub(super) fn replace(&mut self, slot: Slot) {
        self.expect_own(self.top() - slot + 1);
        // SAFETY: both slots are in use, and neither is guarded.
        unsafe { ffi::lua_replace(self.state, self.index(slot)) };
        self.resync();
    }

    /// Pushes the table that only Rust can reach.
    pub(super) fn push_registry(&mut self) -> Slot {
        self.push_pseudo(ffi::LUA_REGISTRYINDEX)
    }

    pub(super) fn push_globals(&mut self) -> Slot {
        self.push_pseudo(ffi::LUA_GLOBALSINDEX)
    }

    /// For the code that is compiled from now on.
    pub(super) fn set_globals(&mut self, table: Slot) {
        self.table(table);
        self.push_copy(table);
        // SAFETY: a table is on top.
        unsafe { ffi::lua_replace(self.state, ffi::LUA_GLOBALSINDEX) };
        self.resync();
    }

    /// Pushes nothing if the value has none.
    pub(super) fn push_metatable(&mut self, slot: Slot) -> Option<Slot> {
        let index = self.index(slot);
        self.grow();
        // SAFETY: the slot is in use, and there is room.
        let is_found = unsafe { ffi::lua_getmetatable(self.state, index) } != 0;
        self.resync();
        is_found.then(|| self.top())
    }

    /// Pops a table, and makes it the metatable of the value at `slot`.
    pub(super) fn set_metatable(&mut self, slot: Slot) {
        self.expect_own(1);
        self.table(self.top());
        // SAFETY: the slot is in use, and a table is on top.
        unsafe { ffi::lua_setmetatable(self.state, self.index(slot)) };
        self.resync();
    }

    /// Puts `guard` in front of `table[name]`, one of Lua's own functions that has no upvalues.
    pub(super) fn guard(&mut self, table: Slot, name: &str, guard: Guard) {
        self.push_field(table, name);
        assert!(self.reserve(2));
        // SAFETY: there is room for both upvalues, and the closure takes their place.
        unsafe {
            let original = ffi::lua_tocfunction(self.state, -1).expect("a function of Lua's own");
            ffi::lua_pop(self.state, 1);
            ffi::lua_pushlightuserdata(self.state, guard as *mut c_void);
            ffi::lua_pushlightuserdata(self.state, original as *mut c_void);
            ffi::lua_pushcclosure(self.state, enter_guarded, 2);
        }
        self.set_field(table, name);
    }

    /// The chunk and line of the innermost Lua function among the callers.
    pub(super) fn location(&self) -> Option<String> {
        // SAFETY: all zeros is a valid record, and Lua fills in what is read here.
        unsafe {
            let mut frame: lua_Debug = std::mem::zeroed();
            let mut level = 0;
            while ffi::lua_getstack(self.state, level, &mut frame) != 0 {
                ffi::lua_getinfo(self.state, c"Sl".as_ptr(), &mut frame);
                if frame.currentline >= 0 {
                    return Some(format!("{}:{}", CStr::from_ptr(frame.source).to_string_lossy(), frame.currentline));
                }
                level += 1;
            }
            None
        }
    }

    /// Pushes a local variable of the running function, counted from 1, and returns its name.
    pub(super) fn push_local(&mut self, number: c_int) -> Option<String> {
        self.grow();
        // SAFETY: all zeros is a valid record, there is room, and a name is a string that the function keeps.
        let name = unsafe {
            let mut frame: lua_Debug = std::mem::zeroed();
            let name = (ffi::lua_getstack(self.state, 0, &mut frame) != 0)
                .then(|| ffi::lua_getlocal(self.state, &frame, number));
            name.filter(|name| !name.is_null()).map(|name| CStr::from_ptr(name).to_string_lossy().into_owned())
        };
        self.resync();
        // Past the variables come the slots of this stack itself.
        name.filter(|name| name != "(*temporary)")
    }

    /// What `tostring` makes of the value on top, short of a metamethod.
    pub(super) fn describe_top(&mut self) -> Vec<u8> {
        if let Value::Number(_) = self.get(self.top()) {
            self.expect_own(1);
            // SAFETY: this turns a number that is free to change into a string.
            unsafe { ffi::lua_tolstring(self.state, -1, ptr::null_mut()) };
        }
        match self.get(self.top()) {
            Value::String(text) => text.into(),
            Value::Boolean(value) => value.to_string().into(),
            other => other.type_name().into(),
        }
    }

    fn push_pseudo(&mut self, index: c_int) -> Slot {
        self.grow();
        // SAFETY: there is room, and the index is one that always holds a table.
        unsafe { ffi::lua_pushvalue(self.state, index) };
        self.top()
    }
}

unsafe extern "C-unwind" fn enter_guarded(state: *mut lua_State) -> c_int {
    // SAFETY: `guard` made both upvalues. Nothing here owns memory when the original runs, which may raise.
    unsafe {
        let guard: Guard = std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        let original: ffi::lua_CFunction = std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(2)));
        let mut stack = Stack::of(state);
        if let Err(fault) = without_refusals(state, || guard(&mut stack)) {
            return super::stack::raise(state, fault);
        }
        stack.truncate(stack.arg_count());
        original(state)
    }
}

unsafe extern "C-unwind" fn check_in(state: *mut lua_State, event: *mut lua_Debug) {
    // SAFETY: Lua gives a hook `LUA_MINSTACK` free slots, and lets it raise. Nothing here owns memory by then.
    unsafe {
        let mut stack = Stack::of(state);
        let outcome = without_refusals(state, || {
            let outcome = match (*event).event {
                ffi::LUA_HOOKLINE => super::debugger::reach_line(&mut stack, (*event).currentline as usize),
                _ => stack.with_run(|run, _| run.host.check_in()),
            };
            outcome.map_err(|reason| super::api::push_error(&mut stack, reason.as_bytes()))
        });
        if outcome.is_err() {
            // From now on every instruction fails, so no `pcall` can keep the script alive.
            ffi::lua_sethook(state, Some(check_in), ffi::LUA_MASKCOUNT, 1);
            ffi::lua_error(state);
        }
    }
}
