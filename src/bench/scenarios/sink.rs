//! Plays a replica that throws its snapshot away, so that only the primary is measured.

use crate::bench::client::Address;
use crate::resp::{encode_command, parse_integer};
use crate::runtime::blocking::{read_some, sleep};
use crate::runtime::clock;
use std::io::{self, Read};
use std::time::{Duration, Instant};

const READ_BYTES: usize = 256 * 1024;

pub struct Transfer {
    pub began_at: Instant,
    pub ended_at: Instant,
    pub bytes: u64,
}

/// What ends a snapshot.
pub enum End {
    Len(u64),
    Mark(Vec<u8>),
}

pub fn take_snapshot(primary: &Address, bytes_per_second: Option<f64>) -> io::Result<Transfer> {
    let mut link = primary.connect()?;
    link.call(&["REPLCONF", "capa", "eof", "capa", "psync2"])?;
    link.send(&encode_command(&["PSYNC", "?", "-1"]))?;
    let refusal = |line: &[u8]| io::Error::other(format!("{primary} answered PSYNC with {}", line.escape_ascii()));
    link.read_line().and_then(|line| if line.starts_with(b"+FULLRESYNC") { Ok(()) } else { Err(refusal(line)) })?;
    let began_at = clock::now();
    let end = match link.read_line()? {
        line if let Some(mark) = line.strip_prefix(b"$EOF:") => End::Mark(mark.into()),
        [b'$', digits @ ..] if let Some(len @ 0..) = parse_integer(digits) => End::Len(len as u64),
        line => return Err(refusal(line)),
    };
    let bytes = discard(link.reader(), &end, bytes_per_second)?;
    Ok(Transfer { began_at, ended_at: clock::now(), bytes })
}

/// Returns how much it read.
pub fn discard(mut source: impl Read, end: &End, bytes_per_second: Option<f64>) -> io::Result<u64> {
    let (mut buffer, mut tail, mut total, began_at) = (vec![0; READ_BYTES], Vec::new(), 0, clock::now());
    loop {
        match end {
            End::Len(len) if total >= *len => return Ok(*len),
            End::Mark(mark) if tail.ends_with(mark) => return Ok(total),
            _ => {}
        }
        let count = read_some(&mut source, &mut buffer)?;
        if count == 0 {
            return Err(io::Error::other("the primary closed the link in mid-snapshot"));
        }
        total += count as u64;
        if let End::Mark(mark) = end {
            tail.drain(..tail.len().saturating_sub(mark.len()));
            tail.extend_from_slice(&buffer[count.saturating_sub(mark.len())..count]);
        }
        bytes_per_second
            .inspect(|speed| sleep(began_at + Duration::from_secs_f64((total as f64 / speed).min(1e9)) - clock::now()));
    }
}
