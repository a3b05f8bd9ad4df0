//! A blocking client.

use crate::config::{BULK_BYTES_MAX, Config};
use crate::resp::{encode_command, parse_integer};
use crate::runtime::blocking::{Stream, connect, connect_to_loopback};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::time::Duration;

/// How long the benchmark waits for anything before it gives up.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub struct Client {
    stream: BufReader<Stream>,
    line: Vec<u8>,
}

impl Client {
    pub fn connect(port: u16) -> io::Result<Self> {
        Ok(Self { stream: BufReader::new(connect_to_loopback(port, PATIENCE)?), line: Vec::new() })
    }

    /// `address` is a host, with a port unless that is the usual one.
    pub fn connect_to(address: &str) -> io::Result<Self> {
        let (host, port) = match address.rsplit_once(':') {
            Some((host, port)) if !host.contains(':') || host.ends_with(']') => {
                (host, port.parse().map_err(|_| io::Error::other("its port is not a number up to 65535"))?)
            }
            _ => (address, Config::default().port),
        };
        Ok(Self { stream: BufReader::new(connect(host.trim_matches(['[', ']']), port, PATIENCE)?), line: Vec::new() })
    }

    pub fn send(&mut self, requests: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(requests)
    }

    /// The next reply's text; a null or an array has none. An error reply is an error.
    pub fn read(&mut self) -> io::Result<&[u8]> {
        self.line.clear();
        self.stream.read_until(b'\n', &mut self.line)?;
        match self.line[..] {
            [b'+' | b':', .., b'\r', b'\n'] => Ok(&self.line[1..self.line.len() - 2]),
            [b'$', b'-', ..] => Ok(b""),
            [b'$', ref digits @ .., b'\r', b'\n'] => {
                let len = parse_integer(digits)
                    .filter(|len| *len <= BULK_BYTES_MAX as i64)
                    .ok_or(io::ErrorKind::InvalidData)? as usize;
                self.line.resize(len + 2, 0);
                self.stream.read_exact(&mut self.line)?;
                Ok(&self.line[..len])
            }
            [b'*', ref digits @ .., b'\r', b'\n'] => {
                let count = parse_integer(digits).ok_or(io::ErrorKind::InvalidData)?;
                (0..count).try_for_each(|_| self.read().map(drop)).map(|()| &b""[..])
            }
            [] => Err(io::Error::other("a server closed the connection")),
            _ => Err(io::Error::other(format!("a server replied {}", self.line.trim_ascii().escape_ascii()))),
        }
    }

    pub fn call(&mut self, args: &[&str]) -> io::Result<String> {
        self.send(&encode_command(args))?;
        Ok(String::from_utf8_lossy(self.read()?).into())
    }

    /// For a reply that is an array of texts.
    pub fn call_for_list(&mut self, args: &[&str]) -> io::Result<Vec<String>> {
        self.send(&encode_command(args))?;
        let mut header = String::new();
        self.stream.read_line(&mut header)?;
        let count: u32 = (header.strip_prefix('*').and_then(|count| count.trim_end().parse().ok()))
            .ok_or_else(|| io::Error::other(format!("a server replied {}", header.trim_end().escape_debug())))?;
        (0..count).map(|_| Ok(String::from_utf8_lossy(self.read()?).into())).collect()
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
