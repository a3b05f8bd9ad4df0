//! A blocking client.

use crate::config::{BULK_BYTES_MAX, Config};
use crate::resp::{Value, encode_command, parse_integer};
use crate::runtime::blocking::{Stream, connect};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::time::Duration;

/// How long the benchmark waits for anything before it gives up.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Where a server is, and how to log in.
#[derive(Clone)]
pub struct Address {
    pub host: String,
    pub port: u16,
    pub user: Option<String>,
    pub password: Option<String>,
}

impl Address {
    pub fn loopback(port: u16) -> Self {
        Self { host: "127.0.0.1".into(), port, user: None, password: None }
    }

    /// `text` is a host, with a port unless that is the usual one.
    pub fn parse(text: &str) -> io::Result<Self> {
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => (
                host,
                port.parse()
                    .map_err(|_| io::Error::other(format!("its port is not a number up to 65535: {text:?}")))?,
            ),
            _ => (text, Config::default().port),
        };
        Ok(Self { host: host.trim_matches(['[', ']']).into(), ..Self::loopback(port) })
    }

    pub fn connect(&self) -> io::Result<Client> {
        let stream = connect(&self.host, self.port, PATIENCE);
        let mut client =
            Client::over(stream.map_err(|error| io::Error::other(format!("cannot reach {self}: {error}")))?)?;
        if let Some(password) = &self.password {
            let words: Vec<_> = ["AUTH"].into_iter().chain(self.user.as_deref()).chain([&password[..]]).collect();
            client.call(&words).map_err(|error| io::Error::other(format!("cannot log in to {self}: {error}")))?;
        }
        Ok(client)
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{}:{}", self.host, self.port)
    }
}

/// A reply, but for an array's items.
enum Start {
    /// Where it is in `Client::line`.
    Text(Range<usize>),
    Null,
    Array(i64),
}

pub struct Client {
    stream: BufReader<Stream>,
    line: Vec<u8>,
}

impl Client {
    pub fn connect(port: u16) -> io::Result<Self> {
        Address::loopback(port).connect()
    }

    pub fn over(stream: Stream) -> io::Result<Self> {
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::new(stream), line: Vec::new() })
    }

    pub fn into_stream(self) -> Stream {
        self.stream.into_inner()
    }

    pub fn reader(&mut self) -> impl Read {
        &mut self.stream
    }

    pub fn is_on_loopback(&self) -> io::Result<bool> {
        Ok(self.stream.get_ref().peer_addr()?.ip().is_loopback())
    }

    /// Without its end. The bare newlines that keep a link alive are skipped.
    pub fn read_line(&mut self) -> io::Result<&[u8]> {
        self.line.clear();
        while self.line.trim_ascii().is_empty() {
            self.line.clear();
            if self.stream.read_until(b'\n', &mut self.line)? == 0 {
                return Err(io::Error::other("a server closed the connection"));
            }
        }
        Ok(self.line.trim_ascii_end())
    }

    /// An error reply is an error.
    pub fn read_value(&mut self) -> io::Result<Value> {
        Ok(match self.read_start()? {
            Start::Text(range) => Value::Text(self.line[range].into()),
            Start::Null => Value::Null,
            Start::Array(count) => Value::Array((0..count).map(|_| self.read_value()).collect::<io::Result<_>>()?),
        })
    }

    /// The next reply's text, without allocating; a null or an array has none. An error reply is an error.
    pub fn read(&mut self) -> io::Result<&[u8]> {
        match self.read_start()? {
            Start::Text(range) => Ok(&self.line[range]),
            Start::Null => Ok(b""),
            Start::Array(count) => (0..count).try_for_each(|_| self.read().map(drop)).map(|()| &b""[..]),
        }
    }

    fn read_start(&mut self) -> io::Result<Start> {
        let line = self.read_line()?;
        let len = line.len();
        match (line[0], parse_integer(&line[1..])) {
            (b'+' | b':', _) => Ok(Start::Text(1..len)),
            (b'$' | b'*', Some(-1)) => Ok(Start::Null),
            (b'$', Some(len)) if len as usize <= BULK_BYTES_MAX => {
                self.line.resize(len as usize + 2, 0);
                self.stream.read_exact(&mut self.line)?;
                Ok(Start::Text(0..len as usize))
            }
            (b'*', Some(count)) => Ok(Start::Array(count)),
            _ => Err(io::Error::other(format!("a server replied {}", line.escape_ascii()))),
        }
    }

    pub fn send(&mut self, requests: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(requests)
    }

    pub fn call(&mut self, args: &[&str]) -> io::Result<String> {
        self.send(&encode_command(args))?;
        Ok(String::from_utf8_lossy(self.read()?).into())
    }

    /// For a reply that is an array of texts.
    pub fn call_for_list(&mut self, args: &[&str]) -> io::Result<Vec<String>> {
        self.send(&encode_command(args))?;
        Ok(self
            .read_value()?
            .items()
            .iter()
            .map(|item| String::from_utf8_lossy(item.text().unwrap_or_default()).into())
            .collect())
    }

    pub fn info(&mut self, name: &str) -> io::Result<String> {
        field(&self.call(&["INFO"])?, name).map(String::from)
    }

    pub fn info_number(&mut self, name: &str) -> io::Result<u64> {
        self.info(name)?.parse().map_err(io::Error::other)
    }
}

pub fn field<'a>(info: &'a str, name: &str) -> io::Result<&'a str> {
    let value = info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
    value.ok_or_else(|| io::Error::other(format!("INFO has no {name}")))
}
