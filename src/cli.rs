//! The command line: which of the server and the benchmarks to run.

use crate::config::directives;
use crate::{bench, config, server};
use std::error::Error;
use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

const USAGE: &str = "\
Usage: tributary [file.conf] [--directive value ...]
       tributary bench storm|types|files|backlog [options]
       tributary --help | --version

Examples:
  tributary --port 7000 --shards 4
  tributary /etc/tributary.conf --replicaof primary.example 6379

Directives:";

/// Runs `tributary` with the arguments after the program's name. A server ends the process itself.
pub fn run(arguments: Vec<OsString>) -> ExitCode {
    dispatch(arguments).unwrap_or_else(|error| {
        eprintln!("tributary: {error}");
        ExitCode::FAILURE
    })
}

fn dispatch(arguments: Vec<OsString>) -> Result<ExitCode, Box<dyn Error>> {
    let text = match arguments.first().and_then(|first| first.to_str()) {
        Some("bench") => return bench::run(arguments),
        Some("-v" | "--version") => {
            format!("Tributary server v={} redis_version={}", crate::VERSION, crate::REDIS_VERSION)
        }
        Some("-h" | "--help") => directives()
            .filter(|directive| directive.has_effect())
            .fold(USAGE.into(), |text, directive| text + "\n  " + directive.names[0]),
        _ => match server::run(config::load(&arguments)?)? {},
    };
    writeln!(std::io::stdout(), "{text}")?;
    Ok(ExitCode::SUCCESS)
}
