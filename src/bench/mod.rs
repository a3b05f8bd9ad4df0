//! `tributary bench`: measures replication from outside, as a client.

mod backlog;
mod client;
mod comparison;
mod failover;
mod files;
mod lag;
mod load;
mod node;
mod report;
mod storm;
mod types;
mod units;
mod workload;

use clap::Parser;
use std::error::Error;
use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

#[derive(Parser)]
#[command(name = "bench", bin_name = "tributary bench", about = "Measures replication")]
enum Scenario {
    /// Starts a primary and its replicas, drives a write storm, and cuts one link on the way
    Storm(storm::Options),
    /// Measures the memory of small collections and the CPU time of writes to each type, beside another server
    Types(types::Options),
    /// Measures saving an RDB and starting from it, beside another server
    Files(files::Options),
    /// Sizes a backlog for a burst profile or a running server, and can prove the advice
    Backlog(backlog::Options),
    /// Measures how soon sentinels replace a killed primary, beside another server's
    Failover(failover::Options),
}

/// `arguments` begins with `bench`.
pub fn run(arguments: Vec<OsString>) -> Result<ExitCode, Box<dyn Error>> {
    let out = &mut std::io::stdout();
    let has_held = match Scenario::parse_from(arguments) {
        Scenario::Storm(options) => {
            let report = storm::run(&options)?;
            write!(out, "{report}")?;
            report.do_digests_match()
        }
        Scenario::Types(options) => types::run(&options, out).map(|()| true)?,
        Scenario::Files(options) => files::run(&options, out).map(|()| true)?,
        Scenario::Failover(options) => failover::run(&options, out).map(|()| true)?,
        Scenario::Backlog(options) => backlog::run(&options, out)?,
    };
    Ok(if has_held { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
