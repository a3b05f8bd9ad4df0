//! Frames requests. It resumes where it stopped, so a request costs the same however it is split.

use super::{Span, encode_command, parse_integer, split_words};
use bytes::Bytes;

/// The longest inline request or length line.
const LINE_BYTES_MAX: usize = 64 * 1024;
const ANONYMOUS_ARGS_MAX: usize = 10;
const ANONYMOUS_BULK_BYTES_MAX: usize = 16 * 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    pub bulk_bytes_max: usize,
    /// The client still owes a password, so it may send only small requests.
    pub is_anonymous: bool,
}

impl Limits {
    /// Callers give up on an unfinished request of this size, which keeps positions in 32 bits.
    pub const REQUEST_BYTES_MAX: usize = 2 << 30;
    pub const NONE: Self = Self { bulk_bytes_max: Self::REQUEST_BYTES_MAX, is_anonymous: false };
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooLong,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountTooLong,
    #[error("invalid multibulk length")]
    BadCount,
    #[error("unauthenticated multibulk length")]
    AnonymousCount,
    #[error("too big bulk count string")]
    LengthTooLong,
    #[error("expected '$', got '{}'", char::from(*.0))]
    NotBulk(u8),
    #[error("invalid bulk length")]
    BadLength,
    #[error("unauthenticated bulk length")]
    AnonymousLength,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    Incomplete,
    /// A blank line or an empty array, which gets no reply.
    Nothing {
        end: usize,
    },
    /// A well-formed array; the spans point into the input.
    Request {
        end: usize,
    },
    /// An inline request, or an array with sloppy line ends. The spans point into `canonical`, the
    /// form that is safe to pass on to a replica.
    Rewritten {
        end: usize,
        canonical: Bytes,
    },
}

#[derive(Default)]
pub struct RequestParser {
    unfinished: Option<Unfinished>,
}

/// Positions count from the request's first byte, since the input may move.
struct Unfinished {
    count: usize,
    spans: Vec<Span>,
    next_arg_at: usize,
    wanted: usize,
    is_canonical: bool,
}

impl RequestParser {
    /// Reads the request that begins at `input[start]` and replaces `spans` with its arguments.
    /// After `Incomplete`, the next call must be for the same request.
    #[inline]
    pub fn parse(
        &mut self,
        input: &[u8],
        start: usize,
        limits: Limits,
        spans: &mut Vec<Span>,
    ) -> Result<Parsed, ProtocolError> {
        if self.unfinished.is_none()
            && !limits.is_anonymous
            && let Some(end) = parse_whole(input, start, limits.bulk_bytes_max, spans)
        {
            return Ok(Parsed::Request { end });
        }
        self.parse_stepwise(input, start, limits, spans)
    }

    pub fn is_between_requests(&self) -> bool {
        self.unfinished.is_none()
    }

    /// How long the unfinished request is known to be, at least.
    pub fn wanted(&self) -> usize {
        self.unfinished.as_ref().map_or(0, |unfinished| unfinished.wanted)
    }

    #[cold]
    fn parse_stepwise(
        &mut self,
        input: &[u8],
        start: usize,
        limits: Limits,
        spans: &mut Vec<Span>,
    ) -> Result<Parsed, ProtocolError> {
        let request = &input[start..];
        let mut state = match (self.unfinished.take(), request.first()) {
            (Some(state), _) => state,
            (None, None) => return Ok(Parsed::Incomplete),
            (None, Some(b'*')) => {
                let Some(line) = line(request, ProtocolError::CountTooLong)? else {
                    return Ok(Parsed::Incomplete);
                };
                let count = line.number().filter(|count| *count <= i64::from(i32::MAX));
                let count = count.ok_or(ProtocolError::BadCount)?.max(0) as usize;
                if count == 0 {
                    return Ok(Parsed::Nothing { end: start + line.0.len() });
                }
                if limits.is_anonymous && count > ANONYMOUS_ARGS_MAX {
                    return Err(ProtocolError::AnonymousCount);
                }
                Unfinished {
                    count,
                    spans: Vec::new(),
                    next_arg_at: line.0.len(),
                    wanted: 0,
                    is_canonical: line.0.ends_with(b"\n"),
                }
            }
            (None, Some(_)) => return parse_inline(request, start, spans),
        };
        while state.spans.len() < state.count {
            if !state.read_arg(request, limits)? {
                self.unfinished = Some(state);
                return Ok(Parsed::Incomplete);
            }
        }
        let end = start + state.next_arg_at;
        if !state.is_canonical {
            let args: Vec<_> = state.spans.iter().map(|span| &request[span.range()]).collect();
            return Ok(rewrite(&args, end, spans));
        }
        spans.clear();
        spans.extend(state.spans.iter().map(|span| Span::new(start + span.range().start, start + span.range().end)));
        Ok(Parsed::Request { end })
    }
}

impl Unfinished {
    /// Returns whether the whole argument was there.
    fn read_arg(&mut self, request: &[u8], limits: Limits) -> Result<bool, ProtocolError> {
        let Some(line) = line(&request[self.next_arg_at..], ProtocolError::LengthTooLong)? else {
            return Ok(false);
        };
        if line.0[0] != b'$' {
            return Err(ProtocolError::NotBulk(line.0[0]));
        }
        let len = line.number().and_then(|len| usize::try_from(len).ok());
        let len = len.filter(|len| *len <= limits.bulk_bytes_max).ok_or(ProtocolError::BadLength)?;
        if limits.is_anonymous && len > ANONYMOUS_BULK_BYTES_MAX {
            return Err(ProtocolError::AnonymousLength);
        }
        let first = self.next_arg_at + line.0.len();
        self.wanted = first + len + 2;
        let Some(ending) = request.get(first + len..self.wanted) else {
            return Ok(false);
        };
        self.is_canonical &= line.0.ends_with(b"\n") && ending == b"\r\n";
        self.spans.push(Span::new(first, first + len));
        self.next_arg_at = self.wanted;
        Ok(true)
    }
}

/// A type byte, a number, a carriage return and one more byte, which Redis does not check.
struct Line<'a>(&'a [u8]);

impl Line<'_> {
    fn number(&self) -> Option<i64> {
        parse_integer(&self.0[1..self.0.len() - 2])
    }
}

fn line(input: &[u8], too_long: ProtocolError) -> Result<Option<Line<'_>>, ProtocolError> {
    match memchr::memchr(b'\r', input) {
        Some(at) => Ok(input.get(..at + 2).map(Line)),
        None if input.len() > LINE_BYTES_MAX => Err(too_long),
        None => Ok(None),
    }
}

fn parse_inline(request: &[u8], start: usize, spans: &mut Vec<Span>) -> Result<Parsed, ProtocolError> {
    let Some(newline) = memchr::memchr(b'\n', request) else {
        let is_too_long = request.len() > LINE_BYTES_MAX;
        return if is_too_long { Err(ProtocolError::InlineTooLong) } else { Ok(Parsed::Incomplete) };
    };
    let words = split_words(&request[..newline]).ok_or(ProtocolError::UnbalancedQuotes)?;
    let end = start + newline + 1;
    Ok(if words.is_empty() { Parsed::Nothing { end } } else { rewrite(&words, end, spans) })
}

fn rewrite(args: &[impl AsRef<[u8]>], end: usize, spans: &mut Vec<Span>) -> Parsed {
    let canonical = Bytes::from(encode_command(args));
    parse_whole(&canonical, 0, usize::MAX, spans).expect("our own encoding is canonical");
    Parsed::Rewritten { end, canonical }
}

/// The common case: a canonical request that is all there. Anything else is `None`.
#[inline(always)]
fn parse_whole(input: &[u8], start: usize, bulk_bytes_max: usize, spans: &mut Vec<Span>) -> Option<usize> {
    spans.clear();
    append_whole_request(input, start, bulk_bytes_max, spans)
}

/// The same after what `spans` holds. On `None` it may have added some.
#[inline(always)]
pub fn append_whole_request(input: &[u8], start: usize, bulk_bytes_max: usize, spans: &mut Vec<Span>) -> Option<usize> {
    let (count, mut at) = header(input, start, b'*')?;
    for _ in 0..count {
        let (len, first) = header(input, at, b'$')?;
        at = first + len + 2;
        if len > bulk_bytes_max || input.get(first + len..at)? != b"\r\n" {
            return None;
        }
        spans.push(Span::new(first, first + len));
    }
    (count > 0).then_some(at)
}

/// Reads `<kind><digits>\r\n`; returns the number and the position after the line.
#[inline(always)]
fn header(input: &[u8], at: usize, kind: u8) -> Option<(usize, usize)> {
    const DIGITS_MAX: usize = 10;
    let digit = |byte: u8| usize::from(byte - b'0');
    match *input.get(at..)? {
        [first, ..] if first != kind => None,
        [_, only @ b'0'..=b'9', b'\r', b'\n', ..] => Some((digit(only), at + 4)),
        [_, tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => Some((digit(tens) * 10 + digit(ones), at + 5)),
        [_, hundreds @ b'1'..=b'9', tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Some((digit(hundreds) * 100 + digit(tens) * 10 + digit(ones), at + 6))
        }
        [_, b'1'..=b'9', ..] => {
            let (mut number, mut next) = (0, at + 1);
            while next <= at + DIGITS_MAX && input.get(next)?.is_ascii_digit() {
                number = number * 10 + digit(input[next]);
                next += 1;
            }
            (input.get(next..next + 2)? == b"\r\n" && number <= i32::MAX as usize).then_some((number, next + 2))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests;
