//! Where the settings live. Those of `cjson` itself belong to the process, so that all shards agree.
//! The functions of a `cjson.new()` keep theirs in a table, which is their upvalue.

use crate::lua::stack::{Slot, Stack, Value};
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub enum Setting {
    SparseConvert,
    SparseRatio,
    SparseSafe,
    EncodeMaxDepth,
    DecodeMaxDepth,
    NumberPrecision,
    /// Only reported back: no buffer outlives a call.
    KeepBuffer,
    EncodeInvalidNumbers,
    DecodeInvalidNumbers,
}

pub const OFF: i32 = 0;
pub const ON: i32 = 1;
/// The third choice of `EncodeInvalidNumbers`.
pub const AS_NULL: i32 = 2;

const COUNT: usize = Setting::DecodeInvalidNumbers as usize + 1;

/// `None` until a script changes it.
struct Override(AtomicI32);

impl Override {
    /// No setting is negative.
    const NONE: i32 = -1;

    fn get(&self) -> Option<i32> {
        Some(self.0.load(Relaxed)).filter(|&value| value != Self::NONE)
    }
}

static SHARED: [Override; COUNT] = [const { Override(AtomicI32::new(Override::NONE)) }; COUNT];

impl Setting {
    fn default_value(self) -> i32 {
        match self {
            Self::SparseConvert | Self::EncodeInvalidNumbers => OFF,
            Self::KeepBuffer | Self::DecodeInvalidNumbers => ON,
            Self::SparseRatio => 2,
            Self::SparseSafe => 10,
            Self::EncodeMaxDepth | Self::DecodeMaxDepth => 1000,
            Self::NumberPrecision => 14,
        }
    }

    pub fn set(self, stack: &mut Stack, value: i32) {
        if stack.push_upvalue() == Value::Table {
            let own = stack.top();
            stack.push_number(value.into());
            stack.set_item(own, self as i32);
        } else {
            SHARED[self as usize].0.store(value, Relaxed);
        }
        stack.pop(1);
    }
}

/// The values that hold for the running function.
pub fn read<const N: usize>(stack: &mut Stack, settings: [Setting; N]) -> [i32; N] {
    let own = (stack.push_upvalue() == Value::Table).then(|| stack.top());
    let values = settings.map(|setting| {
        let changed = match own {
            Some(table) => read_own(stack, table, setting),
            None => SHARED[setting as usize].get(),
        };
        changed.unwrap_or(setting.default_value())
    });
    stack.pop(1);
    values
}

fn read_own(stack: &mut Stack, table: Slot, setting: Setting) -> Option<i32> {
    let value = match stack.push_item(table, setting as i32) {
        Value::Number(number) => Some(number as i32),
        _ => None,
    };
    stack.pop(1);
    value
}

/// Pushes an upvalue in which nothing has been changed.
pub fn push_defaults(stack: &mut Stack) -> Slot {
    stack.push_table(0, 0)
}

pub fn reset_settings() {
    for setting in &SHARED {
        setting.0.store(Override::NONE, Relaxed);
    }
}
