//! Plays a primary that has a long stream ready, so that only the replica is measured.

use super::meter::Meter;
use super::subject::Subject;
use crate::bench::client::{Address, Client};
use crate::bench::load::{Mix, Requests, progress_bar};
use crate::bench::node::{Node, wait_for};
use crate::bench::options::Options;
use crate::bench::outcome::{Better, Outcome};
use crate::resp::{Value, encode_command, parse_integer};
use crate::runtime::blocking::Gate;
use crate::runtime::clock;
use std::collections::BTreeMap;
use std::io;
use xxhash_rust::xxh3::Xxh3;

const USUAL_COUNT: u64 = 3_000_000;
/// A longer stream repeats.
const STREAM_BYTES_MAX: usize = 512 << 20;
const SEND_WRITES: usize = 8192;
const CHECKED_WRITES: usize = 10_000;
const EMPTY_RDB: &[u8] = b"REDIS0009\xff\0\0\0\0\0\0\0\0";

pub fn write_count(options: &Options) -> u64 {
    options.writes.unwrap_or(USUAL_COUNT)
}

pub fn measure(subject: &Subject) -> io::Result<Outcome> {
    subject.may_change_roles()?;
    let mut replica = subject.one_other()?;
    if !replica.client.is_on_loopback()? {
        return Err(io::Error::other("in this scenario the replica must be on loopback, where its primary is played"));
    }
    subject.borrow(&mut replica, |replica| feed(subject, replica))
}

fn feed(subject: &Subject, replica: &mut Node) -> io::Result<Outcome> {
    let (mut requests, count) = (Requests::new(subject.options, &Mix::SETS, 0), write_count(subject.options));
    let (mut stream, mut made) = (Vec::new(), 0);
    while made < count && stream.len() < STREAM_BYTES_MAX {
        requests.write_any(&mut stream);
        made += 1;
    }
    let write_len = stream.len() / made as usize;
    let mut link = greet(replica)?;

    let (mut meter, bar) = (Meter::start(&mut replica.client)?, progress_bar(&subject.label, count));
    let (started_at, total, mut sent, mut last) =
        (clock::now(), count.saturating_mul(write_len as u64), 0, &stream[..0]);
    for piece in stream.chunks(SEND_WRITES * write_len).cycle() {
        last = &piece[..piece.len().min((total - sent) as usize)];
        link.send(last)?;
        sent += last.len() as u64;
        bar.set_position(sent / write_len as u64);
        if sent == total {
            break;
        }
    }
    link.send(&encode_command(&["REPLCONF", "GETACK", "*"]))?;
    while acknowledged(&link.read_value()?) < total {}
    let seconds = (clock::now() - started_at).as_secs_f64();
    meter.sample(&mut replica.client)?;

    let mut outcome =
        Outcome { digests: compare_last_writes(last, write_len, &mut replica.client)?, ..Outcome::default() };
    outcome.add("throughput", count as f64 / seconds, "writes/s", Better::Higher);
    outcome.add("replica's CPU a write", meter.cpu_seconds() / count as f64 * 1e6, "µs", Better::Lower);
    outcome.add("replica's peak memory", meter.peak_bytes / 1e6, "MB", Better::Lower);
    Ok(outcome)
}

/// Takes the replica through a full sync of nothing.
fn greet(replica: &mut Node) -> io::Result<Client> {
    let gate = Gate::open()?;
    replica.start_following(&Address::loopback(gate.port()?))?;
    let mut link = Client::over(wait_for("the replica to connect", || Ok(gate.accept()))?)?;
    loop {
        match link.read_value()?.items().first().and_then(Value::text).map(<[u8]>::to_ascii_uppercase).as_deref() {
            Some(b"PSYNC") => break,
            Some(b"PING") => link.send(b"+PONG\r\n")?,
            _ => link.send(b"+OK\r\n")?,
        }
    }
    link.send(
        &[format!("+FULLRESYNC {:040x} 0\r\n${}\r\n", fastrand::u128(..), EMPTY_RDB.len()).as_bytes(), EMPTY_RDB]
            .concat(),
    )?;
    wait_for("the link", || {
        Ok((replica.client.info("master_link_status")? == "up").then_some(link.send(&encode_command(&["SELECT", "0"]))))
    })??;
    Ok(link)
}

fn acknowledged(request: &Value) -> u64 {
    request.items().get(2).and_then(Value::text).and_then(parse_integer).unwrap_or(0) as u64
}

/// Digests of what the last writes left, as sent and as the replica has it.
fn compare_last_writes(stream: &[u8], write_len: usize, replica: &mut Client) -> io::Result<Vec<String>> {
    let writes = stream.rchunks(write_len).take(CHECKED_WRITES).rev().flat_map(|mut write| Value::parse(&mut write));
    let text = |write: &Value, index: usize| write.items()[index].text().unwrap_or_default().to_vec();
    let (values, mut sent, mut held): (BTreeMap<_, _>, _, _) =
        (writes.map(|write| (text(&write, 1), text(&write, 2))).collect(), Xxh3::new(), Xxh3::new());
    for (key, value) in values {
        replica.send(&encode_command(&[b"GET", &key[..]]))?;
        held.update(replica.read()?);
        sent.update(&value);
    }
    Ok([sent, held].map(|hash| format!("{:032x}", hash.digest128())).into())
}
