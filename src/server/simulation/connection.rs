//! A blocking client on the simulated network.

use crate::resp::{Value, encode_command};
use crate::runtime::simulated::{self, Host, Micros, Stream};

pub const PORT: u16 = 6379;
/// Longer than any stall or pause.
const PATIENCE: Micros = 30_000_000;

pub struct Connection {
    stream: Stream,
    input: Vec<u8>,
}

impl Connection {
    pub fn open(host: Host) -> Option<Self> {
        Some(Self { stream: Stream::connect(host, PORT).ok()?, input: Vec::new() })
    }

    /// Each is words between spaces.
    pub fn send(&mut self, commands: &[String]) -> Option<()> {
        let bytes: Vec<_> =
            commands.iter().flat_map(|command| encode_command(&command.split(' ').collect::<Vec<_>>())).collect();
        self.stream.write_all(&bytes, simulated::now() + PATIENCE).ok()
    }

    /// `None` if the connection is lost.
    pub fn read(&mut self) -> Option<Value> {
        loop {
            let mut rest = &self.input[..];
            if let Ok(reply) = Value::parse(&mut rest) {
                self.input.drain(..self.input.len() - rest.len());
                return Some(reply);
            }
            let deadline = simulated::now() + PATIENCE;
            let bytes = self.stream.read(deadline);
            assert!(simulated::now() < deadline, "a server has stopped answering");
            self.input.extend(bytes.ok().filter(|bytes| !bytes.is_empty())?);
        }
    }

    pub fn call(&mut self, command: &str) -> Option<Value> {
        self.send(&[command.into()]).and_then(|()| self.read())
    }
}
