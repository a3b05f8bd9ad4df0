//! Pipelines of one request, or of one transaction, with new numbers filled in for each.

use super::client::Client;
use crate::resp::encode_command;
use std::io;
use std::ops::Range;
use std::thread;

const CONNECTIONS: u64 = 4;

/// Commands between `; `, of words between spaces. A run of `#` stands for the number of a key, and a
/// run of `?` for any digits that do not begin with zero.
#[derive(Clone, Copy)]
pub struct Workload(pub &'static str);

#[derive(Clone, Copy)]
pub enum Keys {
    /// Each request gets its own number.
    InTurn,
    Uniform {
        count: u64,
    },
}

impl Workload {
    /// Sends it `count` times, and waits for the replies.
    pub fn send(self, port: u16, count: u64, keys: Keys, pipeline: usize) -> io::Result<()> {
        let share = |index| count * index / CONNECTIONS..count * (index + 1) / CONNECTIONS;
        thread::scope(|scope| {
            let start = |index| scope.spawn(move || self.send_share(port, share(index), keys, pipeline));
            let senders: Vec<_> = (0..CONNECTIONS).map(start).collect();
            senders.into_iter().try_for_each(|sender| sender.join().expect("no panic"))
        })
    }

    fn send_share(self, port: u16, mut turns: Range<u64>, keys: Keys, pipeline: usize) -> io::Result<()> {
        let commands: Vec<_> =
            self.0.split("; ").map(|it| encode_command(&it.split(' ').collect::<Vec<_>>())).collect();
        let blank = commands.concat();
        let (key_gaps, digit_gaps) = (runs_of(b'#', &blank), runs_of(b'?', &blank));
        // Each server gets the same requests.
        let mut random = fastrand::Rng::with_seed(turns.start);
        let (mut client, mut requests) = (Client::connect(port)?, blank.repeat(pipeline));
        while !turns.is_empty() {
            let mut count = 0;
            for (request, turn) in requests.chunks_mut(blank.len()).zip(turns.by_ref()) {
                for gap in &key_gaps {
                    let number = if let Keys::Uniform { count } = keys { random.u64(..count) } else { turn };
                    write_digits(&mut request[gap.clone()], number);
                }
                for gap in &digit_gaps {
                    let least = 10u64.pow(gap.len() as u32 - 1);
                    write_digits(&mut request[gap.clone()], random.u64(least..10 * least));
                }
                count += 1;
            }
            client.send(&requests[..count * blank.len()])?;
            (0..count * commands.len()).try_for_each(|_| client.read().map(drop))?;
        }
        Ok(())
    }
}

fn runs_of(mark: u8, text: &[u8]) -> Vec<Range<usize>> {
    let ends = text.chunk_by(u8::eq).scan(0, |end, run| Some((run[0], std::mem::replace(end, *end + run.len())..*end)));
    ends.filter(|(byte, _)| *byte == mark).map(|(_, run)| run).collect()
}

/// Fills `digits` with the number's last ones.
pub fn write_digits(digits: &mut [u8], mut number: u64) {
    for digit in digits.iter_mut().rev() {
        (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
    }
}
