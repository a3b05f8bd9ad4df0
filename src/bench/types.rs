//! The types scenario: what small collections take in memory, and what writes cost in CPU time. Each
//! figure comes from a new process, and Tributary and the other server take turns.

use super::comparison::{self, Comparison};
use super::node::Node;
use super::workload::{Keys, Workload};
use clap::value_parser;
use indicatif::HumanCount;
use std::io::{self, Write};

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
    #[command(flatten)]
    comparison: comparison::Options,
    /// Keys of each type
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    keys: u64,
    /// Writes to each key, on average
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u64).range(1..=1_000_000))]
    writes_per_key: u64,
    /// Requests or transactions that a connection sends before it reads their replies
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=4096))]
    pipeline: u16,
    /// Measures only the rows whose names begin so
    #[arg(long, value_name = "NAME", default_value = "", hide_default_value = true)]
    only: String,
}

pub fn run(options: &Options, out: &mut impl Write) -> io::Result<()> {
    let (keys, pipeline) = (options.keys, usize::from(options.pipeline));
    let mut table = Comparison::new(&options.comparison, out);
    table.title(&format!("types: {} keys, pipeline {pipeline}", HumanCount(keys)))?;
    table.heading("resident bytes for each key")?;
    for (name, workload) in COLLECTIONS.iter().filter(|(name, _)| name.starts_with(&options.only)) {
        table.rows([name.to_string()], |contender| {
            let mut node = Node::start(contender, "")?;
            let before = node.resident_bytes()?;
            workload.send(node.address.port, keys, Keys::InTurn, pipeline)?;
            Ok([node.resident_bytes()?.saturating_sub(before) as f64 / keys as f64])
        })?;
    }
    table.heading("CPU nanoseconds for each")?;
    for (name, key_count, workload) in WRITES.iter().filter(|(name, ..)| name.starts_with(&options.only)) {
        let count = (keys * options.writes_per_key).div_ceil(*key_count);
        table.rows([name.to_string()], |contender| {
            let node = Node::start(contender, "")?;
            let before = node.cpu_time()?;
            workload.send(node.address.port, count, Keys::Uniform { count: keys }, pipeline)?;
            Ok([(node.cpu_time()? - before).as_nanos() as f64 / count as f64])
        })?;
    }
    Ok(())
}
