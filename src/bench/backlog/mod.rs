//! The backlog scenario: which sizes carry a replica through an outage under some traffic.

mod link;
mod traffic;
mod verify;
mod watch;

use super::comparison::Contender;
use super::units::{parse_rate, parse_size, parse_speed, parse_time, show_setting, show_size, show_time};
use crate::config::Config;
use crate::runtime::executor;
use std::io::{self, Write};
use std::path::PathBuf;
use traffic::{Traffic, Worst};

/// A replica tries again about this often, and so can return this long after its link does.
const RECONNECT_SECONDS: f64 = 1.0;
const HEADROOM: f64 = 1.25;
const BACKLOG_BYTES_MIN: f64 = 16.0 * 1024.0;
/// A burst that comes once is one that repeats too seldom to matter.
const LONE_BURST_PERIOD_FACTOR: f64 = 1e4;
const WRITE_BYTES_MAX: f64 = (512 << 20) as f64;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub struct Options {
    /// How long a replica may be away and still continue
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_time)]
    outage: f64,
    /// What a replica can receive and apply, such as 100mb/s or 1gbit
    #[arg(long, value_name = "SPEED", default_value = "1gbit", value_parser = parse_speed)]
    link_speed: f64,
    /// Start servers, and replay the worst outage in real time for several sizes
    #[arg(long)]
    verify: bool,
    /// The server to replay it on, such as redis-server [default: Tributary]
    #[arg(long, value_name = "PROGRAM", requires = "verify")]
    server: Option<PathBuf>,
    #[command(flatten)]
    profile: Profile,
    #[command(flatten)]
    watch: watch::Options,
}

#[derive(clap::Args)]
#[command(next_help_heading = "A profile")]
struct Profile {
    /// Writes a second between bursts [default: 0]
    #[arg(long, value_name = "RATE", value_parser = parse_rate, required_unless_present_any = ["watch", "burst_rate"])]
    base_rate: Option<f64>,
    /// Writes a second, in all, during a burst
    #[arg(long, value_name = "RATE", value_parser = parse_rate, requires = "burst_length")]
    burst_rate: Option<f64>,
    /// How long a burst lasts
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "burst_rate")]
    burst_length: Option<f64>,
    /// From the start of one burst to the start of the next [default: there is only one]
    #[arg(long, value_name = "TIME", value_parser = parse_time, requires = "burst_rate")]
    burst_every: Option<f64>,
    /// What a write adds to the stream: its key, its value and about 30 bytes
    #[arg(long, value_name = "SIZE", default_value = "200", value_parser = parse_size)]
    write_size: f64,
}

impl Profile {
    /// Also returns a description.
    fn traffic(&self, outage: f64) -> io::Result<(Traffic, String)> {
        let (base_rate, length) = (self.base_rate.unwrap_or(0.0), self.burst_length.unwrap_or(0.0));
        let (base, burst) = (base_rate * self.write_size, self.burst_rate.unwrap_or(base_rate) * self.write_size);
        let period = self.burst_every.unwrap_or((length + outage) * LONE_BURST_PERIOD_FACTOR);
        if burst < base || period < length || period == 0.0 {
            return Err(io::Error::other("a burst must be no slower than --base-rate, and end within --burst-every"));
        }
        let traffic = Traffic::new([(length, burst * length), (period - length, base * (period - length))]);
        let (size, every) =
            (show_size(self.write_size), self.burst_every.map(|it| format!(", every {}", show_time(it))));
        let bursts = self.burst_rate.map(|rate| {
            format!(", and {rate} ({}/s) for {}{}", show_size(burst), show_time(length), every.unwrap_or_default())
        });
        let description =
            format!("{base_rate} writes of {size} a second ({}/s){}.", show_size(base), bursts.unwrap_or_default());
        Ok((traffic, description))
    }
}

struct Advice {
    worst: Worst,
    bytes: f64,
}

impl Advice {
    /// With no soft limit, which would cut off a replica that is still catching up.
    fn output_limit(&self) -> String {
        let usual = Config::default().output_limits.replica.hard_bytes as f64;
        format!("replica {} 0 0", show_setting(self.bytes.max(usual)))
    }

    /// Files come and go in whole steps, so a tiny limit would be of no use.
    fn disk_line(&self) -> String {
        let least = 2.0 * Config::default().repl_backlog_spill_threshold as f64;
        format!("repl-backlog-disk-size {}", show_setting(self.bytes.max(least)))
    }
}

/// The output is a config file. Returns whether there is advice, and it held if it was put to the test.
pub fn run(options: &Options, out: &mut impl Write) -> io::Result<bool> {
    let (link, outage) = (options.link_speed, options.outage + RECONNECT_SECONDS);
    if !(1.0..=WRITE_BYTES_MAX).contains(&options.profile.write_size) {
        return Err(io::Error::other("--write-size must be from 1 byte to 512mb"));
    }
    let (traffic, description) = match &options.watch.watch {
        Some(address) => watch::record(address, &options.watch)
            .map_err(|error| io::Error::other(format!("cannot watch {}: {error}", address.escape_debug())))?,
        None => options.profile.traffic(outage)?,
    };
    writeln!(out, "# Traffic: {}", description.replace('\n', "\n#          "))?;
    writeln!(out, "# Link:    {}/s.", show_size(link))?;
    writeln!(out, "# Outage:  {}, and {} to reconnect.\n#", show_time(options.outage), show_time(RECONNECT_SECONDS))?;
    if traffic.mean_rate() >= link {
        let mean = show_size(traffic.mean_rate());
        writeln!(
            out,
            "# The link can never drain this: the stream averages {mean}/s. A replica would never catch up,"
        )?;
        writeln!(out, "# and no size is enough. It takes a faster link, or fewer or smaller writes.")?;
        return Ok(false);
    }
    let worst = traffic.worst_case(link, outage);
    let advice = Advice { worst, bytes: (worst.lag * HEADROOM).max(BACKLOG_BYTES_MIN) };
    explain(&advice, &traffic, link, out)?;
    if !options.verify {
        return Ok(true);
    }
    let server = options.server.clone().map_or(Contender::with_shards(executor::usable_cores()), Contender::program);
    verify::Replay {
        server,
        traffic: &traffic,
        link_speed: link,
        write_bytes: options.profile.write_size as usize,
        advice: &advice,
    }
    .run(out)
}

fn explain(advice: &Advice, traffic: &Traffic, link: f64, out: &mut impl Write) -> io::Result<()> {
    let Worst { lag, lag_at_cut, .. } = advice.worst;
    let [before, during, all, thumb] =
        [lag_at_cut, lag - lag_at_cut, lag, 2.0 * traffic.worst_case(link, 0.0).lag].map(show_size);
    let (size, limit, disk) = (show_setting(advice.bytes), advice.output_limit(), advice.disk_line());
    write!(
        out,
        "\
# At worst, a replica is {before} behind when its link fails, and misses {during} more: {all}.
# The advice is a quarter more than that, {size}.
# The rule of thumb, 2 x (write rate - transfer rate) x size over the burst, gives {thumb}. It allows for no outage.

# Redis and Valkey. The backlog must reach back to where the replica stopped.
repl-backlog-size {size}
# All that it missed then waits for it. A soft limit would cut it off while it catches up.
client-output-buffer-limit {limit}

# Tributary needs only this, since it keeps what a replica lacks on disk.
{disk}
"
    )?;
    let outage = advice.worst.end - advice.worst.cut;
    if outage * HEADROOM > Config::default().repl_backlog_ttl.as_secs_f64() {
        writeln!(out, "\n# All of them would give the replica up before so long an outage ends.")?;
        writeln!(out, "repl-backlog-ttl {}", (outage * HEADROOM).ceil())?;
    }
    Ok(())
}
