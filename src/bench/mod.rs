//! `tributary bench`: measures replication from outside, as a client.

mod client;
mod lag;
mod load;
mod node;
mod report;
mod storm;
mod types;
mod workload;

use clap::Parser;
use std::error::Error;
use std::ffi::OsString;
use std::process::ExitCode;

#[derive(Parser)]
#[command(name = "bench", bin_name = "tributary bench", about = "Measures replication")]
enum Scenario {
    /// Starts a primary and its replicas, drives a write storm, and cuts one link on the way
    Storm(storm::Options),
    /// Measures the memory of small collections and the CPU time of writes to each type, beside another server
    Types(types::Options),
}

/// `arguments` begins with `bench`.
pub fn run(arguments: Vec<OsString>) -> Result<ExitCode, Box<dyn Error>> {
    let options = match Scenario::parse_from(arguments) {
        Scenario::Storm(options) => options,
        Scenario::Types(options) => {
            return Ok(types::run(&options, &mut std::io::stdout()).map(|()| ExitCode::SUCCESS)?);
        }
    };
    let report = storm::run(&options)?;
    std::io::Write::write_all(&mut std::io::stdout(), report.to_string().as_bytes())?;
    Ok(if report.do_digests_match() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
