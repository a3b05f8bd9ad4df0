//! Replays the worst case on real servers, once for each of several sizes.

use super::link::Link;
use super::traffic::{Traffic, Worst};
use super::{Advice, BACKLOG_BYTES_MIN};
use crate::bench::comparison::Contender;
use crate::bench::node::Node;
use crate::bench::units::{show_setting, show_size, show_time};
use crate::bench::workload::write_digits;
use crate::resp::encode_command;
use crate::runtime::clock;
use std::io::{self, Write};
use std::time::Duration;

const STEP: Duration = Duration::from_millis(2);
const STEP_BYTES_MAX: usize = 256 * 1024;
/// The keys are few, so a full sync costs nothing.
const KEY_DIGITS: usize = 2;

pub struct Replay<'a> {
    pub server: Contender,
    pub traffic: &'a Traffic,
    pub link_speed: f64,
    pub write_bytes: usize,
    pub advice: &'a Advice,
}

impl Replay<'_> {
    /// Returns whether the advised settings held.
    pub fn run(&self, out: &mut impl Write) -> io::Result<bool> {
        let Advice { worst, bytes } = *self.advice;
        let is_ours = matches!(self.server, Contender::Tributary { .. });
        // Only Tributary knows the directive, and may also be the program that was named.
        let has_tier = is_ours || Node::start(&self.server, "")?.client.info("tributary_version").is_ok();
        let in_memory = |name, factor: f64| {
            let size = show_setting((bytes * factor).max(BACKLOG_BYTES_MIN));
            let rest = format!("--client-output-buffer-limit {}", self.advice.output_limit());
            let rest = if has_tier { rest + " --repl-backlog-disk-size 0" } else { rest };
            (name, format!("repl-backlog-size {size}"), rest, factor >= 1.0)
        };
        let mut cases = vec![in_memory("a quarter", 0.25), in_memory("half", 0.5), in_memory("advised", 1.0)];
        cases.extend(has_tier.then(|| ("on disk", self.advice.disk_line(), String::new(), true)));
        writeln!(out, "\n# Replays of {} each:", show_time(worst.end - worst.start))?;
        cases.into_iter().try_fold(true, |has_held, (name, setting, rest, should_hold)| {
            let (is_partial, missed) = self.replay(&format!("--{setting} {rest}"), worst)?;
            let (missed, outcome) = (show_size(missed as f64), if is_partial { "partial" } else { "full" });
            writeln!(out, "#   {name:<11}{setting:<34}{missed:>9} missed   {outcome} resync")?;
            Ok(has_held && (is_partial || !should_hold))
        })
    }

    /// Returns whether the replica could continue, and how far behind it was.
    fn replay(&self, flags: &str, Worst { start, cut, end, .. }: Worst) -> io::Result<(bool, u64)> {
        let mut primary =
            Node::start(&self.server, &format!("--repl-diskless-sync-delay 0 --repl-backlog-ttl 0 {flags}"))?;
        let link = Link::to(primary.address.port)?;
        let mut replica = Node::start(&self.server, &format!("--replicaof 127.0.0.1 {}", link.port))?;
        replica.catch_up(&mut primary)?;
        // A replica that has been sent no stream yet may not be able to continue one.
        primary.client.call(&["SET", "first", "write"])?;
        replica.catch_up(&mut primary)?;
        link.set_speed(self.link_speed);
        self.write(&mut primary, start, cut)?;
        link.set_speed(0.0);
        self.write(&mut primary, cut, end)?;
        let missed = primary
            .client
            .info_number("master_repl_offset")?
            .saturating_sub(replica.client.info_number("slave_repl_offset")?);
        link.set_speed(f64::INFINITY);
        primary.await_syncs(2)?;
        replica.catch_up(&mut primary)?;
        if primary.client.call(&["GET", "00"])? != replica.client.call(&["GET", "00"])? {
            return Err(io::Error::other("the replica ended with other data than its primary"));
        }
        Ok((primary.client.info_number("sync_full")? == 1, missed))
    }

    /// Writes all the bytes of that stretch, on its schedule if the server keeps up.
    fn write(&self, primary: &mut Node, from: f64, to: f64) -> io::Result<()> {
        let (blank, key_at) = blank_write(self.write_bytes);
        let count_until =
            |time| ((self.traffic.bytes_until(time) - self.traffic.bytes_until(from)) / blank.len() as f64) as u64;
        let (mut pipeline, started_at, mut sent) =
            (blank.repeat(STEP_BYTES_MAX.div_ceil(blank.len())), clock::now(), 0);
        loop {
            let time = to.min(from + (clock::now() - started_at).as_secs_f64());
            let count = count_until(time).saturating_sub(sent).min((pipeline.len() / blank.len()) as u64) as usize;
            match count {
                0 if time == to => return Ok(()),
                0 => clock::sleep(STEP),
                _ => {}
            }
            for write in pipeline.chunks_mut(blank.len()).take(count) {
                write_digits(&mut write[key_at..][..KEY_DIGITS], sent);
                write[blank.len() - 3] = fastrand::alphanumeric() as u8;
                sent += 1;
            }
            primary.client.send(&pipeline[..count * blank.len()])?;
            (0..count).try_for_each(|_| primary.client.read().map(drop))?;
        }
    }
}

/// A SET of about that many bytes, and where its key is.
fn blank_write(bytes: usize) -> (Vec<u8>, usize) {
    let encode = |value_len| encode_command(&["SET", &"#".repeat(KEY_DIGITS), &"v".repeat(value_len)]);
    let write = encode(bytes.saturating_sub(encode(0).len()).max(1));
    let key_at = write.iter().position(|byte| *byte == b'#').expect("it has a key");
    (write, key_at)
}
