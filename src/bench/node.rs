//! A server that the benchmark starts, and that ends with it.

use super::client::{Client, PATIENCE};
use super::comparison::Contender;
use crate::runtime::blocking::{Child, free_port, sleep};
use crate::runtime::{clock, files};
use std::ffi::{OsStr, OsString};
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
    pub fn start(contender: &Contender, flags: &str) -> io::Result<Self> {
        Self::start_in(None, contender, flags)
    }

    /// With no `folder`, it gets a scratch one.
    pub fn start_in(folder: Option<&Path>, contender: &Contender, flags: &str) -> io::Result<Self> {
        let own_flags = match contender {
            Contender::Tributary { shards } => format!("--shards {shards}"),
            Contender::Peer(_) => String::new(),
        };
        let words = own_flags.split_whitespace().chain(flags.split_whitespace()).chain(["--save", ""]).map(OsStr::new);
        let words = words.chain(folder.into_iter().flat_map(|folder| [OsStr::new("--dir"), folder.as_os_str()]));
        Self::launch(contender, None, words)
    }

    /// `file` is made, with those `settings`.
    pub fn start_sentinel(contender: &Contender, file: &Path, settings: &str) -> io::Result<Self> {
        files::replace(file, settings.as_bytes())?;
        Self::launch(contender, Some(&files::absolute(file)?), [OsStr::new("--sentinel")].into_iter())
    }

    fn launch<'a>(
        contender: &Contender,
        file: Option<&Path>,
        flags: impl Iterator<Item = &'a OsStr>,
    ) -> io::Result<Self> {
        let program = if let Contender::Peer(program) = contender { Some(program.as_path()) } else { None };
        let port = free_port()?;
        let place = ["--bind", "127.0.0.1", "--port", &port.to_string()].map(OsString::from);
        let words = file.map(OsString::from).into_iter().chain(place).chain(flags.map(OsString::from));
        let mut process = Child::spawn(program, words).map_err(|error| {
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

    pub fn await_loading(&mut self) -> io::Result<()> {
        wait_for("a server to load its data", || Ok((self.client.info("loading")? == "0").then_some(())))
    }

    /// Until it has taken on replicas that many times, in either way.
    pub fn await_syncs(&mut self, count: u64) -> io::Result<()> {
        wait_for("a replica to return", || {
            Ok((self.client.info_number("sync_full")? + self.client.info_number("sync_partial_ok")? >= count)
                .then_some(()))
        })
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

pub fn wait_for<T>(what: &str, mut poll: impl FnMut() -> io::Result<Option<T>>) -> io::Result<T> {
    let deadline = clock::now() + PATIENCE;
    while clock::now() < deadline {
        if let Some(found) = poll()? {
            return Ok(found);
        }
        sleep(POLL_PERIOD);
    }
    Err(io::Error::other(format!("waited {PATIENCE:?} for {what}")))
}
