//! Records a running server's traffic. It sends nothing but AUTH and INFO.

use super::traffic::Traffic;
use crate::bench::client::{Address, field};
use crate::bench::units::{show_size, show_time};
use crate::runtime::clock;
use indicatif::ProgressBar;
use std::io;
use std::time::Duration;

const SAMPLE_PERIOD: Duration = Duration::from_millis(100);
const SAMPLES_PER_SECOND: usize = 10;

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "A running server")]
pub struct Options {
    /// Watch this server's writes, in place of a profile
    #[arg(long, value_name = "HOST:PORT", conflicts_with_all = ["base_rate", "burst_rate", "burst_length", "burst_every"])]
    pub watch: Option<String>,
    /// For how long
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = crate::bench::units::parse_time, requires = "watch")]
    duration: f64,
    /// Its password
    #[arg(long, env = "REDISCLI_AUTH", hide_env_values = true)]
    password: Option<String>,
    /// The user whose password that is
    #[arg(long, requires = "password")]
    user: Option<String>,
}

/// Also returns a description.
pub fn record(address: &str, options: &Options) -> io::Result<(Traffic, String)> {
    let (user, password) = (options.user.clone(), options.password.clone());
    let mut client = Address { user, password, ..Address::parse(address)? }.connect()?;
    // Until a replica has come, a server counts no stream.
    let has_stream = field(&client.call(&["INFO", "replication"])?, "repl_backlog_active")? == "1";
    let (section, counter) =
        if has_stream { ("replication", "master_repl_offset") } else { ("stats", "total_net_input_bytes") };
    let mut sample = || -> io::Result<_> {
        let count: u64 = field(&client.call(&["INFO", section])?, counter)?.parse().map_err(io::Error::other)?;
        Ok((clock::now(), count))
    };
    let (first, bar) = (sample()?, ProgressBar::new((options.duration * 1e3) as u64));
    let (mut last, mut stretches) = (first, Vec::new());
    while stretches.is_empty() || (last.0 - first.0).as_secs_f64() < options.duration {
        clock::sleep(SAMPLE_PERIOD);
        let next = sample()?;
        let bytes =
            next.1.checked_sub(last.1).ok_or(io::Error::other(format!("its {counter} went back; watch it again")))?;
        stretches.push(((next.0 - last.0).as_secs_f64(), bytes as f64));
        last = next;
        bar.set_position((last.0 - first.0).as_millis() as u64);
    }
    bar.finish_and_clear();
    let rate_of = |window: &[(f64, f64)]| Traffic::new(window.iter().copied()).mean_rate();
    let peak = stretches.windows(SAMPLES_PER_SECOND.min(stretches.len())).map(rate_of).fold(0.0, f64::max);
    let (time, mean, peak) = (show_time(options.duration), show_size(rate_of(&stretches)), show_size(peak));
    let mut description =
        format!("{time} of watching, taken to repeat: {mean}/s on average, and {peak}/s in the busiest second.");
    if !has_stream {
        description += "\nThe server has no backlog yet, so this counts all requests, reads too.";
    }
    Ok((Traffic::new(stretches), description))
}
