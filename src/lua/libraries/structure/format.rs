//! The format string.

use crate::lua::stack::Fault;

pub const INTEGER_SIZE_MAX: usize = 32;

#[derive(Clone, Copy)]
pub enum Kind {
    Signed,
    Unsigned,
    Float,
    Double,
    /// `x`
    Gap,
    /// `cN`
    Fixed,
    /// `c0`: the whole string when packing, and as long as the last value says when unpacking.
    Counted,
    /// `s`
    Terminated,
    /// Anything else, which is for `Format::obey`.
    Directive(u8),
}

pub struct Field {
    pub kind: Kind,
    /// The bytes before it that align it.
    pub padding: usize,
    /// Zero when the data decides.
    pub size: usize,
}

pub struct Format<'text> {
    rest: &'text [u8],
    big_endian: bool,
    alignment_max: usize,
}

impl<'text> Format<'text> {
    pub fn new(text: &'text [u8]) -> Self {
        Self { rest: text, big_endian: cfg!(target_endian = "big"), alignment_max: 1 }
    }

    /// `offset` is where the last field ended.
    pub fn next_field(&mut self, offset: usize) -> Result<Option<Field>, Fault> {
        let Some(&option) = self.rest.split_off_first() else { return Ok(None) };
        let integer = if option.is_ascii_lowercase() { Kind::Signed } else { Kind::Unsigned };
        let (kind, size) = match option {
            b'b' | b'B' => (integer, 1),
            b'h' | b'H' => (integer, 2),
            b'i' | b'I' => (integer, self.integer_size()?),
            b'l' | b'L' | b'T' => (integer, 8),
            b'f' => (Kind::Float, 4),
            b'd' => (Kind::Double, 8),
            b'x' => (Kind::Gap, 1),
            b's' => (Kind::Terminated, 0),
            b'c' => match self.count_or(1)? {
                0 => (Kind::Counted, 0),
                size => (Kind::Fixed, size),
            },
            _ => (Kind::Directive(option), 0),
        };
        // Redis masks even when the size is no power of two, which aligns nothing but is the layout.
        let mask = if option == b'c' { 0 } else { size.min(self.alignment_max).saturating_sub(1) };
        Ok(Some(Field { kind, padding: (mask + 1 - (offset & mask)) & mask, size }))
    }

    pub fn obey(&mut self, directive: u8) -> Result<(), Fault> {
        match directive {
            b' ' => {}
            b'<' | b'>' => self.big_endian = directive == b'>',
            b'!' => match self.count_or(8)? {
                alignment if alignment.is_power_of_two() => self.alignment_max = alignment,
                other => return Err(format!("alignment {other} is not a power of 2").into()),
            },
            _ => return Err(Fault::Argument(1, format!("invalid format option '{}'", char::from(directive)))),
        }
        Ok(())
    }

    /// Turns little-endian bytes into the format's order, or back.
    pub fn reorder(&self, bytes: &mut [u8]) {
        if self.big_endian {
            bytes.reverse();
        }
    }

    fn integer_size(&mut self) -> Result<usize, Fault> {
        match self.count_or(4)? {
            size @ ..=INTEGER_SIZE_MAX => Ok(size),
            size => Err(format!("integral size {size} is larger than limit of {INTEGER_SIZE_MAX}").into()),
        }
    }

    fn count_or(&mut self, default: usize) -> Result<usize, Fault> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        if digits.is_empty() {
            return Ok(default);
        }
        let count = digits.iter().try_fold(0i32, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()));
        Ok(count.ok_or("integral size overflow")? as usize)
    }
}
