//! The files scenario: how long it takes to save an RDB and to start from one. Tributary and the other
//! server take turns, each with a file of its own making.

use super::comparison::{self, Comparison, Contender};
use super::node::Node;
use super::workload::{Keys, Workload};
use crate::runtime::clock;
use clap::value_parser;
use indicatif::HumanCount;
use std::io::{self, Write};
use std::path::PathBuf;

const FILL: Workload = Workload(
    "SET key:############ ??????????-??????????-??????????-??????????-??????????-??????????-??????????-??????????-????????????",
);
const FILL_PIPELINE: usize = 256;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    comparison: comparison::Options,
    /// Keys of 16 bytes, with values of 100
    #[arg(long, default_value_t = 3_000_000, value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    keys: u64,
    /// A folder on the disk to measure [default: the one for temporary files]
    #[arg(long, value_name = "FOLDER")]
    dir: Option<PathBuf>,
}

pub fn run(options: &Options, out: &mut impl Write) -> io::Result<()> {
    let mut table = Comparison::new(&options.comparison, out);
    table.title(&format!("files: {} keys", HumanCount(options.keys)))?;
    table.heading("milliseconds")?;
    for compression in ["no", "yes"] {
        let names = ["save", "load"].map(|step| format!("{step}, rdbcompression {compression}"));
        table.rows(names, |contender| measure(options, contender, compression))?;
    }
    Ok(())
}

/// From SAVE to its reply, and from starting a process until it serves the keys.
fn measure(options: &Options, contender: &Contender, compression: &str) -> io::Result<[f64; 2]> {
    let parent = options.dir.clone().unwrap_or_else(std::env::temp_dir);
    let folder = tempfile::tempdir_in(std::path::absolute(parent)?)?;
    let start = || Node::start_in(Some(folder.path()), contender, &format!("--rdbcompression {compression}"));
    let mut node = start()?;
    FILL.send(node.address.port, options.keys, Keys::InTurn, FILL_PIPELINE)?;
    let asked_at = clock::now();
    node.client.call(&["SAVE"])?;
    let save_time = clock::now() - asked_at;
    drop(node);

    let started_at = clock::now();
    let mut node = start()?;
    node.await_loading()?;
    let load_time = clock::now() - started_at;
    match node.client.call(&["DBSIZE"])? {
        count if count == options.keys.to_string() => Ok([save_time, load_time].map(|time| time.as_secs_f64() * 1e3)),
        count => Err(io::Error::other(format!("{} keys were saved, and {count} came back", options.keys))),
    }
}
