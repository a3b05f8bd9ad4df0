//! The server: start-up, one loop a core, connections and administration.

mod admission;
mod clients;
mod context;
mod control;
mod core;
mod launch;
mod listeners;
pub mod log;
pub mod login;
mod placement;
#[cfg(test)]
mod simulation;

pub use launch::{Launch, StartError, choose_io_backend, failed_to, name_idle_settings, tell_supervisor};
pub use listeners::Listeners;

use crate::acl::Users;
use crate::commands::rename_commands;
use crate::config::Config;
use crate::engine::{CONTROL, Engine};
use crate::keyspace::Router;
use crate::runtime::{can_afford_executors, executor, memory, random_bytes, thread};
use context::Shared;
use std::sync::Arc;
use tracing::{info, warn};

/// Serves until the control core ends the process.
pub fn run(mut config: Config) -> Result<std::convert::Infallible, StartError> {
    let launch = Launch::begin(&mut config)?;
    if config.disable_thp {
        memory::disable_huge_pages();
    }
    info!("Tributary {} is starting, with {} shards, PID: {}", crate::VERSION, config.shards, std::process::id());
    name_idle_settings(&config);
    if !config.persistence.is_on() {
        info!("Nothing is saved to disk unasked: 'save' has no rules, and 'appendonly' is off");
    }
    let pidfile = config.pidfile_path();
    choose_io_backend(&config, config.shards.into())?;
    rename_commands(&config.renames).map_err(refused("rename commands"))?;
    memory::start_reaper().map_err(failed_to("start a thread"))?;
    let shared = start_cores(config)?;
    info!("Server initialized");
    let mut signals = launch.finish(pidfile.as_deref())?;
    shared.tell_control(move |control, context| control.start(pidfile, context));
    loop {
        let signal = signals.wait();
        warn!("Received {signal}, scheduling shutdown...");
        shared.tell_control(move |control, context| control.shut_down_for_signal(signal, context));
    }
}

fn start_cores(config: Config) -> Result<Arc<Shared>, StartError> {
    let users = Arc::new(Users::load(&config).map_err(refused("load the users"))?);
    let (listeners, metrics) = (Listeners::for_clients(&config)?, control::MetricsServer::bind(&config)?);
    let router = Router::new(random_bytes(), config.shards).sparing_first(placement::spares_coordinator(&config));
    let (engine, shards, merger) =
        Engine::start(router, config.databases.into()).map_err(failed_to("make doorbells"))?;
    let (shared, config) = (Arc::new(Shared::new(engine)), Arc::new(config));
    let cpus = placement::cpus_to_pin_to(&config).map_err(refused("pin the shards"))?;
    let has_executor = can_afford_executors(shards.len());
    let (report, reports) = crossbeam::channel::unbounded();
    let mut control_parts = Some(control::ControlParts { merger, listeners, metrics });
    for shard in shards {
        let (shared, settings, id) = (Arc::clone(&shared), (Arc::clone(&config), Arc::clone(&users)), shard.id);
        let control_parts = control_parts.take_if(|_| id == CONTROL);
        let prepare = move || core::Core::new(shared, settings, shard, control_parts).map(|core| || core.run());
        let cpu = cpus.iter().cycle().nth(id.index()).copied();
        let thread = executor::Thread { name: format!("shard-{}", id.0), cpu, has_executor };
        thread.spawn(prepare, report.clone()).map_err(failed_to("start a thread"))?;
    }
    let started: Result<(), _> = thread::incoming(&reports).take(config.shards.into()).collect();
    started.map_err(failed_to("start a shard (each takes locked memory and descriptors: see ulimit -l and -n)"))?;
    Ok(shared)
}

pub fn refused(what: &str) -> impl FnOnce(String) -> StartError {
    move |cause| failed_to(what)(std::io::Error::other(cause))
}
