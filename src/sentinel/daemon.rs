//! The sentinel's loop, which carries out what the machine decides. Its one thread owns all state.

use super::clients::Client;
use super::links::Links;
use super::machine::{Action, LinkId, Millis, Sentinel, TICK_PERIOD};
use super::scripts::Scripts;
use super::settings::Settings;
use crate::acl::Users;
use crate::config::{Config, ConfigError, SentinelLine, rewrite_sentinel_lines};
use crate::runtime::{Doorbell, Ring, clock, files, random_bytes};
use crate::server::{Listeners, tell_supervisor};
use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tracing::{info, warn};

const SAVE_RETRY_DELAY: Millis = 1000;

#[derive(Clone, Copy)]
pub enum Token {
    Listener(usize),
    Client(u64),
    Link(LinkId),
    Lookup(u64),
}

pub struct Daemon {
    pub config: Config,
    pub users: Users,
    pub machine: Sentinel,
    pub ring: Ring<Token>,
    pub listeners: Listeners,
    pub clients: BTreeMap<u64, Client>,
    pub last_client_id: u64,
    pub scripts: Scripts,
    links: Links,
    pub path: PathBuf,
    save_failed_at: Option<Millis>,
}

/// Since the sentinel started.
fn now() -> Millis {
    static START: LazyLock<Instant> = LazyLock::new(clock::now);
    let start = *START;
    (clock::now() - start).as_millis() as Millis
}

pub fn restore(config: &Config, lines: &[SentinelLine]) -> Result<Sentinel, ConfigError> {
    let settings = Settings::new(config.peer_port(), config.requirepass.clone());
    let mut machine = Sentinel::new(settings, u64::from_le_bytes(random_bytes()), now(), clock::unix_millis());
    machine.restore(lines).map(|()| machine)
}

impl Daemon {
    pub fn new(
        (config, users): (Config, Users),
        path: PathBuf,
        machine: Sentinel,
        listeners: Listeners,
        doorbell: &Doorbell,
    ) -> io::Result<Self> {
        Ok(Self {
            config,
            users,
            machine,
            ring: Ring::new(doorbell)?,
            listeners,
            clients: BTreeMap::new(),
            last_client_id: 0,
            scripts: Scripts::default(),
            links: Links::default(),
            path,
            save_failed_at: None,
        })
    }

    pub fn run(mut self, should_stop: &AtomicBool) {
        info!("Ready to accept connections, on port {}", self.config.main_port());
        tell_supervisor("STATUS=Ready to accept connections\nREADY=1\n", &self.config);
        let (mut completions, mut next_tick) = (Vec::new(), 0);
        while !should_stop.load(Relaxed) {
            self.machine.handle_time(now(), clock::unix_millis());
            for (token, completion) in completions.drain(..) {
                match token {
                    Token::Listener(index) => self.accept(index),
                    Token::Client(id) => self.serve(id, completion),
                    Token::Link(id) => self.links.handle(id, completion, &mut self.machine, &mut self.ring),
                    Token::Lookup(number) => self.links.handle_lookup(number, completion, &mut self.machine),
                }
            }
            if self.machine.common.now >= next_tick {
                next_tick = self.machine.common.now + TICK_PERIOD;
                self.machine.tick();
                self.tend_clients();
            }
            self.act();
            let patience = Duration::from_millis((next_tick - now()).max(0) as u64);
            self.ring.exchange(patience, &mut completions);
        }
        self.exit();
    }

    /// The state goes to the file before anything that follows from it goes out.
    fn act(&mut self) {
        let now = self.machine.common.now;
        self.save_if_due();
        for action in self.machine.take_actions() {
            match action {
                Action::Connect(id, address) => self.links.connect(id, address, &self.config.tls, &mut self.ring),
                Action::Send(id, words) => self.links.send(id, &words, &mut self.ring),
                Action::Close(id) => self.links.close(id),
                Action::Resolve(host) => self.links.look_up(host, &mut self.ring),
                Action::Announce { channel, text, is_warning } => {
                    if is_warning {
                        warn!("{channel} {text}")
                    } else {
                        info!("{channel} {text}")
                    }
                    self.broadcast(channel, &text);
                }
                Action::Warn(text) => warn!("{text}"),
                Action::Run(words) => self.scripts.add(words),
            }
        }
        for (channel, text) in self.scripts.advance(now) {
            warn!("{channel} {text}");
            self.broadcast(channel, &text);
        }
    }

    pub fn save_if_due(&mut self) {
        let now = self.machine.common.now;
        while self.machine.common.is_unsaved && self.save_failed_at.is_none_or(|then| now - then >= SAVE_RETRY_DELAY) {
            // It has been logged, and the machine gives no vote meanwhile.
            let _ = self.save();
        }
    }

    pub fn save(&mut self) -> io::Result<()> {
        let outcome = rewrite_sentinel_lines(&self.path, &self.machine.stored_lines());
        let failed_at = outcome.is_err().then_some(self.machine.common.now);
        match (&outcome, std::mem::replace(&mut self.save_failed_at, failed_at)) {
            (Err(error), None) => warn!("Cannot rewrite {:?}, and so gives no vote: {error}", self.path),
            (Ok(()), Some(_)) => info!("The config file can be rewritten again"),
            _ => {}
        }
        outcome.map(|()| self.machine.handle_saved())
    }

    pub fn exit(&mut self) -> ! {
        tell_supervisor("STOPPING=1\n", &self.config);
        let socket = self.config.unixsocket_path();
        self.config.pidfile_path().into_iter().chain(socket).for_each(|path| _ = files::remove_file(path));
        warn!("Sentinel is now ready to exit, bye bye...");
        std::process::exit(0)
    }
}
