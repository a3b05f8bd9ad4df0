//! A config file's lines, and the way it was saved, so that it can be written back alike.

use super::values::Word;
use crate::resp::split_words;

#[derive(Clone, Copy)]
enum Encoding {
    /// UTF-8 or any other that has ASCII in it. The bytes stand as they are.
    Bytes,
    Utf16 {
        is_big_endian: bool,
    },
}

pub struct Document {
    /// Each with its end.
    pub lines: Vec<Vec<u8>>,
    encoding: Encoding,
    mark: &'static [u8],
}

impl Document {
    pub fn decode(bytes: &[u8]) -> Self {
        let utf16 = |is_big_endian| Encoding::Utf16 { is_big_endian };
        let (encoding, mark): (_, &'static [u8]) = match bytes {
            [0xef, 0xbb, 0xbf, ..] => (Encoding::Bytes, b"\xef\xbb\xbf"),
            [0xff, 0xfe, ..] => (utf16(false), b"\xff\xfe"),
            [0xfe, 0xff, ..] => (utf16(true), b"\xfe\xff"),
            [(1..), 0, ..] => (utf16(false), b""),
            [0, (1..), ..] => (utf16(true), b""),
            _ => (Encoding::Bytes, b""),
        };
        let text = match (encoding, &bytes[mark.len()..]) {
            (Encoding::Bytes, bytes) => bytes.to_vec(),
            (Encoding::Utf16 { is_big_endian }, bytes) => {
                let unit = if is_big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
                String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>()).into()
            }
        };
        // A lone carriage return ends a line too, or a comment before it would hide the whole file.
        let lines = text.chunk_by(|byte, next| *byte != b'\n' && (*byte != b'\r' || *next == b'\n'));
        Self { lines: lines.map(Vec::from).collect(), encoding, mark }
    }

    pub fn encode(&self) -> Vec<u8> {
        let (text, mut bytes) = (self.lines.concat(), self.mark.to_vec());
        match self.encoding {
            Encoding::Bytes => bytes.extend(text),
            Encoding::Utf16 { is_big_endian } => {
                let unit = if is_big_endian { u16::to_be_bytes } else { u16::to_le_bytes };
                bytes.extend(String::from_utf8_lossy(&text).encode_utf16().flat_map(unit));
            }
        }
        bytes
    }

    pub fn line_end(&self) -> &'static [u8] {
        if self.lines.first().is_some_and(|line| line.ends_with(b"\r\n")) { b"\r\n" } else { b"\n" }
    }
}

/// A comment has none. `None` if its quotes do not balance.
pub fn words_of(line: &[u8]) -> Option<Vec<Word>> {
    if line.trim_ascii_start().starts_with(b"#") { Some(Vec::new()) } else { split_words(line) }
}
