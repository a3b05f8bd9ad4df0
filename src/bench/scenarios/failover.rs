//! From killing a primary until a client that asks the sentinels can write again.

use super::subject::Subject;
use crate::bench::client::Client;
use crate::bench::node::{Node, wait_for};
use crate::bench::outcome::{Better, Outcome};
use crate::runtime::blocking::sleep;
use crate::runtime::clock;
use std::io;
use std::time::Duration;

pub const SENTINEL_COUNT: usize = 3;
/// Sentinels ping at least this often.
const PING_PERIOD_MILLIS: u64 = 1000;

/// The servers and the sentinels are all of one kind.
pub fn measure(subject: &Subject) -> io::Result<Outcome> {
    let (options, contender) =
        (subject.options, subject.contender.as_ref().expect("it is refused for running servers"));
    let (mut primary, mut replicas) =
        (subject.start(contender)?, subject.others(options.replicas.expect("it has a default"))?);
    replicas.iter_mut().try_for_each(|replica| subject.make_follow(replica, &mut primary))?;
    let old_port = primary.address.port;
    // The timeout is short so that a split vote, which Redis retries after twice that, does not end the run.
    let settings = format!(
        "sentinel monitor set 127.0.0.1 {old_port} 2\nsentinel down-after-milliseconds set {}\n\
         sentinel failover-timeout set 10000\n",
        options.down_after
    );
    let folder = tempfile::tempdir()?;
    let start = |index| Node::start_sentinel(contender, &folder.path().join(format!("{index}.conf")), &settings);
    let mut sentinels = (0..SENTINEL_COUNT).map(start).collect::<io::Result<Vec<_>>>()?;
    let everyone = format!("slaves={},sentinels={SENTINEL_COUNT}", replicas.len());
    for sentinel in &mut sentinels {
        wait_for("the sentinels to meet", || Ok(sentinel.client.info("master0")?.ends_with(&everyone).then_some(())))?;
    }
    // For the new links to come up, and so that the kill falls anywhere between two pings.
    sleep(Duration::from_millis(PING_PERIOD_MILLIS + fastrand::u64(..PING_PERIOD_MILLIS)));

    let killed_at = clock::now();
    drop(primary);
    let millis = wait_for("a new primary", || {
        for sentinel in &mut sentinels {
            let address = sentinel.client.call_for_list(&["SENTINEL", "GET-MASTER-ADDR-BY-NAME", "set"])?;
            let port = address.get(1).and_then(|port| port.parse().ok()).filter(|port| *port != old_port);
            if port.is_some_and(|port| Client::connect(port).and_then(|mut it| it.call(&["SET", "k", "v"])).is_ok()) {
                return Ok(Some((clock::now() - killed_at).as_secs_f64() * 1e3));
            }
        }
        Ok(None)
    })?;
    let mut outcome = Outcome::default();
    outcome.add("from the kill to a write", millis, "ms", Better::Lower);
    Ok(outcome)
}
