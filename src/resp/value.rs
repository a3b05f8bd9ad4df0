//! Replies in RESP2, as another server sends them.

use super::parse_integer;

const DEPTH_MAX: usize = 8;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Value {
    /// A status or a bulk string.
    Text(Vec<u8>),
    Error(Vec<u8>),
    Integer(i64),
    Null,
    Array(Vec<Value>),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Unparsed {
    Incomplete,
    Malformed,
}

impl Value {
    /// Takes one from the front of `input`. After an error, `input` is somewhere inside it.
    pub fn parse(input: &mut &[u8]) -> Result<Self, Unparsed> {
        Self::parse_within(input, DEPTH_MAX)
    }

    fn parse_within(input: &mut &[u8], depth: usize) -> Result<Self, Unparsed> {
        let len = memchr::memmem::find(input, b"\r\n").ok_or(Unparsed::Incomplete)?;
        let (kind, line) = input[..len].split_first().ok_or(Unparsed::Malformed)?;
        *input = &input[len + 2..];
        Ok(match (kind, parse_integer(line)) {
            (b'+', _) => Self::Text(line.into()),
            (b'-', _) => Self::Error(line.into()),
            (b':', Some(number)) => Self::Integer(number),
            (b'$' | b'*', Some(-1)) => Self::Null,
            (b'$', Some(len @ 0..)) => {
                let text = input.split_off(..len as usize + 2).ok_or(Unparsed::Incomplete)?;
                Self::Text(text.strip_suffix(b"\r\n").ok_or(Unparsed::Malformed)?.into())
            }
            (b'*', Some(count @ 0..)) if depth > 0 => {
                Self::Array((0..count).map(|_| Self::parse_within(input, depth - 1)).collect::<Result<_, _>>()?)
            }
            _ => return Err(Unparsed::Malformed),
        })
    }

    pub fn text(&self) -> Option<&[u8]> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    /// Empty unless it is an array.
    pub fn items(&self) -> &[Self] {
        if let Self::Array(items) = self { items } else { &[] }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_is_incomplete_until_its_last_byte_and_nonsense_is_malformed() {
        let bytes = b"*5\r\n+OK\r\n-ERR no\r\n:-7\r\n$-1\r\n*1\r\n$4\r\na\r\nb\r\n";
        assert!((0..bytes.len()).all(|len| Value::parse(&mut &bytes[..len]) == Err(Unparsed::Incomplete)));
        let inner = Value::Array(vec![Value::Text("a\r\nb".into())]);
        let items = [Value::Text("OK".into()), Value::Error("ERR no".into()), Value::Integer(-7), Value::Null, inner];
        assert_eq!(Value::parse(&mut &bytes[..]).unwrap().items(), items);
        for bytes in ["\r\n", "HTTP/1.1 400\r\n", ":x\r\n", "$-2\r\n", "$1\r\nabc", &"*1\r\n".repeat(9)] {
            assert_eq!(Value::parse(&mut bytes.as_bytes()), Err(Unparsed::Malformed), "{bytes}");
        }
        assert_eq!(
            Value::parse(&mut &b"*9223372036854775807\r\n$9223372036854775807\r\n"[..]),
            Err(Unparsed::Incomplete)
        );
    }
}
