//! Lua's stack, for functions written in Rust.
//!
//! Lua reports errors with `longjmp`, which must never cross a Rust frame that owns something. So
//! nothing here runs a metamethod or raises: a `Native` returns its `Fault`, and `enter` raises that
//! once the function is gone. The allocator never fails for Rust code.
#![allow(unsafe_code)]

use super::heap::without_refusals;
use mlua::ffi::{self, lua_State};
use std::ffi::{CStr, c_int, c_void};
use std::marker::PhantomData;

/// Returns how many of the topmost values are its results.
pub type Native = fn(&mut Stack) -> Result<usize, Fault>;

pub enum Fault {
    /// Raised as a string, after the script's name and line.
    Message(Vec<u8>),
    /// Raised as "bad argument #N to 'name' (text)".
    Argument(Slot, String),
    /// The value on top of the stack is raised as it is.
    Value,
}

impl<T: Into<Vec<u8>>> From<T> for Fault {
    fn from(text: T) -> Self {
        Self::Message(text.into())
    }
}

/// A place on the stack, counted from 1. The arguments come first. One past the top holds nothing.
pub type Slot = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Nothing,
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    /// The light userdata that stands for JSON's null.
    Null,
    Coroutine,
}

impl Value<'_> {
    pub fn type_name(self) -> &'static str {
        match self {
            Self::Nothing => "no value",
            Self::Nil => "nil",
            Self::Boolean(_) => "boolean",
            Self::Number(_) => "number",
            Self::String(_) => "string",
            Self::Table => "table",
            Self::Function => "function",
            Self::Null => "userdata",
            Self::Coroutine => "thread",
        }
    }

    pub fn is_absent(self) -> bool {
        matches!(self, Self::Nothing | Self::Nil)
    }

    pub fn is_true(self) -> bool {
        !self.is_absent() && self != Self::Boolean(false)
    }
}

/// Arguments cannot be popped or replaced, so their strings live for `'call`. There is room to push
/// `ffi::LUA_MINSTACK` values; more takes `reserve`.
pub struct Stack<'call> {
    pub(super) state: *mut lua_State,
    arg_count: usize,
    /// The highest slot that must stay as it is.
    guarded: Slot,
    top: Slot,
    limit: Slot,
    is_of_native: bool,
    call: PhantomData<&'call ()>,
}

/// Calls Lua's API on the stack's state.
macro_rules! api {
    ($stack:ident . $function:ident ($($argument:expr),*)) => {
        // SAFETY: the state is live, and the method has checked the slots, their types and the room.
        unsafe { ffi::$function($stack.state $(, $argument)*) }
    };
}

impl<'call> Stack<'call> {
    /// # Safety
    /// `state` is live, has `LUA_MINSTACK` free slots, and is used through nothing else meanwhile.
    pub(super) unsafe fn of(state: *mut lua_State) -> Self {
        // SAFETY: the caller's promise.
        let top = unsafe { ffi::lua_gettop(state) } as usize;
        Self {
            state,
            arg_count: top,
            guarded: top,
            top,
            limit: top + ffi::LUA_MINSTACK as usize,
            is_of_native: false,
            call: PhantomData,
        }
    }

    pub fn arg_count(&self) -> usize {
        self.arg_count
    }

    pub fn top(&self) -> Slot {
        self.top
    }

    /// Makes room to push `count` more values. Lua allows a function 8,000 in all.
    #[must_use]
    pub fn reserve(&mut self, count: usize) -> bool {
        let fits = self.top.saturating_add(count) <= self.limit
            || c_int::try_from(count).is_ok_and(|count| api!(self.lua_checkstack(count)) != 0);
        if fits {
            self.limit = self.limit.max(self.top + count);
        }
        fits
    }

    pub fn get(&self, slot: Slot) -> Value<'_> {
        self.read(slot)
    }

    pub fn arg(&self, slot: Slot) -> Value<'call> {
        if slot <= self.arg_count { self.read(slot) } else { Value::Nothing }
    }

    /// A string, or a number's digits.
    pub fn text_arg(&mut self, slot: Slot) -> Result<&'call [u8], Fault> {
        if let Value::Number(_) = self.arg(slot) {
            api!(self.lua_tolstring(slot as c_int, std::ptr::null_mut()));
        }
        if let Value::String(text) = self.arg(slot) { Ok(text) } else { Err(self.mismatch(slot, "string")) }
    }

    /// A number, or a string that spells one.
    pub fn number_arg(&self, slot: Slot) -> Result<f64, Fault> {
        self.to_number(slot).filter(|_| slot <= self.arg_count).ok_or_else(|| self.mismatch(slot, "number"))
    }

    pub fn to_number(&self, slot: Slot) -> Option<f64> {
        let index = (1..=self.top).contains(&slot).then_some(slot as c_int)?;
        (api!(self.lua_isnumber(index)) != 0).then(|| api!(self.lua_tonumber(index)))
    }

    pub fn mismatch(&self, slot: Slot, expected: &str) -> Fault {
        Fault::Argument(slot, format!("{expected} expected, got {}", self.arg(slot).type_name()))
    }

    pub fn pop(&mut self, count: usize) {
        self.truncate(self.top - count);
    }

    pub fn truncate(&mut self, top: Slot) {
        assert!((self.guarded..=self.top).contains(&top));
        self.top = top;
        api!(self.lua_settop(top as c_int));
    }

    /// Moves the value on top below the `count` that precede it.
    pub fn sink(&mut self, count: usize) {
        self.expect_own(count + 1);
        api!(self.lua_insert((self.top - count) as c_int));
    }

    pub fn push_nil(&mut self) {
        self.grow();
        api!(self.lua_pushnil());
    }

    pub fn push_null(&mut self) {
        self.grow();
        api!(self.lua_pushlightuserdata(std::ptr::null_mut()));
    }

    pub fn push_boolean(&mut self, value: bool) {
        self.grow();
        api!(self.lua_pushboolean(value.into()));
    }

    pub fn push_number(&mut self, value: f64) {
        self.grow();
        api!(self.lua_pushnumber(value));
    }

    pub fn push_string(&mut self, text: impl AsRef<[u8]>) {
        self.grow();
        api!(self.lua_pushlstring_(text.as_ref().as_ptr().cast(), text.as_ref().len()));
    }

    pub fn push_copy(&mut self, slot: Slot) {
        let index = self.index(slot);
        self.grow();
        api!(self.lua_pushvalue(index));
    }

    /// The sizes are hints.
    pub fn push_table(&mut self, items: usize, fields: usize) -> Slot {
        const HINT_MAX: usize = 1 << 20;
        self.grow();
        api!(self.lua_createtable(items.min(HINT_MAX) as c_int, fields.min(HINT_MAX) as c_int));
        self.top
    }

    pub fn push_native(&mut self, native: Native) {
        self.grow();
        api!(self.lua_pushlightuserdata(native as *mut c_void));
        api!(self.lua_pushcclosure(enter, 1));
    }

    /// A function that finds the value at `slot` with `push_upvalue`.
    pub fn push_closure(&mut self, native: Native, slot: Slot) {
        self.grow();
        api!(self.lua_pushlightuserdata(native as *mut c_void));
        self.push_copy(slot);
        api!(self.lua_pushcclosure(enter, 2));
        self.top -= 1;
    }

    /// Nil, unless the running function is a closure.
    pub fn push_upvalue(&mut self) -> Value<'_> {
        assert!(self.is_of_native);
        self.grow();
        api!(self.lua_pushvalue(ffi::lua_upvalueindex(2)));
        self.read(self.top)
    }

    /// A table of these functions.
    pub fn push_library(&mut self, functions: &[(&str, Native)]) -> Slot {
        let table = self.push_table(0, functions.len());
        for (name, native) in functions {
            self.push_native(*native);
            self.set_field(table, name);
        }
        table
    }

    /// Pushes `table[name]`.
    pub fn push_field(&mut self, table: Slot, name: impl AsRef<[u8]>) -> Value<'_> {
        self.push_string(name);
        self.look_up(table)
    }

    /// Pushes `table[index]`.
    pub fn push_item(&mut self, table: Slot, index: i32) -> Value<'_> {
        let table = self.table(table);
        self.grow();
        api!(self.lua_rawgeti_(table, index));
        self.read(self.top)
    }

    /// Replaces the key on top with its value in the table.
    pub fn look_up(&mut self, table: Slot) -> Value<'_> {
        self.expect_own(1);
        api!(self.lua_rawget_(self.table(table)));
        self.read(self.top)
    }

    /// Pops a value into `table[name]`.
    pub fn set_field(&mut self, table: Slot, name: impl AsRef<[u8]>) {
        self.expect_own(1);
        self.push_string(name);
        api!(self.lua_insert(-2));
        assert!(self.set(table).is_ok());
    }

    /// Pops a value into `table[index]`.
    pub fn set_item(&mut self, table: Slot, index: i32) {
        self.expect_own(1);
        api!(self.lua_rawseti_(self.table(table), index));
        self.top -= 1;
    }

    /// Pops a value and the key below it into the table.
    pub fn set(&mut self, table: Slot) -> Result<(), Fault> {
        self.expect_own(2);
        match self.get(self.top - 1) {
            Value::Nil => return Err("table index is nil".into()),
            Value::Number(number) if number.is_nan() => return Err("table index is NaN".into()),
            _ => api!(self.lua_rawset(self.table(table))),
        }
        self.top -= 2;
        Ok(())
    }

    /// What `#table` gives.
    pub fn len(&self, table: Slot) -> usize {
        api!(self.lua_objlen(self.table(table)))
    }

    /// Calls `visit` with the slots of each key and its value. It must not add to the table. Needs room for two.
    pub fn for_each<E>(
        &mut self,
        table: Slot,
        mut visit: impl FnMut(&mut Self, Slot, Slot) -> Result<(), E>,
    ) -> Result<(), E> {
        let (table, guarded, below) = (self.table(table), self.guarded, self.top);
        self.push_nil();
        assert!(self.top < self.limit);
        while api!(self.lua_next(table)) != 0 {
            // Lua raises if the key is changed.
            (self.top, self.guarded) = (below + 2, below + 1);
            let outcome = visit(self, below + 1, below + 2);
            self.guarded = guarded;
            self.truncate(below + usize::from(outcome.is_ok()));
            outcome?;
        }
        self.top = below;
        Ok(())
    }

    pub(super) fn grow(&mut self) {
        assert!(self.top < self.limit, "a push without room");
        self.top += 1;
    }

    /// After a call into Lua, which leaves any number of results.
    pub(super) fn resync(&mut self) {
        self.top = api!(self.lua_gettop()) as usize;
        self.limit = self.limit.max(self.top);
    }

    /// The topmost `count` values may be popped.
    pub(super) fn expect_own(&self, count: usize) {
        assert!(self.top >= self.guarded + count);
    }

    pub(super) fn index(&self, slot: Slot) -> c_int {
        assert!((1..=self.top).contains(&slot));
        slot as c_int
    }

    pub(super) fn table(&self, slot: Slot) -> c_int {
        assert_eq!(api!(self.lua_type(self.index(slot))), ffi::LUA_TTABLE);
        slot as c_int
    }

    /// The caller bounds `'a` by the time that the value stays on the stack.
    fn read<'a>(&self, slot: Slot) -> Value<'a> {
        if !(1..=self.top).contains(&slot) {
            return Value::Nothing;
        }
        let index = slot as c_int;
        match api!(self.lua_type(index)) {
            ffi::LUA_TNIL => Value::Nil,
            ffi::LUA_TBOOLEAN => Value::Boolean(api!(self.lua_toboolean(index)) != 0),
            ffi::LUA_TNUMBER => Value::Number(api!(self.lua_tonumber(index))),
            ffi::LUA_TSTRING => {
                let mut len = 0;
                let start = api!(self.lua_tolstring(index, &mut len));
                // SAFETY: Lua's strings never move or change, and the stack keeps this one alive.
                Value::String(unsafe { std::slice::from_raw_parts(start.cast(), len) })
            }
            ffi::LUA_TTABLE => Value::Table,
            ffi::LUA_TFUNCTION => Value::Function,
            ffi::LUA_TTHREAD => Value::Coroutine,
            _ => Value::Null,
        }
    }
}

/// The C function behind every `Native`, which is its first upvalue.
unsafe extern "C-unwind" fn enter(state: *mut lua_State) -> c_int {
    // SAFETY: Lua calls this with `LUA_MINSTACK` free slots, and `push_native` made the upvalue.
    unsafe {
        let native: Native = std::mem::transmute(ffi::lua_touserdata(state, ffi::lua_upvalueindex(1)));
        let mut stack = Stack { is_of_native: true, ..Stack::of(state) };
        match without_refusals(state, || native(&mut stack)) {
            Ok(count) => {
                assert!(count <= stack.top);
                count as c_int
            }
            Err(fault) => raise(state, fault),
        }
    }
}

/// # Safety
/// Call from a C function of `state`, in which nothing but `fault` owns memory.
pub(super) unsafe fn raise(state: *mut lua_State, fault: Fault) -> c_int {
    const PLAIN: &CStr = c"%s";
    // SAFETY: the text is dropped before anything raises.
    unsafe {
        let (text, argument) = match fault {
            Fault::Value => {
                assert!(ffi::lua_gettop(state) > 0);
                ffi::lua_error(state)
            }
            Fault::Message(text) => (text, None),
            Fault::Argument(slot, text) => (text.into_bytes(), Some(slot as c_int)),
        };
        ffi::lua_settop(state, 0);
        ffi::lua_pushlstring_(state, text.as_ptr().cast(), text.len());
        drop(text);
        match argument {
            Some(slot) => ffi::luaL_argerror(state, slot, ffi::lua_tostring(state, 1)),
            None => ffi::luaL_error(state, PLAIN.as_ptr(), ffi::lua_tostring(state, 1)),
        }
    }
}
