//! `cjson.decode`.

use super::expect_one_argument;
use super::scan::{Flaw, Number, Scanner};
use super::settings::{self, ON, Setting};
use crate::lua::stack::{Fault, Slot, Stack};

pub fn decode(stack: &mut Stack) -> Result<usize, Fault> {
    expect_one_argument(stack)?;
    let text = stack.text_arg(1)?;
    if let [0, _, ..] | [_, 0, ..] = text {
        return Err("JSON parser does not support UTF-16 or UTF-32".into());
    }
    let [max_depth, invalid_numbers] = settings::read(stack, [Setting::DecodeMaxDepth, Setting::DecodeInvalidNumbers]);
    let mut decoder = Decoder { scanner: Scanner::new(text, invalid_numbers == ON), max_depth };
    decoder.value(stack, 0)?;
    if decoder.scanner.peek() == 0 { Ok(1) } else { Err(decoder.unexpected("the end")) }
}

struct Decoder<'text> {
    scanner: Scanner<'text>,
    max_depth: i32,
}

impl Decoder<'_> {
    fn value(&mut self, stack: &mut Stack, depth: i32) -> Result<(), Fault> {
        match self.scanner.peek() {
            b'"' => stack.push_string(self.scanner.string().map_err(|flaw| expected("value", flaw))?),
            b'{' => self.object(stack, depth + 1)?,
            b'[' => self.array(stack, depth + 1)?,
            b't' if self.scanner.take(b"true") => stack.push_boolean(true),
            b'f' if self.scanner.take(b"false") => stack.push_boolean(false),
            b'n' if self.scanner.take(b"null") => stack.push_null(),
            _ => match self.scanner.number() {
                Ok(Number::Decimal(number)) => stack.push_number(number),
                Ok(Number::Exotic(spelling)) => push_coerced(stack, spelling),
                Err(_) => return Err(self.unexpected("value")),
            },
        }
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack, depth: i32) -> Result<(), Fault> {
        const KEY: &str = "object key string";
        let table = self.open_table(stack, depth, 3)?;
        if self.scanner.take(b"}") {
            return Ok(());
        }
        loop {
            if self.scanner.peek() != b'"' {
                return Err(self.unexpected(KEY));
            }
            stack.push_string(self.scanner.string().map_err(|flaw| expected(KEY, flaw))?);
            self.require(b":", "colon")?;
            self.value(stack, depth)?;
            stack.set(table)?;
            if !self.scanner.take(b",") {
                return self.require(b"}", "comma or object end");
            }
        }
    }

    fn array(&mut self, stack: &mut Stack, depth: i32) -> Result<(), Fault> {
        let table = self.open_table(stack, depth, 2)?;
        if self.scanner.take(b"]") {
            return Ok(());
        }
        for index in 1..=i32::MAX {
            self.value(stack, depth)?;
            stack.set_item(table, index);
            if !self.scanner.take(b",") {
                break;
            }
        }
        self.require(b"]", "comma or array end")
    }

    /// Starts at the bracket. Lua's stack bounds the recursion, however high the setting is.
    fn open_table(&mut self, stack: &mut Stack, depth: i32, slots: usize) -> Result<Slot, Fault> {
        self.scanner.position += 1;
        if depth > self.max_depth || !stack.reserve(slots) {
            let position = self.scanner.position;
            return Err(format!("Found too many nested data structures ({depth}) at character {position}").into());
        }
        Ok(stack.push_table(0, 0))
    }

    fn require(&mut self, mark: &[u8; 1], wanted: &str) -> Result<(), Fault> {
        if self.scanner.take(mark) { Ok(()) } else { Err(self.unexpected(wanted)) }
    }

    /// Names the next token, or what is wrong with it.
    #[cold]
    fn unexpected(&mut self, wanted: &str) -> Fault {
        let scanner = &mut self.scanner;
        let first = scanner.peek();
        let position = scanner.position;
        let token = match first {
            0 => Ok("T_END"),
            b'{' => Ok("T_OBJ_BEGIN"),
            b'}' => Ok("T_OBJ_END"),
            b'[' => Ok("T_ARR_BEGIN"),
            b']' => Ok("T_ARR_END"),
            b':' => Ok("T_COLON"),
            b',' => Ok("T_COMMA"),
            b'"' => scanner.string().map(|_| "T_STRING"),
            _ if scanner.take(b"true") || scanner.take(b"false") => Ok("T_BOOLEAN"),
            _ if scanner.take(b"null") => Ok("T_NULL"),
            _ => scanner.number().map(|_| "T_NUMBER"),
        };
        expected(wanted, token.map_or_else(|flaw| flaw, |reason| Flaw { reason, position }))
    }
}

#[cold]
fn expected(wanted: &str, found: Flaw) -> Fault {
    format!("Expected {wanted} but found {} at character {}", found.reason, found.position + 1).into()
}

/// Lua turns a string into a number with `strtod`.
#[cold]
fn push_coerced(stack: &mut Stack, spelling: &[u8]) {
    stack.push_string(spelling);
    let number = stack.to_number(stack.top()).unwrap_or(f64::NAN);
    stack.pop(1);
    stack.push_number(number);
}
