//! The benchmark's own keys on a server: writing, comparing and removing them.

use crate::bench::client::Client;
use crate::bench::load::{Mix, Requests, progress_bar};
use crate::bench::node::Node;
use crate::bench::options::Options;
use crate::resp::{Value, encode_command};
use crate::runtime::clock;
use std::collections::HashSet;
use std::io;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_128;

const FILL_PIPELINE: u64 = 500;
const FILL_BYTES_MAX: u64 = 1 << 20;

/// Sets every key. Returns the longest that a pipeline took, in which a table's growth would show.
pub fn fill(client: &mut Client, options: &Options) -> io::Result<Duration> {
    let (mut requests, bar) =
        (Requests::new(options, &Mix::SETS, u64::MAX), progress_bar("writing the keys", options.keys));
    let (mut bytes, mut longest, step) =
        (Vec::new(), Duration::ZERO, FILL_PIPELINE.min(FILL_BYTES_MAX / options.value_bytes));
    for first in (0..options.keys).step_by(step as usize) {
        let keys = first..options.keys.min(first + step);
        bytes.clear();
        keys.clone().for_each(|key| requests.write_for(key, &mut bytes));
        let sent_at = clock::now();
        client.send(&bytes)?;
        keys.into_iter().try_for_each(|_| client.read().map(drop))?;
        longest = longest.max(clock::now() - sent_at);
        bar.set_position(first);
    }
    Ok(longest)
}

pub fn has_keys(client: &mut Client, prefix: &str) -> io::Result<bool> {
    let mut has_any = false;
    scan(client, prefix, |_, _| {
        has_any = true;
        Ok(())
    })?;
    Ok(has_any)
}

pub fn delete_keys(client: &mut Client, prefix: &str) -> io::Result<()> {
    scan(client, prefix, |client, keys| {
        client.send(&encode_command(&[&[&b"UNLINK"[..]], keys].concat())).and_then(|()| client.read().map(drop))
    })
}

/// The primary's first. Servers that others use are judged by the benchmark's keys alone.
pub fn digests(primary: &mut Node, replicas: &mut [Node], prefix: &str) -> io::Result<Vec<String>> {
    let mut nodes: Vec<_> = std::iter::once(primary).chain(replicas).collect();
    let ask =
        |node: &mut &mut Node| node.process.is_some().then(|| node.client.call(&["DEBUG", "DIGEST"]).ok()).flatten();
    match nodes.iter_mut().map(ask).collect() {
        Some(digests) => Ok(digests),
        None => nodes.into_iter().map(|node| read_digest(&mut node.client, prefix)).collect(),
    }
}

fn read_digest(client: &mut Client, prefix: &str) -> io::Result<String> {
    // SCAN may give a key twice.
    let mut hashes = HashSet::new();
    scan(client, prefix, |client, keys| {
        client.send(&keys.iter().flat_map(|key| reader_of(key, prefix).0).collect::<Vec<_>>())?;
        for key in keys {
            let (value, group_len) = (client.read_value()?, reader_of(key, prefix).1);
            let mut groups: Vec<_> =
                value.items().chunks(group_len.min(value.items().len()).max(1)).map(spell).collect();
            groups.sort();
            hashes.insert(xxh3_128(&[key, value.text().unwrap_or_default(), &groups.concat()].concat()));
        }
        Ok(())
    })?;
    Ok(format!("{:032x}", hashes.into_iter().fold(0, |all, hash| all ^ hash)))
}

/// The request that reads all of a key, and how many of its reply's items in a row keep their order.
fn reader_of(key: &[u8], prefix: &str) -> (Vec<u8>, usize) {
    let (command, rest, group_len): (_, &[&[u8]], _) = match &key[prefix.len()..] {
        [b'h', ..] => ("HGETALL", &[], 2),
        [b'e', ..] => ("SMEMBERS", &[], 1),
        [b'l', b'0'..=b'9', ..] => ("LRANGE", &[b"0", b"-1"], usize::MAX),
        [b'z', ..] => ("ZRANGE", &[b"0", b"-1", b"WITHSCORES"], usize::MAX),
        [b'x', ..] => ("XRANGE", &[b"-", b"+"], usize::MAX),
        _ => ("GET", &[], 1),
    };
    (encode_command(&[&[command.as_bytes(), key], rest].concat()), group_len)
}

fn spell(values: &[Value]) -> Vec<u8> {
    values.iter().flat_map(|value| value.text().map_or_else(|| spell(value.items()), Vec::from)).collect()
}

/// `visit` gets some keys at a time, and never none.
fn scan(
    client: &mut Client,
    prefix: &str,
    mut visit: impl FnMut(&mut Client, &[&[u8]]) -> io::Result<()>,
) -> io::Result<()> {
    let pattern: Vec<u8> = prefix.bytes().flat_map(|byte| [b'\\', byte]).chain(*b"*").collect();
    let mut cursor = b"0".to_vec();
    loop {
        client.send(&encode_command(&[b"SCAN", &cursor[..], b"MATCH", &pattern, b"COUNT", b"1000"]))?;
        let reply = client.read_value()?;
        let [Value::Text(next), keys] = reply.items() else {
            return Err(io::Error::other("a server's SCAN is not Redis's"));
        };
        let keys: Vec<_> =
            keys.items().iter().filter_map(Value::text).filter(|key| key.starts_with(prefix.as_bytes())).collect();
        if !keys.is_empty() {
            visit(client, &keys)?;
        }
        if next == b"0" {
            return Ok(());
        }
        cursor.clone_from(next);
    }
}
