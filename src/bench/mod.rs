//! `tributary bench`: measures replication from outside, as a client.

mod backlog;
mod client;
mod comparison;
mod files;
mod load;
mod node;
mod options;
mod outcome;
mod output;
mod scenario_file;
mod scenarios;
mod types;
mod units;
mod workload;

use clap::Parser;
use options::Options;
use scenarios::Scenario;
use std::error::Error;
use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

#[derive(Parser)]
#[command(name = "bench", bin_name = "tributary bench", version, args_override_self = true)]
#[command(about = "Measures the replication of any Redis-compatible server")]
enum Request {
    /// Steady or bursty writes to a primary with replicas, one of whose links is cut on the way
    Storm(Options),
    /// How fast a replica applies a stream that is waiting for it
    Catchup(Options),
    /// A full sync of an empty replica
    Sync(Options),
    /// One snapshot to 1 to 32 replicas at once, beside a bare socket
    Fanout(Options),
    /// Write latency and memory while a slow replica takes a snapshot
    SyncLoad(Options),
    /// How soon sentinels replace a killed primary
    Failover(Options),
    /// The storm at each of several shard counts
    Scale(Options),
    /// The scenario that a TOML file describes
    Run {
        file: PathBuf,
        /// The scenario's options, which override the file's
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        options: Vec<OsString>,
    },
    /// The memory of small collections and the CPU time of writes to each type, beside another server
    Types(types::Options),
    /// Saving an RDB and starting from it, beside another server
    Files(files::Options),
    /// Sizes a backlog for a burst profile or a running server, and can prove the advice
    Backlog(backlog::Options),
}

/// `arguments` begins with `bench`.
pub fn run(arguments: Vec<OsString>) -> Result<ExitCode, Box<dyn Error>> {
    Ok(if serve(Request::parse_from(arguments))? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Returns whether what was to be checked has held.
fn serve(request: Request) -> Result<bool, Box<dyn Error>> {
    let out = &mut std::io::stdout();
    let (scenario, options) = match request {
        Request::Storm(options) => (Scenario::Storm, options),
        Request::Catchup(options) => (Scenario::Catchup, options),
        Request::Sync(options) => (Scenario::Sync, options),
        Request::Fanout(options) => (Scenario::Fanout, options),
        Request::SyncLoad(options) => (Scenario::SyncLoad, options),
        Request::Failover(options) => (Scenario::Failover, options),
        Request::Scale(options) => (Scenario::Scale, options),
        Request::Run { file, options } => return serve(scenario_file::read(&file, options)?),
        Request::Types(options) => return Ok(types::run(&options, out).map(|()| true)?),
        Request::Files(options) => return Ok(files::run(&options, out).map(|()| true)?),
        Request::Backlog(options) => return Ok(backlog::run(&options, out)?),
    };
    output::check_destinations(&options)?;
    let report = scenario.run(&options)?;
    output::write(&report, &options, out)?;
    Ok(report.outcomes.iter().all(outcome::Outcome::is_equal))
}
