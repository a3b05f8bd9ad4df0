//! The failover scenario: from killing a primary until a client that asks the sentinels can write again.

use super::client::Client;
use super::comparison::{self, Comparison, Contender};
use super::node::{Node, wait_for};
use crate::runtime::blocking::sleep;
use crate::runtime::clock;
use clap::value_parser;
use std::io::{self, Write};
use std::time::Duration;

const SENTINEL_COUNT: usize = 3;
const REPLICA_COUNT: usize = 2;
/// Sentinels ping at least this often.
const PING_PERIOD_MILLIS: u64 = 1000;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    comparison: comparison::Options,
    /// The sentinels' down-after-milliseconds
    #[arg(long, value_name = "MILLISECONDS", default_value_t = 1000, value_parser = value_parser!(u32).range(100..=60_000))]
    down_after: u32,
}

pub fn run(options: &Options, out: &mut impl Write) -> io::Result<()> {
    let mut table = Comparison::new(&options.comparison, out);
    table.title(&format!("failover: {SENTINEL_COUNT} sentinels, down-after-milliseconds {}", options.down_after))?;
    table.heading("milliseconds")?;
    table.rows(["from the kill to a write".into()], |contender| measure(options, contender).map(|time| [time]))
}

/// The servers and the sentinels are all of one kind.
fn measure(options: &Options, contender: &Contender) -> io::Result<f64> {
    let mut primary = Node::start(contender, "--repl-diskless-sync-delay 0")?;
    let (old_port, follow) = (primary.port, format!("--replicaof 127.0.0.1 {}", primary.port));
    let mut replicas = (0..REPLICA_COUNT).map(|_| Node::start(contender, &follow)).collect::<io::Result<Vec<_>>>()?;
    replicas.iter_mut().try_for_each(|replica| replica.catch_up(&mut primary))?;
    // The timeout is short so that a split vote, which Redis retries after twice that, does not end the run.
    let settings = format!(
        "sentinel monitor set 127.0.0.1 {old_port} 2\nsentinel down-after-milliseconds set {}\n\
         sentinel failover-timeout set 10000\n",
        options.down_after
    );
    let folder = tempfile::tempdir()?;
    let start = |index| Node::start_sentinel(contender, &folder.path().join(format!("{index}.conf")), &settings);
    let mut sentinels = (0..SENTINEL_COUNT).map(start).collect::<io::Result<Vec<_>>>()?;
    let everyone = format!("slaves={REPLICA_COUNT},sentinels={SENTINEL_COUNT}");
    for sentinel in &mut sentinels {
        wait_for("the sentinels to meet", || Ok(sentinel.client.info("master0")?.ends_with(&everyone).then_some(())))?;
    }
    // For the new links to come up, and so that the kill falls anywhere between two pings.
    sleep(Duration::from_millis(PING_PERIOD_MILLIS + fastrand::u64(..PING_PERIOD_MILLIS)));

    let killed_at = clock::now();
    drop(primary);
    wait_for("a new primary", || {
        for sentinel in &mut sentinels {
            let address = sentinel.client.call_for_list(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "set"])?;
            let port = address.get(1).and_then(|port| port.parse().ok()).filter(|port| *port != old_port);
            if port.is_some_and(|port| Client::connect(port).and_then(|mut it| it.call(&["SET", "k", "v"])).is_ok()) {
                return Ok(Some((clock::now() - killed_at).as_secs_f64() * 1e3));
            }
        }
        Ok(None)
    })
}
