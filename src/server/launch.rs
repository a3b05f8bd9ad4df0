//! What a server and a sentinel both do to their process at start-up, and tell its supervisor.

use super::log;
use crate::config::{Config, Policy};
use crate::runtime::files::{self, path_of};
use crate::runtime::process::{self, StopSignals};
use crate::runtime::service::{Daemon, tell_systemd};
use crate::runtime::{check_io_uring, use_io_uring};
use std::os::unix::ffi::OsStringExt;
use std::path::Path;
use tracing::warn;

/// Why it could not start.
#[derive(Debug, thiserror::Error)]
#[error("{what}: {cause}")]
pub struct StartError {
    what: String,
    cause: std::io::Error,
}

pub fn failed_to(what: impl std::fmt::Display) -> impl FnOnce(std::io::Error) -> StartError {
    move |cause| StartError { what: format!("cannot {what}"), cause }
}

pub struct Launch {
    background: Option<Daemon>,
    signals: StopSignals,
}

impl Launch {
    /// Call before any thread is started. It makes `dir` absolute.
    pub fn begin(config: &mut Config) -> Result<Self, StartError> {
        let background = config.daemonize.then(Daemon::fork).transpose().map_err(failed_to("go to the background"))?;
        process::abort_on_panic();
        process::raise_limits();
        let dir = path_of(&config.dir);
        config.dir =
            files::enter_folder(dir).map_err(failed_to(format!("use dir {dir:?}")))?.into_os_string().into_vec();
        let logfile = path_of(&config.logfile);
        log::start(logfile, config.loglevel).map_err(failed_to(format!("open logfile {logfile:?}")))?;
        config.tls.load().map_err(super::refused("set up TLS"))?;
        let signals = process::survive_size_limit().and_then(|()| StopSignals::catch());
        Ok(Self { background, signals: signals.map_err(failed_to("catch signals"))? })
    }

    /// Nothing can fail to start any more.
    pub fn finish(self, pidfile: Option<&Path>) -> Result<StopSignals, StartError> {
        if let Some(Err(error)) = pidfile.map(files::write_process_id) {
            warn!("Failed to write PID file: {error}");
        }
        self.background.map(Daemon::detach).transpose().map_err(failed_to("leave the terminal"))?;
        Ok(self.signals)
    }
}

/// Call before any ring is made.
pub fn choose_io_backend(config: &Config, ring_count: usize) -> Result<(), StartError> {
    match (config.io_backend, (config.io_backend != Policy::No).then(|| check_io_uring(ring_count))) {
        (_, None) => {}
        (_, Some(Ok(()))) => use_io_uring(),
        (Policy::Yes, Some(Err(cause))) => return Err(super::refused("use io_uring")(cause)),
        (_, Some(Err(cause))) => warn!("Using epoll, because the faster io_uring is not available: {cause}"),
    }
    Ok(())
}

pub fn name_idle_settings(config: &Config) {
    if !config.ignored.is_empty() {
        let names = Vec::from_iter(config.ignored.keys().copied()).join(", ");
        warn!("These settings have no effect on this server: {names}");
    }
}

pub fn tell_supervisor(state: &str, config: &Config) {
    if matches!(config.supervised, "systemd" | "auto")
        && let Err(error) = tell_systemd(state)
    {
        warn!("Cannot notify systemd: {error}");
    }
}
