//! A server under test. One that the benchmark starts ends with it.

use super::client::{Address, Client, PATIENCE, field};
use super::comparison::Contender;
use crate::runtime::blocking::{Child, free_port, sleep};
use crate::runtime::{clock, files};
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::Path;
use std::time::Duration;

const POLL_PERIOD: Duration = Duration::from_millis(2);
const CREDENTIALS: [&str; 2] = ["masteruser", "masterauth"];

pub struct Node {
    pub address: Address,
    pub client: Client,
    pub process: Option<Child>,
}

impl Node {
    /// `flags` are separated by spaces.
    pub fn start(contender: &Contender, flags: &str) -> io::Result<Self> {
        Self::start_in(None, contender, flags)
    }

    /// With no `folder`, it gets a scratch one.
    pub fn start_in(folder: Option<&Path>, contender: &Contender, flags: &str) -> io::Result<Self> {
        let words = flags.split_whitespace().chain(["--save", ""]).map(OsStr::new);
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
        let ((program, own), port) = (contender.command(), free_port()?);
        let place = ["--bind", "127.0.0.1", "--port", &port.to_string()].map(OsString::from);
        // A setting in the contender's own command wins.
        let mut is_overridden = false;
        let flags = flags.filter(|word| {
            is_overridden = if word.as_encoded_bytes().starts_with(b"--") {
                own.iter().any(|other| other == word)
            } else {
                is_overridden
            };
            !is_overridden
        });
        let is_operand = |word: &&OsString| !word.as_encoded_bytes().starts_with(b"--");
        let (operands, own_flags) = own.split_at(own.iter().take_while(is_operand).count());
        let words = operands.iter().cloned().chain(file.map(OsString::from)).chain(own_flags.iter().cloned());
        let words = words.chain(place).chain(flags.map(OsString::from));
        let mut process = Child::spawn(program, words).map_err(|error| {
            io::Error::other(format!("{} did not start: {error}", program.unwrap_or(Path::new("a server")).display()))
        })?;
        let client = wait_for("a server to start", || match process.last_words()? {
            Some(words) => Err(io::Error::other(format!("a server did not start: {words}"))),
            None => {
                Ok(Client::connect(port).and_then(|mut client| client.call(&["INFO", "server"]).map(|_| client)).ok())
            }
        })?;
        Ok(Self { address: Address::loopback(port), client, process: Some(process) })
    }

    pub fn attach(address: Address) -> io::Result<Self> {
        let mut client = address.connect()?;
        client.info("role").map_err(|error| io::Error::other(format!("cannot use {address}: {error}")))?;
        Ok(Self { address, client, process: None })
    }

    pub fn resident_bytes(&mut self) -> io::Result<u64> {
        self.process.as_ref().map_or_else(|| self.client.info_number("used_memory_rss"), Child::resident_bytes)
    }

    pub fn cpu_time(&self) -> io::Result<Duration> {
        self.process.as_ref().ok_or(io::ErrorKind::Unsupported)?.cpu_time()
    }

    /// Runs `work`, and however that ends, gives the server back its primary and its credentials for it.
    /// One that had no primary is left empty.
    pub fn restoring_role<T>(&mut self, work: impl FnOnce(&mut Self) -> io::Result<T>) -> io::Result<T> {
        let info = self.client.call(&["INFO", "replication"])?;
        let mut get = |name| Ok((name, self.client.call_for_list(&["CONFIG", "GET", name])?.pop().unwrap_or_default()));
        let credentials = CREDENTIALS.map(&mut get).into_iter().collect::<io::Result<Vec<_>>>()?;
        let outcome = work(self);
        let mut restore = || {
            credentials
                .iter()
                .try_for_each(|(name, value)| self.client.call(&["CONFIG", "SET", name, value]).map(drop))?;
            match field(&info, "master_host").ok().zip(field(&info, "master_port").ok()) {
                Some((host, port)) => self.client.call(&["REPLICAOF", host, port]).map(drop),
                None => self.stand_empty(),
            }
        };
        let restored = restore();
        outcome.and_then(|outcome| restored.map(|()| outcome))
    }

    pub fn stand_empty(&mut self) -> io::Result<()> {
        self.client.call(&["REPLICAOF", "NO", "ONE"])?;
        self.client.call(&["FLUSHALL"]).map(drop)
    }

    /// Two addresses may lead to one server.
    pub fn check_is_not(&mut self, primary: &mut Self) -> io::Result<()> {
        let is_same = self
            .client
            .info("run_id")
            .ok()
            .is_some_and(|own| primary.client.info("run_id").is_ok_and(|other| other == own));
        if is_same { Err(io::Error::other(format!("{} is the primary itself", self.address))) } else { Ok(()) }
    }

    pub fn start_following(&mut self, primary: &Address) -> io::Result<()> {
        for (name, value) in CREDENTIALS.into_iter().zip([&primary.user, &primary.password]) {
            self.client.call(&["CONFIG", "SET", name, value.as_deref().unwrap_or_default()])?;
        }
        self.client.call(&["REPLICAOF", &primary.host, &primary.port.to_string()]).map(drop)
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
