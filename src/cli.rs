//! The command line: which of the server, the sentinel and the benchmarks to run.

use crate::config::{Loaded, directives};
use crate::{bench, config, sentinel, server};
use std::error::Error;
use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

const USAGE: &str = "\
Usage: tributary [file.conf] [--directive value ...]
       tributary sentinel sentinel.conf [--directive value ...]
       tributary bench SCENARIO [options]    (see tributary bench --help)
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
        first => {
            let is_sentinel = first == Some("sentinel");
            match config::load(&arguments[usize::from(is_sentinel)..], is_sentinel)? {
                Loaded::Server(config) => match server::run(config)? {},
                Loaded::Sentinel(config, lines) => match sentinel::run(config, &lines)? {},
            }
        }
    };
    writeln!(std::io::stdout(), "{text}")?;
    Ok(ExitCode::SUCCESS)
}
