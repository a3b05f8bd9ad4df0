//! Writes replies, in the protocol version that the client chose, and commands.

use super::{DoubleText, Rope, Sink};
use bytes::Bytes;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

pub struct Reply<'a> {
    out: &'a mut Rope,
    protocol: Protocol,
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn new(out: &'a mut Rope, protocol: Protocol) -> Self {
        Self { out, protocol }
    }

    pub fn switch_to(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    #[inline]
    pub fn ok(&mut self) {
        self.out.put(b"+OK\r\n");
    }

    #[inline]
    pub fn queued(&mut self) {
        self.out.put(b"+QUEUED\r\n");
    }

    pub fn status(&mut self, text: impl AsRef<[u8]>) {
        self.line(b'+', text.as_ref());
    }

    pub fn boolean(&mut self, value: bool) {
        if self.is_resp3() { self.line(b'#', if value { b"t" } else { b"f" }) } else { self.integer(u8::from(value)) }
    }

    pub fn big_number(&mut self, digits: &[u8]) {
        let on_one_line = || digits.iter().copied().map(without_line_break).collect::<Vec<_>>();
        if self.is_resp3() { self.line(b'(', digits) } else { self.bulk(on_one_line()) }
    }

    /// Opens a map that describes the next reply. Only RESP3 has them.
    pub fn attributes(&mut self, pairs: usize) {
        self.header(b'|', pairs);
    }

    /// Of all that is in its buffer.
    pub fn len(&self) -> usize {
        self.out.len()
    }

    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Adds a reply that was written elsewhere.
    pub fn append(&mut self, reply: &Rope) {
        reply.write_range(0..reply.position(), self.out);
    }

    /// `text` begins with the error's code, such as `ERR`.
    pub fn error(&mut self, text: &[u8]) {
        self.line(b'-', text);
    }

    #[inline]
    pub fn integer(&mut self, value: impl itoa::Integer) {
        self.header(b':', value);
    }

    pub fn null(&mut self) {
        self.out.put(self.either(b"$-1\r\n", b"_\r\n"));
    }

    pub fn null_array(&mut self) {
        self.out.put(self.either(b"*-1\r\n", b"_\r\n"));
    }

    pub fn bulk_or_null(&mut self, value: Option<impl AsRef<[u8]>>) {
        match value {
            Some(value) => self.bulk(value),
            None => self.null(),
        }
    }

    pub fn integer_or_null(&mut self, value: Option<impl itoa::Integer>) {
        match value {
            Some(value) => self.integer(value),
            None => self.null(),
        }
    }

    pub fn double(&mut self, value: f64) {
        self.decimal(&DoubleText::new(value));
    }

    /// A number that is not whole, already in digits.
    pub fn decimal(&mut self, text: &[u8]) {
        if self.is_resp3() { self.line(b',', text) } else { self.bulk(text) }
    }

    /// An array of strings.
    pub fn bulks(&mut self, values: impl IntoIterator<Item: AsRef<[u8]>, IntoIter: ExactSizeIterator>) {
        let values = values.into_iter();
        self.array(values.len());
        values.for_each(|value| self.bulk(value));
    }

    /// Opens a list of pairs, which RESP2 has flat. Open each with `pair`.
    pub fn pairs(&mut self, count: usize) {
        self.array(self.either(count * 2, count));
    }

    pub fn pair(&mut self) {
        if self.is_resp3() {
            self.array(2);
        }
    }

    /// Writes the name of a map's next value.
    pub fn named(&mut self, name: &str) -> &mut Self {
        self.bulk(name);
        self
    }

    /// Opens a map that RESP2 has as a list of pairs. Begin each value with `key`.
    pub fn keyed(&mut self, count: usize) {
        self.header(self.either(b'*', b'%'), count);
    }

    pub fn key(&mut self, key: &[u8]) {
        if !self.is_resp3() {
            self.array(2);
        }
        self.bulk(key);
    }

    /// Opens a message that no request asked for.
    pub fn push(&mut self, len: usize) {
        self.header(self.either(b'*', b'>'), len);
    }

    pub fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }

    #[inline]
    pub fn bulk(&mut self, value: impl AsRef<[u8]>) {
        self.bulk_in(None, value.as_ref());
    }

    /// A bulk string that can be shared with its `owner`, if it has one.
    #[inline]
    pub fn bulk_in(&mut self, owner: Option<&Bytes>, value: &[u8]) {
        self.header(b'$', value.len());
        match owner {
            Some(owner) => self.out.put_part_of(owner, value),
            None => self.out.put(value),
        }
        self.out.put(b"\r\n");
    }

    /// Text for people to read, such as INFO's.
    pub fn text(&mut self, text: &str) {
        self.verbatim(*b"txt", text.as_bytes());
    }

    pub fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if self.protocol == Protocol::Resp2 {
            return self.bulk(text);
        }
        self.header(b'=', "txt:".len() + text.len());
        for part in [&format[..], b":", text, b"\r\n"] {
            self.out.put(part);
        }
    }

    #[inline]
    pub fn array(&mut self, len: usize) {
        self.header(b'*', len);
    }

    pub fn set(&mut self, len: usize) {
        self.header(self.either(b'*', b'~'), len);
    }

    pub fn map(&mut self, pairs: usize) {
        self.header(self.either(b'*', b'%'), self.either(pairs * 2, pairs));
    }

    fn either<T>(&self, resp2: T, resp3: T) -> T {
        if self.protocol == Protocol::Resp2 { resp2 } else { resp3 }
    }

    #[inline]
    fn header(&mut self, kind: u8, number: impl itoa::Integer) {
        self.out.put(&[kind]);
        self.out.put(itoa::Buffer::new().format(number).as_bytes());
        self.out.put(b"\r\n");
    }

    /// A line may quote the client, whose line breaks must not end it.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.out.put(&[kind]);
        for &byte in text {
            self.out.put(&[without_line_break(byte)]);
        }
        self.out.put(b"\r\n");
    }
}

fn without_line_break(byte: u8) -> u8 {
    if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }
}

pub fn write_command(out: &mut Rope, args: &[impl AsRef<[u8]>]) {
    let mut writer = Reply::new(out, Protocol::Resp2);
    writer.array(args.len());
    for arg in args {
        writer.bulk(arg);
    }
}

pub fn encode_command(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut out = Rope::default();
    write_command(&mut out, args);
    out.into_vec()
}
