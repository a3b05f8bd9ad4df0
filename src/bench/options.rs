//! What the replication scenarios can be told.

use super::comparison::Contender;
use super::load::Mix;
use super::units::{parse_rate, parse_speed, parse_time};
use crate::config::SHARDS_MAX;
use clap::value_parser;
use std::path::PathBuf;

#[derive(clap::Args, Clone)]
#[command(args_override_self = true)]
pub struct Options {
    /// A server to start, such as "valkey-server --io-threads 4". Repeat it to compare; "tributary" is this program
    #[arg(long, value_name = "COMMAND", value_parser = Contender::parse, help_heading = "Servers")]
    pub server: Vec<Contender>,
    /// Short for --server tributary --server PROGRAM
    #[arg(long, value_name = "PROGRAM", conflicts_with = "server", help_heading = "Servers")]
    pub peer: Option<PathBuf>,
    /// Tributary's shards [default: the usable cores]
    #[arg(long, value_parser = value_parser!(u16).range(1..=i64::from(SHARDS_MAX)), help_heading = "Servers")]
    pub shards: Option<u16>,
    /// For scale [default: the powers of two up to twice the usable cores]
    #[arg(long, value_delimiter = ',', value_parser = value_parser!(u16).range(1..=i64::from(SHARDS_MAX)), help_heading = "Servers")]
    pub shard_counts: Vec<u16>,
    /// Replicas [default: 2; for scale 1; for fanout each power of two up to 32]
    #[arg(long, value_parser = value_parser!(u16).range(1..=32), help_heading = "Servers")]
    pub replicas: Option<u16>,
    /// The primary's repl-backlog-size. Too small a one turns the storm's cut into a full sync
    #[arg(long, default_value = "256mb", help_heading = "Servers")]
    pub backlog: String,
    /// Keep Tributary's disk tier on, and first lose one more replica, so that all beyond the backlog goes to the disk
    #[arg(long, help_heading = "Servers")]
    pub spill: bool,
    /// Leave the storm's links alone
    #[arg(long, help_heading = "Servers")]
    pub no_cut: bool,
    /// For sync-load: how fast the replica reads
    #[arg(long, value_name = "SPEED", default_value = "100m/s", value_parser = parse_speed, help_heading = "Servers")]
    pub link_speed: f64,
    /// For failover: the sentinels' down-after-milliseconds
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 1000, value_parser = value_parser!(u32).range(100..=60_000), help_heading = "Servers")]
    pub down_after: u32,

    /// A primary that is running already
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["server", "peer", "spill"], help_heading = "Running servers")]
    pub primary: Option<String>,
    /// A replica that is running already. Repeat it for more
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["server", "peer", "spill"], help_heading = "Running servers")]
    pub replica: Vec<String>,
    #[arg(long, help = "The user to log in as", help_heading = "Running servers")]
    pub user: Option<String>,
    #[arg(
        long,
        env = "REDISCLI_AUTH",
        hide_env_values = true,
        help = "Their password",
        help_heading = "Running servers"
    )]
    pub password: Option<String>,
    /// The replicas' password, if it is another
    #[arg(long, value_name = "PASSWORD", help_heading = "Running servers")]
    pub replica_password: Option<String>,
    /// Let it change the replicas' roles, which erases their data, cut their links, and overwrite keys under the prefix
    #[arg(long, help_heading = "Running servers")]
    pub allow_changes: bool,

    /// Requests in all [default: 5000000, or as many as --duration allows]
    #[arg(long, value_parser = value_parser!(u64).range(1..=1 << 50), help_heading = "Load")]
    pub writes: Option<u64>,
    /// How long the load lasts, such as 30s [default with --rate: 10s]
    #[arg(long, value_name = "TIME", value_parser = above_zero(parse_time), help_heading = "Load")]
    pub duration: Option<f64>,
    /// Requests a second, sent on schedule whether or not replies have come [default: as fast as replies come; for sync-load 100k]
    #[arg(long, value_parser = above_zero(parse_rate), help_heading = "Load")]
    pub rate: Option<f64>,
    /// The rate during a burst
    #[arg(long, value_name = "RATE", requires = "rate", value_parser = above_zero(parse_rate), help_heading = "Load")]
    pub burst_rate: Option<f64>,
    /// How long a burst lasts
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = above_zero(parse_time), help_heading = "Load")]
    pub burst_for: f64,
    /// From the end of one burst to the end of the next
    #[arg(long, value_name = "TIME", default_value = "4s", value_parser = above_zero(parse_time), help_heading = "Load")]
    pub burst_every: f64,
    /// Distinct keys of each type
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u64).range(1..=1_000_000_000_000), help_heading = "Load")]
    pub keys: u64,
    /// Pick keys by Zipf's law with this exponent, and not uniformly
    #[arg(long, value_name = "EXPONENT", num_args = 0..=1, default_missing_value = "0.99", value_parser = above_zero(parse_rate), help_heading = "Load")]
    pub zipf: Option<f64>,
    /// Bytes in each value
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u64).range(1..=1 << 20), help_heading = "Load")]
    pub value_bytes: u64,
    /// Weights of set, get, del, incr, hset, lpush, sadd, zadd and xadd, such as set=8,get=2
    #[arg(long, default_value = "set", value_parser = Mix::parse, help_heading = "Load")]
    pub mix: Mix,
    /// Requests that a connection sends at once
    #[arg(long, default_value_t = 128, value_parser = value_parser!(u64).range(1..=4096), help_heading = "Load")]
    pub pipeline: u64,
    /// Connections that carry the load
    #[arg(long, default_value_t = 8, value_parser = value_parser!(u64).range(1..=10_000), help_heading = "Load")]
    pub connections: u64,
    /// Threads that serve them [default: half the usable cores]
    #[arg(long, value_parser = value_parser!(u64).range(1..=1024), help_heading = "Load")]
    pub threads: Option<u64>,
    /// What every key begins with
    #[arg(long, default_value = "tbench:", value_parser = clap::builder::NonEmptyStringValueParser::new(), help_heading = "Load")]
    pub prefix: String,

    /// Runs of each server, by turns, of which the median counts [default: 1; for failover 3]
    #[arg(long, value_parser = value_parser!(u16).range(1..), help_heading = "Output")]
    pub runs: Option<u16>,
    /// Print JSON in place of the table
    #[arg(long, help_heading = "Output")]
    pub json: bool,
    /// Write one self-contained HTML page with charts
    #[arg(long, value_name = "FILE.html", help_heading = "Output")]
    pub report: Option<PathBuf>,
    /// Write an HdrHistogram interval log, in microseconds, with a tag for each server and measure
    #[arg(long, value_name = "FILE.hlog", help_heading = "Output")]
    pub hdr_log: Option<PathBuf>,
}

impl Options {
    pub fn has_running_servers(&self) -> bool {
        self.primary.is_some() || !self.replica.is_empty()
    }
}

fn above_zero(parse: fn(&str) -> Result<f64, String>) -> impl Fn(&str) -> Result<f64, String> + Clone {
    move |text| Some(parse(text)?).filter(|number| *number >= 1e-6).ok_or("it must be above zero".into())
}
