//! A server that the benchmark starts, and that ends with it.

use super::client::{Client, PATIENCE};
use crate::runtime::blocking::{Child, free_port, sleep};
use crate::runtime::clock;
use std::io;
use std::path::Path;
use std::time::Duration;

const POLL_PERIOD: Duration = Duration::from_millis(2);

pub struct Node {
    pub port: u16,
    pub client: Client,
    pub process: Child,
}

impl Node {
    /// `flags` are separated by spaces.
    pub fn start(flags: &str) -> io::Result<Self> {
        Self::start_program(None, flags)
    }

    /// `program` takes Redis's flags. With none, it is Tributary.
    pub fn start_program(program: Option<&Path>, flags: &str) -> io::Result<Self> {
        let port = free_port()?;
        let flags = format!("--bind 127.0.0.1 --port {port} {flags}");
        let mut process = Child::spawn(program, flags.split_whitespace().chain(["--save", ""])).map_err(|error| {
            io::Error::other(format!("{} did not start: {error}", program.unwrap_or(Path::new("a server")).display()))
        })?;
        let client = wait_for("a server to start", || match process.last_words()? {
            Some(words) => Err(io::Error::other(format!("a server did not start: {words}"))),
            None => {
                Ok(Client::connect(port).and_then(|mut client| client.call(&["INFO", "server"]).map(|_| client)).ok())
            }
        })?;
        Ok(Self { port, client, process })
    }

    /// Waits until this replica has all that `primary` has now.
    pub fn catch_up(&mut self, primary: &mut Self) -> io::Result<()> {
        let goal = primary.client.info_number("master_repl_offset")?;
        wait_for("a replica to catch up", || {
            let is_up = self.client.info("master_link_status")? == "up";
            Ok((is_up && self.client.info_number("slave_repl_offset")? >= goal).then_some(()))
        })
    }
}

fn wait_for<T>(what: &str, mut poll: impl FnMut() -> io::Result<Option<T>>) -> io::Result<T> {
    let deadline = clock::now() + PATIENCE;
    while clock::now() < deadline {
        if let Some(found) = poll()? {
            return Ok(found);
        }
        sleep(POLL_PERIOD);
    }
    Err(io::Error::other(format!("waited {PATIENCE:?} for {what}")))
}
