//! Sentinel: watches primaries, and promotes a replica when enough sentinels agree that one is down.
//!
//! `machine` decides everything. The rest gives it sockets, a file and scripts, on one thread.

mod clients;
mod commands;
mod daemon;
mod describe;
mod info;
mod links;
pub mod machine;
mod scripts;
mod session;
pub mod settings;
mod wire;

use crate::acl::Users;
use crate::config::{Config, SentinelLine};
use crate::runtime::{Doorbell, executor, files};
use crate::server::{self, Launch, failed_to, log};
use daemon::Daemon;
pub use daemon::restore;
use std::convert::Infallible;
use std::error::Error;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use tracing::{info, warn};

/// The loop sees it on its next tick.
static SHOULD_STOP: AtomicBool = AtomicBool::new(false);

/// Runs until it is told to end the process.
pub fn run(mut config: Config, lines: &[SentinelLine]) -> Result<Infallible, Box<dyn Error>> {
    let path = config.file.clone().ok_or("a sentinel needs a config file, in which it keeps its state")?;
    log::mark_as_sentinel();
    let launch = Launch::begin(&mut config)?;
    info!("Tributary {} is starting as a sentinel, PID: {}", crate::VERSION, std::process::id());
    server::name_idle_settings(&config);
    server::choose_io_backend(&config, 1)?;
    let mut machine = restore(&config, lines)?;
    if config.peer_port() == 0 {
        return Err(
            "a sentinel needs a 'port', or a 'tls-port' with 'tls-replication', at which the others can reach it"
                .into(),
        );
    }
    let users = load_users(&config)?;
    let (listeners, pidfile) = (server::Listeners::for_clients(&config)?, config.pidfile_path());
    files::check_writable(&path)
        .and_then(|()| crate::config::rewrite_sentinel_lines(&path, &machine.stored_lines()))
        .map_err(failed_to(format!("rewrite the config file {path:?}")))?;
    machine.handle_saved();
    info!("Sentinel ID is {}", machine.common.id);

    let doorbell = Doorbell::new().map_err(failed_to("make a doorbell"))?;
    let (report, outcome) = crossbeam::channel::bounded(1);
    let prepare = move || {
        Daemon::new((config, users), path, machine, listeners, &doorbell).map(|daemon| || daemon.run(&SHOULD_STOP))
    };
    (executor::Thread { name: "sentinel".into(), cpu: None, has_executor: false }.spawn(prepare, report))
        .and_then(|()| outcome.recv().expect("it reports either way"))
        .map_err(failed_to("start its loop"))?;
    let mut signals = launch.finish(pidfile.as_deref())?;
    loop {
        warn!("Received {}, scheduling shutdown...", signals.wait());
        SHOULD_STOP.store(true, Relaxed);
    }
}

/// To accept a rule and not enforce it would be worse than to refuse it.
fn load_users(config: &Config) -> Result<Users, String> {
    if !config.renames.is_empty() {
        return Err("a sentinel has no 'rename-command'".into());
    }
    let users = Users::load(config)?;
    if let Some(user) = users.iter().find(|user| user.is_enabled && !user.has_all_commands()) {
        return Err(format!(
            "a sentinel checks only passwords, so user '{}' needs +@all",
            crate::resp::printable(&user.name)
        ));
    }
    Ok(users)
}
