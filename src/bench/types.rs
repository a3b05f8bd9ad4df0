//! The types scenario: what small collections take in memory, and what writes cost in CPU time. Each
//! figure comes from a new process, and Tributary and the other server take turns.

use super::node::Node;
use super::workload::{Keys, Workload};
use crate::runtime::executor;
use clap::value_parser;
use indicatif::HumanCount;
use std::io::{self, Write};
use std::path::PathBuf;

/// Each makes one whole key.
const COLLECTIONS: &[(&str, Workload)] = &[
    (
        "hash of 5 fields",
        Workload("HSET hash:######### name n-???????? mail m-?????????????? city c-?????? age ?? seen ??????????"),
    ),
    (
        "set of 10 members",
        Workload(
            "SADD set:######### a-?????? b-?????? c-?????? d-?????? e-?????? f-?????? g-?????? h-?????? i-?????? j-??????",
        ),
    ),
    ("set of 10 integers", Workload("SADD set:######### 10?? 11?? 12?? 13?? 14?? 15?? 16?? 17?? 18?? 19??")),
    (
        "sorted set of 10 members",
        Workload(
            "ZADD zset:######### ???? a-?????? ???? b-?????? ???? c-?????? ???? d-?????? ???? e-?????? \
             ???? f-?????? ???? g-?????? ???? h-?????? ???? i-?????? ???? j-??????",
        ),
    ),
];

/// Each with the number of keys that it names.
const WRITES: &[(&str, u64, Workload)] = &[
    ("HSET", 1, Workload("HSET hash:######### field-? v-??????????")),
    ("LPUSH", 1, Workload("LPUSH list:######### v-??????????")),
    ("SADD", 1, Workload("SADD set:######### m-??????")),
    ("ZADD", 1, Workload("ZADD zset:######### ?????? m-??????")),
    ("XADD", 1, Workload("XADD stream:######### * field v-??????????")),
    (
        "MSET of 10 keys",
        10,
        Workload(
            "MSET k:######### v-?????????? k:######### v-?????????? k:######### v-?????????? k:######### v-?????????? \
             k:######### v-?????????? k:######### v-?????????? k:######### v-?????????? k:######### v-?????????? \
             k:######### v-?????????? k:######### v-??????????",
        ),
    ),
    (
        "MULTI of 4 writes",
        4,
        Workload(
            "MULTI; SET k:######### v-??????????; INCR n:#########; HSET hash:######### field-? v-??????????; \
             LPUSH list:######### v-??????????; EXEC",
        ),
    ),
];

#[derive(clap::Args)]
pub struct Options {
    /// A server to measure too, such as redis-server or valkey-server
    #[arg(long, value_name = "PROGRAM")]
    peer: Option<PathBuf>,
    /// Keys of each type
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    keys: u64,
    /// Writes to each key, on average
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u64).range(1..=1_000_000))]
    writes_per_key: u64,
    /// Requests or transactions that a connection sends before it reads their replies
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=4096))]
    pipeline: u16,
    /// Runs of each measurement, of which the median counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    runs: u16,
    /// Tributary's shards [default: the usable cores]
    #[arg(long, value_parser = value_parser!(u16).range(1..=i64::from(crate::config::SHARDS_MAX)))]
    shards: Option<u16>,
    /// Measures only the rows whose names begin so
    #[arg(long, value_name = "NAME", default_value = "", hide_default_value = true)]
    only: String,
}

/// Writes each row as it is measured.
pub fn run(options: &Options, out: &mut impl Write) -> io::Result<()> {
    let shards = options.shards.map_or_else(executor::usable_cores, usize::from);
    let (keys, pipeline) = (options.keys, usize::from(options.pipeline));
    writeln!(
        out,
        "types: {} keys, pipeline {pipeline}, {shards} shards, median of {}",
        HumanCount(keys),
        options.runs
    )?;
    let mut table = Table { options, shards, out };
    table.heading("resident bytes for each key")?;
    for (name, workload) in COLLECTIONS {
        table.row(name, |node| {
            let before = node.process.resident_bytes()?;
            workload.send(node.port, keys, Keys::InTurn, pipeline)?;
            Ok(node.process.resident_bytes()?.saturating_sub(before) as f64 / keys as f64)
        })?;
    }
    table.heading("CPU nanoseconds for each")?;
    for (name, key_count, workload) in WRITES {
        let count = (keys * options.writes_per_key).div_ceil(*key_count);
        table.row(name, |node| {
            let before = node.process.cpu_time()?;
            workload.send(node.port, count, Keys::Uniform { count: keys }, pipeline)?;
            Ok((node.process.cpu_time()? - before).as_nanos() as f64 / count as f64)
        })?;
    }
    Ok(())
}

struct Table<'a, W> {
    options: &'a Options,
    shards: usize,
    out: W,
}

impl<W: Write> Table<'_, W> {
    fn heading(&mut self, title: &str) -> io::Result<()> {
        let comparison = if self.options.peer.is_some() { "      peer     ratio" } else { "" };
        writeln!(self.out, "\n{title:<30} tributary{comparison}")
    }

    fn row(&mut self, name: &str, measure: impl Fn(&Node) -> io::Result<f64>) -> io::Result<()> {
        if !name.starts_with(&self.options.only) {
            return Ok(());
        }
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..self.options.runs {
            ours.push(measure(&Node::start(&format!("--shards {}", self.shards))?)?);
            if let Some(peer) = &self.options.peer {
                theirs.push(measure(&Node::start_program(Some(peer), "")?)?);
            }
        }
        let ours = median(ours).expect("there is a run");
        let comparison = median(theirs).map(|theirs| format!("{theirs:>10.0}{:>10.2}", ours / theirs));
        writeln!(self.out, "{name:<30}{ours:>10.0}{}", comparison.unwrap_or_default())
    }
}

fn median(mut figures: Vec<f64>) -> Option<f64> {
    figures.sort_by(f64::total_cmp);
    figures.get(figures.len() / 2).copied()
}
