//! Finds, without running a script, every command that it can call and what it passes as each argument.
//!
//! It follows each register through the bytecode. `redis`, `redis.call` and `KEYS` may be copied, read
//! and called; once one is stored, passed, returned or captured, anything could happen, and it gives up.

use super::bytecode::{Instruction, Operation, Prototype};

/// Instructions times registers. A larger function is not worth the time.
const STATES_MAX: usize = 1 << 20;
/// They lead to the globals, to new code, or to operators that do what they like.
const UNBOUNDED_GLOBALS: [&[u8]; 4] = [b"_G", b"load", b"loadstring", b"setmetatable"];

/// What is known of an argument to `redis.call`.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Argument<'a> {
    Text(&'a [u8]),
    /// One of `KEYS`, or nil.
    Key,
    /// One of `KEYS` with more after it.
    KeyPrefixed,
    Unknown,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Value<'a> {
    Plain(Argument<'a>),
    /// `pairs` or `ipairs`.
    Walker,
    /// The function that a walker returned for `KEYS`.
    KeyIterator,
    /// `unpack`.
    Spreader,
    Api,
    Caller,
    Keys,
    /// One of the last three on some paths.
    Mixed,
}

const UNKNOWN: Value = Value::Plain(Argument::Unknown);

impl Value<'_> {
    fn is_guarded(self) -> bool {
        matches!(self, Self::Api | Self::Caller | Self::Keys | Self::Mixed)
    }

    fn or(self, other: Self) -> Self {
        match (self, other) {
            _ if self == other => self,
            _ if self.is_guarded() || other.is_guarded() => Self::Mixed,
            _ => UNKNOWN,
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Register<'a> {
    value: Value<'a>,
    /// A closure shares it, and may read or change it at any time.
    is_captured: bool,
}

#[derive(Clone, PartialEq, Eq)]
struct Frame<'a> {
    registers: Vec<Register<'a>>,
    /// After a call that leaves any number of results: the first one's register, and what they all are.
    open: (usize, Argument<'a>),
}

/// `accept` gets each call's arguments, and whether the last stands for any number of its kind.
pub fn has_only_calls(script: &Prototype, mut accept: impl FnMut(&[Argument], bool) -> bool) -> bool {
    follow(script, &mut accept).is_some()
}

fn follow(function: &Prototype, accept: &mut impl FnMut(&[Argument], bool) -> bool) -> Option<()> {
    if function.code.len() * function.register_count > STATES_MAX {
        return None;
    }
    let mut frames = vec![None; function.code.len()];
    let registers = vec![Register { value: UNKNOWN, is_captured: false }; function.register_count];
    let mut pending = vec![(0, Frame { registers, open: (0, Argument::Unknown) })];
    while let Some((at, mut frame)) = pending.pop() {
        let known: &mut Option<Frame> = frames.get_mut(at)?;
        if let Some(known) = known {
            frame.merge(known);
            if frame == *known {
                continue;
            }
        }
        *known = Some(frame.clone());
        let [first, second] = frame.step(function, at, accept)?;
        pending.extend(second.map(|next| (next, frame.clone())));
        pending.extend(first.map(|next| (next, frame)));
    }
    function.children.iter().try_for_each(|child| follow(child, accept))
}

impl<'a> Frame<'a> {
    fn merge(&mut self, other: &Self) {
        for (own, other) in self.registers.iter_mut().zip(&other.registers) {
            *own = Register { value: own.value.or(other.value), is_captured: own.is_captured || other.is_captured };
        }
        let tail = if self.open.1 == other.open.1 { self.open.1 } else { Argument::Unknown };
        self.open = (self.open.0.max(other.open.0), tail);
    }

    /// Returns the instructions that can follow.
    fn step(
        &mut self,
        function: &Prototype<'a>,
        at: usize,
        accept: &mut impl FnMut(&[Argument], bool) -> bool,
    ) -> Option<[Option<usize>; 2]> {
        let (instruction, open) = (function.code[at], std::mem::replace(&mut self.open, (0, Argument::Unknown)));
        let ([a, b, c], next) = (instruction.operands(), at + 1);
        let constant = |index: usize| function.constants.get(index).copied().flatten();
        let target = || next.checked_add_signed(instruction.distance());
        let end =
            |first: usize, count_plus_one: usize| count_plus_one.checked_sub(1).map_or(open.0, |count| first + count);
        match instruction.operation()? {
            Operation::Move => self.set(a, self.get(b))?,
            Operation::LoadConstant => {
                self.set(a, constant(instruction.wide()).map_or(UNKNOWN, |text| Value::Plain(Argument::Text(text))))?;
            }
            Operation::LoadBoolean => return self.set(a, UNKNOWN).map(|()| [Some(next + c.min(1)), None]),
            Operation::LoadNil => self.forget(a..b + 1),
            Operation::GetUpvalue | Operation::NewTable => self.set(a, UNKNOWN)?,
            Operation::GetGlobal => self.set(a, global(constant(instruction.wide())?)?)?,
            Operation::GetTable => {
                let name = c.checked_sub(Instruction::FIRST_CONSTANT).and_then(constant);
                self.set(a, self.release([c]).and_then(|()| field(self.get(b), name))?)?;
            }
            Operation::SetOuter => self.release([a])?,
            Operation::SetTable => self.release([a, b, c])?,
            Operation::Method => self.release([b, c]).map(|()| self.forget(a..a + 2))?,
            Operation::Arithmetic => self.release([b, c]).and_then(|()| self.set(a, UNKNOWN))?,
            Operation::Unary => self.set(a, UNKNOWN)?,
            Operation::Concatenate => {
                let is_prefixed = matches!(self.get(b), Value::Plain(Argument::Key | Argument::KeyPrefixed));
                self.release(b..=c).map(|()| self.forget(b..c + 1))?;
                self.set(a, if is_prefixed { Value::Plain(Argument::KeyPrefixed) } else { UNKNOWN })?;
            }
            Operation::Jump => return Some([target(), None]),
            Operation::Compare => return Some([Some(next), Some(next + 1)]),
            Operation::TestAndSet => {
                return self.set(a, self.get(a).or(self.get(b))).map(|()| [Some(next), Some(next + 1)]);
            }
            Operation::Call => self.call(a, end(a + 1, b), (b == 0).then_some(open.1), accept)?,
            Operation::Return => return self.release(a..end(a, b)).map(|()| [None, None]),
            Operation::ForLoop | Operation::ForPrepare => {
                self.forget(a..a + 4);
                return Some([Some(next), target()]);
            }
            Operation::IteratorLoop => {
                let walks_keys = [self.get(a), self.get(a + 1)] == [Value::KeyIterator, Value::Keys];
                self.release([a + 2].into_iter().chain((a..a + 2).filter(|_| !walks_keys)))?;
                self.forget(a + 2..self.registers.len());
                if walks_keys && c >= 2 {
                    self.set(a + 4, Value::Plain(Argument::Key))?;
                }
                return Some([Some(next), Some(next + 1)]);
            }
            // With no count of its own, the next word is one.
            Operation::SetList => {
                let end = if b == 0 { open.0 } else { a + 1 + b };
                return self.release(a + 1..end).map(|()| [Some(next + usize::from(c == 0)), None]);
            }
            Operation::Close => {
                self.registers.get_mut(a..)?.iter_mut().for_each(|register| register.is_captured = false)
            }
            // A word follows for each upvalue, and says where it comes from.
            Operation::Closure => {
                let count = function.children.get(instruction.wide())?.upvalue_count;
                self.set(a, UNKNOWN)?;
                for source in function.code.get(next..next + count)? {
                    if source.operation() == Some(Operation::Move) {
                        let register = source.operands()[1];
                        self.release([register])?;
                        *self.registers.get_mut(register)? = Register { value: UNKNOWN, is_captured: true };
                    }
                }
                return Some([Some(next + count), None]);
            }
            Operation::Varargs => {
                self.forget(a..if b == 0 { self.registers.len() } else { a + b - 1 });
                self.open = (a, Argument::Unknown);
            }
        }
        Some([Some(next), None])
    }

    /// The arguments lie between `callee` and `end`, and any number of `tail` may follow.
    fn call(
        &mut self,
        callee: usize,
        end: usize,
        tail: Option<Argument<'a>>,
        accept: &mut impl FnMut(&[Argument], bool) -> bool,
    ) -> Option<()> {
        let (function, takes_keys) = (self.get(callee), end > callee + 1 && self.get(callee + 1) == Value::Keys);
        let only_reads_keys = takes_keys && matches!(function, Value::Walker | Value::Spreader);
        self.release(callee + 1 + usize::from(only_reads_keys)..end)?;
        if function == Value::Caller {
            let known =
                |register| if let Value::Plain(argument) = self.get(register) { argument } else { Argument::Unknown };
            let arguments: Vec<_> = (callee + 1..end).map(known).chain(tail).collect();
            accept(&arguments, tail.is_some()).then_some(())?;
        } else {
            self.release([callee])?;
        }
        self.forget(callee..self.registers.len());
        self.open = (callee, Argument::Unknown);
        match function {
            Value::Walker if takes_keys => {
                self.set(callee, Value::KeyIterator).and(self.set(callee + 1, Value::Keys))?;
                // So that whatever takes all the results is seen to take the table.
                self.open.0 = callee + 2;
            }
            Value::Spreader if takes_keys => self.open.1 = Argument::Key,
            _ => {}
        }
        Some(())
    }

    /// A constant counts as unknown.
    fn get(&self, operand: usize) -> Value<'a> {
        self.registers.get(operand).map_or(UNKNOWN, |register| register.value)
    }

    fn set(&mut self, register: usize, value: Value<'a>) -> Option<()> {
        let register = self.registers.get_mut(register)?;
        register.value = if register.is_captured { (!value.is_guarded()).then_some(UNKNOWN)? } else { value };
        Some(())
    }

    fn forget(&mut self, registers: std::ops::Range<usize>) {
        self.registers
            .iter_mut()
            .take(registers.end)
            .skip(registers.start)
            .for_each(|register| register.value = UNKNOWN);
    }

    /// These operands go where they cannot be followed.
    fn release(&self, operands: impl IntoIterator<Item = usize>) -> Option<()> {
        operands.into_iter().all(|operand| !self.get(operand).is_guarded()).then_some(())
    }
}

fn global(name: &[u8]) -> Option<Value<'static>> {
    match name {
        b"redis" => Some(Value::Api),
        b"KEYS" => Some(Value::Keys),
        b"pairs" | b"ipairs" => Some(Value::Walker),
        b"unpack" => Some(Value::Spreader),
        _ => (!UNBOUNDED_GLOBALS.contains(&name)).then_some(UNKNOWN),
    }
}

fn field(table: Value, name: Option<&[u8]>) -> Option<Value<'static>> {
    match table {
        Value::Api if matches!(name?, b"call" | b"pcall") => Some(Value::Caller),
        Value::Keys => Some(Value::Plain(Argument::Key)),
        Value::Mixed => None,
        _ => Some(UNKNOWN),
    }
}
