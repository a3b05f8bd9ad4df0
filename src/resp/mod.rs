//! The Redis wire protocol, without I/O.

mod args;
mod double;
mod grisu;
mod input;
mod number;
mod reply;
mod request;
mod rope;
mod value;
mod words;

pub use args::{Args, OwnedArgs, Span};
pub use double::{DoubleText, is_plain_double, parse_double, parse_double_loosely};
pub use input::{InputBuffer, READ_BYTES_MAX};
pub use number::parse_integer;
pub use reply::{Protocol, Reply, encode_command, write_command};
pub use request::{Limits, Parsed, ProtocolError, RequestParser, append_whole_request};
pub use rope::{Rope, SHARE_BYTES_MIN, Sink};
pub use value::{Unparsed, Value};
pub use words::{quote_word, split_words};

/// Quotes untrusted bytes for a log line or an INFO field, cut to a readable length.
pub fn printable(bytes: &[u8]) -> String {
    const SHOWN_BYTES_MAX: usize = 200;
    let mut text = bytes[..bytes.len().min(SHOWN_BYTES_MAX)].escape_ascii().to_string();
    if bytes.len() > SHOWN_BYTES_MAX {
        text.push_str("...");
    }
    text
}

/// The first `N` digits of the bytes, in lower case.
pub fn hex<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| b"0123456789abcdef"[usize::from(bytes[index / 2] >> (4 - 4 * (index % 2)) & 0xf)])
}
