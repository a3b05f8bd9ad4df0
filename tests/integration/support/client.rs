//! A RESP2 and RESP3 client that shares no code with the server.

use super::PATIENCE;
use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// A one-line reply, with its type byte.
    Line(String),
    Bulk(u8, Vec<u8>),
    Aggregate(u8, Vec<Value>),
}

impl Value {
    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Bulk(_, bytes) => bytes,
            Self::Line(line) if line.starts_with(['+', ':']) => &line.as_bytes()[1..],
            other => panic!("expected a string, got {other}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into()
    }

    /// A null counts as zero.
    #[track_caller]
    pub fn number(&self) -> i64 {
        if *self == "nil" { 0 } else { self.text().parse().unwrap() }
    }

    #[track_caller]
    pub fn items(&self) -> &[Value] {
        let Self::Aggregate(_, items) = self else { panic!("expected an array, got {self}") };
        items
    }

    pub fn sorted(&self) -> Self {
        let mut sorted = self.clone();
        if let Self::Aggregate(_, items) = &mut sorted {
            items.sort();
        }
        sorted
    }

    /// A map, or names and values by turns.
    #[track_caller]
    pub fn pairs(&self) -> BTreeMap<String, Self> {
        self.items().as_chunks().0.iter().map(|[name, value]| (name.text(), value.clone())).collect()
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Line(line) if line.starts_with('-'))
    }
}

/// Short enough to compare with: `OK`, `7`, `nil`, `-ERR …`, `[a b]`.
impl fmt::Display for Value {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(line) if ["$-1", "*-1", "_"].contains(&&line[..]) => out.write_str("nil"),
            Self::Line(line) => out.write_str(line.strip_prefix(['+', ':']).unwrap_or(line)),
            Self::Bulk(_, bytes) => write!(out, "{}", bytes.escape_ascii()),
            Self::Aggregate(_, items) => {
                write!(out, "[{}]", items.iter().map(Self::to_string).collect::<Vec<_>>().join(" "))
            }
        }
    }
}

impl fmt::Debug for Value {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(line) => out.write_str(line),
            Self::Bulk(kind, _) => write!(out, "{}\"{self}\"", char::from(*kind)),
            Self::Aggregate(kind, items) => write!(out, "{}{items:?}", char::from(*kind)),
        }
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, expected: &&str) -> bool {
        format!("{self}").as_str() == *expected
    }
}

pub fn encode(args: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut wire = format!("*{}\r\n", args.len()).into_bytes();
    for arg in args {
        write!(wire, "${}\r\n", arg.as_ref().len()).unwrap();
        wire.extend_from_slice(arg.as_ref());
        wire.extend_from_slice(b"\r\n");
    }
    wire
}

/// Encodes commands whose arguments are separated by single spaces, and they by `; `.
pub fn words(commands: &str) -> Vec<u8> {
    commands.split("; ").flat_map(|command| encode(&command.split(' ').collect::<Vec<_>>())).collect()
}

/// One `read`, begun again if a signal cuts it short, as that of another test's child process can.
#[expect(clippy::disallowed_methods)]
pub fn read_some(mut source: impl Read, buffer: &mut [u8]) -> io::Result<&[u8]> {
    loop {
        match source.read(buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            outcome => return outcome.map(|count| &buffer[..count]),
        }
    }
}

/// The kernel's own buffer can reach 32 MiB, and hide from a server that nobody reads. Not for a client that
/// goes on sending: once a fixed buffer is full, the kernel may drop the ACKs for that too.
pub fn fix_receive_buffer(stream: &TcpStream) {
    socket2::SockRef::from(stream).set_recv_buffer_size(256 * 1024).unwrap();
}

pub struct Client {
    pub stream: BufReader<TcpStream>,
}

impl Client {
    pub fn connect(port: u16) -> Self {
        Self::over(TcpStream::connect(("127.0.0.1", port)).unwrap())
    }

    pub fn over(stream: TcpStream) -> Self {
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Self { stream: BufReader::new(stream) }
    }

    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        self.stream.get_mut().write_all(bytes).unwrap();
    }

    /// Sends one command, or several as a pipeline, and returns the last reply.
    #[track_caller]
    pub fn call(&mut self, commands: &str) -> Value {
        self.pipeline(&commands.split("; ").collect::<Vec<_>>()).pop().unwrap()
    }

    #[track_caller]
    pub fn call_args(&mut self, args: &[impl AsRef<[u8]>]) -> Value {
        self.send(&encode(args));
        self.read()
    }

    #[track_caller]
    pub fn pipeline(&mut self, commands: &[impl AsRef<str>]) -> Vec<Value> {
        self.send(&commands.iter().flat_map(|command| words(command.as_ref())).collect::<Vec<_>>());
        commands.iter().map(|_| self.read()).collect()
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("the connection closed")
    }

    pub fn try_read(&mut self) -> Option<Value> {
        let line = self.read_line()?;
        let kind = line.as_bytes()[0];
        Some(match (kind, line[1..].parse::<usize>()) {
            (b'$' | b'=', Ok(len)) => Value::Bulk(kind, self.read_bytes(len + 2)[..len].into()),
            (b'*' | b'~' | b'%' | b'>', Ok(len)) => {
                Value::Aggregate(kind, (0..if kind == b'%' { 2 * len } else { len }).map(|_| self.read()).collect())
            }
            _ => Value::Line(line),
        })
    }

    /// Skips a primary's bare newlines. `None` if the connection closed.
    pub fn read_line(&mut self) -> Option<String> {
        loop {
            let mut line = Vec::new();
            match self.stream.read_until(b'\n', &mut line) {
                Ok(0) => return None,
                Err(error) if error.kind() == io::ErrorKind::ConnectionReset => return None,
                Ok(1) => {}
                read => return Some(String::from_utf8_lossy(&line[..read.unwrap() - 2]).into()),
            }
        }
    }

    pub fn read_bytes(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// Every reply until the other side closes.
    pub fn read_to_end(&mut self) -> Vec<Value> {
        std::iter::from_fn(|| self.try_read()).collect()
    }
}
