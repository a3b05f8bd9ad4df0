//! LCS: the longest common subsequence of two values.

use crate::commands::{Call, Error, Outcome, integer};
use crate::keyspace::values::Kind;

/// Bytes that follow each other in both values.
struct Run {
    start_in_a: usize,
    start_in_b: usize,
    len: usize,
}

pub fn lcs(call: &mut Call) -> Outcome {
    if [1, 2].map(|index| call.keys.find_to_read_as(call.key(index), Kind::String)).iter().any(Result::is_err) {
        return Err(Error::fixed("ERR The specified keys must contain string values"));
    }
    let (mut wants_len, mut wants_runs, mut wants_run_lens, mut run_len_min) = (false, false, false, 0);
    let mut options = call.args.rest(3);
    while let Some(option) = options.next() {
        match &option.to_ascii_uppercase()[..] {
            b"LEN" => wants_len = true,
            b"IDX" => wants_runs = true,
            b"WITHMATCHLEN" => wants_run_lens = true,
            b"MINMATCHLEN" => run_len_min = integer(options.next().ok_or(Error::SYNTAX)?)?.max(0) as usize,
            _ => return Err(Error::SYNTAX),
        }
    }
    if wants_len && wants_runs {
        return Err(Error::fixed("ERR If you want both the length and indexes, please just use IDX."));
    }
    let [a, b] =
        [call.key(1), call.key(2)].map(|key| call.keys.peek(key).map_or(&b""[..], |entry| entry.value().bytes));
    if (a.len() + 1).saturating_mul(b.len() + 1).saturating_mul(size_of::<u32>()) > call.value_bytes_max {
        return Err(Error::fixed("ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"));
    }
    let mut runs = common_runs(a, b);
    let total_len: usize = runs.iter().map(|run| run.len).sum();
    let reply = &mut call.reply;
    if wants_len {
        reply.integer(total_len);
    } else if wants_runs {
        runs.retain(|run| run.len >= run_len_min);
        reply.map(2);
        reply.bulk("matches");
        reply.array(runs.len());
        for run in runs {
            reply.array(2 + usize::from(wants_run_lens));
            for start in [run.start_in_a, run.start_in_b] {
                reply.array(2);
                reply.integer(start);
                reply.integer(start + run.len - 1);
            }
            if wants_run_lens {
                reply.integer(run.len);
            }
        }
        reply.bulk("len");
        reply.integer(total_len);
    } else {
        reply.bulk(runs.iter().rev().flat_map(|run| &a[run.start_in_a..][..run.len]).copied().collect::<Vec<_>>());
    }
    Ok(())
}

/// The subsequence's runs, last first. Among equally long ones, it picks the one that Redis picks.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    let cell = |i: usize, j: usize| i * (b.len() + 1) + j;
    let mut longest = vec![0u32; cell(a.len(), b.len()) + 1];
    for (i, in_a) in a.iter().enumerate() {
        for (j, in_b) in b.iter().enumerate() {
            longest[cell(i + 1, j + 1)] = match in_a == in_b {
                true => longest[cell(i, j)] + 1,
                false => longest[cell(i, j + 1)].max(longest[cell(i + 1, j)]),
            };
        }
    }
    let (mut i, mut j, mut runs) = (a.len(), b.len(), Vec::new());
    while i > 0 && j > 0 {
        let len = a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(in_a, in_b)| in_a == in_b).count();
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run { start_in_a: i, start_in_b: j, len });
        } else if longest[cell(i - 1, j)] > longest[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
