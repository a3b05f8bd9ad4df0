//! Reads JSON's strings and numbers.

use std::ops::Range;

/// Why the text at `position` is no token.
pub struct Flaw {
    pub reason: &'static str,
    pub position: usize,
}

pub enum Number<'text> {
    Decimal(f64),
    /// Hexadecimal, infinite or NaN, as C's `strtod` spells them.
    Exotic(&'text [u8]),
}

pub struct Scanner<'text> {
    text: &'text [u8],
    pub position: usize,
    /// Takes the numbers that `strtod` does and JSON does not.
    lenient: bool,
    unescaped: Vec<u8>,
}

impl<'text> Scanner<'text> {
    pub fn new(text: &'text [u8], lenient: bool) -> Self {
        Self { text, position: 0, lenient, unescaped: Vec::new() }
    }

    /// Skips white space. Zero is the end, whether the text stops or has a zero byte.
    pub fn peek(&mut self) -> u8 {
        self.position = self.skip(self.position, |byte| matches!(byte, b' ' | b'\t' | b'\n' | b'\r'));
        self.byte(self.position)
    }

    /// Steps over `token` if it is next.
    pub fn take<const N: usize>(&mut self, token: &[u8; N]) -> bool {
        let found = self.peek() == token[0] && self.text[self.position..].starts_with(token);
        if found {
            self.position += N;
        }
        found
    }

    /// Starts at the opening quote.
    pub fn string(&mut self) -> Result<&[u8], Flaw> {
        self.position += 1;
        self.unescaped.clear();
        loop {
            let rest = &self.text[self.position..];
            let plain = &rest[..memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len())];
            self.position += plain.len();
            match self.byte(self.position) {
                b'"' => {
                    self.position += 1;
                    if self.unescaped.is_empty() {
                        return Ok(plain);
                    }
                    self.unescaped.extend_from_slice(plain);
                    return Ok(&self.unescaped);
                }
                b'\\' => {
                    self.unescaped.extend_from_slice(plain);
                    self.escape()?;
                }
                _ => return Err(self.flaw("unexpected end of string")),
            }
        }
    }

    fn escape(&mut self) -> Result<(), Flaw> {
        let byte = match self.byte(self.position + 1) {
            literal @ (b'"' | b'/' | b'\\') => literal,
            b'b' => 0x08,
            b'f' => 0x0c,
            b'n' => b'\n',
            b'r' => b'\r',
            b't' => b'\t',
            b'u' => return self.unicode_escape(),
            _ => return Err(self.flaw("invalid escape code")),
        };
        self.unescaped.push(byte);
        self.position += 2;
        Ok(())
    }

    fn unicode_escape(&mut self) -> Result<(), Flaw> {
        const UNIT_LEN: usize = r"\u0000".len();
        let units = self.text[self.position..].as_chunks::<UNIT_LEN>().0.iter().map_while(|escape| {
            let digits = escape.strip_prefix(br"\u")?;
            digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
        });
        let Some(Ok(character)) = char::decode_utf16(units).next() else {
            return Err(self.flaw("invalid unicode escape code"));
        };
        self.unescaped.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
        self.position += UNIT_LEN * character.len_utf16();
        Ok(())
    }

    /// Takes the longest prefix that is a number. This is the last kind of token to try.
    pub fn number(&mut self) -> Result<Number<'text>, Flaw> {
        let start = self.position;
        let first = self.byte(start);
        let body = start + usize::from(matches!(first, b'-' | b'+'));
        let word_end = if self.byte(body).is_ascii_digit() { None } else { self.word_end(body) };
        let is_candidate = matches!(first, b'-' | b'0'..=b'9') || self.lenient && (first == b'+' || word_end.is_some());
        if !is_candidate {
            return Err(self.flaw("invalid token"));
        }
        let has_prefix = self.byte(body) == b'0' && matches!(self.byte(body + 1), b'x' | b'X' | b'0'..=b'9');
        if !self.lenient && (has_prefix || word_end.is_some()) {
            return Err(self.flaw("invalid number"));
        }
        if let Some(end) = word_end.or_else(|| self.hexadecimal_end(body)) {
            self.position = end;
            return Ok(Number::Exotic(&self.text[start..end]));
        }
        let end = self.float_end(body, |byte| byte.is_ascii_digit(), b'e');
        let magnitude = end.and_then(|end| self.take_decimal(body..end)).ok_or_else(|| self.flaw("invalid number"))?;
        Ok(Number::Decimal(if first == b'-' { -magnitude } else { magnitude }))
    }

    fn take_decimal(&mut self, span: Range<usize>) -> Option<f64> {
        const I64_DIGITS: usize = 18;
        self.position = span.end;
        let digits = &self.text[span];
        if digits.len() <= I64_DIGITS && digits.iter().all(u8::is_ascii_digit) {
            return Some(digits.iter().fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0')) as f64);
        }
        str::from_utf8(digits).ok()?.parse().ok()
    }

    /// Where a spelling of infinity or NaN ends.
    fn word_end(&self, start: usize) -> Option<usize> {
        let Some(end) = self.after("nan", start) else {
            return self.after("infinity", start).or_else(|| self.after("inf", start));
        };
        let payload_end =
            self.after("(", end).map(|at| self.skip(at, |byte| byte.is_ascii_alphanumeric() || byte == b'_'));
        payload_end.and_then(|at| self.after(")", at)).or(Some(end))
    }

    fn hexadecimal_end(&self, start: usize) -> Option<usize> {
        self.float_end(self.after("0x", start)?, |byte| byte.is_ascii_hexdigit(), b'p')
    }

    /// Where digits with an optional point and an optional exponent end.
    fn float_end(&self, start: usize, is_digit: impl Fn(u8) -> bool, exponent_letter: u8) -> Option<usize> {
        let whole_end = self.skip(start, &is_digit);
        let has_point = self.byte(whole_end) == b'.';
        let end = if has_point { self.skip(whole_end + 1, &is_digit) } else { whole_end };
        if end - start == usize::from(has_point) {
            return None;
        }
        if self.byte(end).to_ascii_lowercase() != exponent_letter {
            return Some(end);
        }
        let exponent = end + 1 + usize::from(matches!(self.byte(end + 1), b'-' | b'+'));
        let exponent_end = self.skip(exponent, |byte| byte.is_ascii_digit());
        Some(if exponent_end > exponent { exponent_end } else { end })
    }

    /// Where `word` ends, if it is at `start` in any case.
    fn after(&self, word: &str, start: usize) -> Option<usize> {
        let end = start + word.len();
        self.text.get(start..end)?.eq_ignore_ascii_case(word.as_bytes()).then_some(end)
    }

    fn skip(&self, mut position: usize, wanted: impl Fn(u8) -> bool) -> usize {
        while self.text.get(position).is_some_and(|&byte| wanted(byte)) {
            position += 1;
        }
        position
    }

    fn byte(&self, position: usize) -> u8 {
        self.text.get(position).copied().unwrap_or(0)
    }

    fn flaw(&self, reason: &'static str) -> Flaw {
        Flaw { reason, position: self.position }
    }
}
