//! The command line: which of the server, the sentinel and the benchmarks to run.

use crate::config::{Config, Loaded, directives};
use crate::{bench, config, sentinel, server};
use std::error::Error;
use std::ffi::OsString;
use std::io::Write;
use std::process::ExitCode;

const USAGE: &str = "\
A sharded, Redis-compatible server built for replication.

Usage: tributary [file.conf] [--directive value ...]
       tributary sentinel sentinel.conf [--directive value ...]
       tributary bench SCENARIO [options]    (tributary bench --help lists them)
       tributary -h | --help | -v | --version

Files and flags are as redis-server's, and flags override the file. A file named - is standard input.

Examples:
  tributary --port 7000 --shards 4
  tributary /etc/tributary.conf --replicaof primary.example 6379
  tributary bench storm --server tributary --server valkey-server --report storm.html

Directives, with their defaults:
  --include FILE
  --user NAME RULE ...
  --rename-command OLD NEW";

fn help() -> String {
    let defaults = Config::default();
    directives().filter(|directive| directive.has_effect()).fold(USAGE.into(), |text, directive| {
        let value = String::from_utf8_lossy(&directive.get(&defaults)).into_owned();
        format!("{text}\n  --{:<36}{}", directive.names[0], if value.is_empty() { "\"\"" } else { &value })
    })
}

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
        Some("-v" | "-V" | "--version") => {
            format!("Tributary server v={} redis_version={}", crate::VERSION, crate::REDIS_VERSION)
        }
        Some("-h" | "--help") => help(),
        Some("sentinel") if arguments.get(1).is_some_and(|flag| flag == "-h" || flag == "--help") => help(),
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
