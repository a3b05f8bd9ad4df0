//! The requests of a load: which commands, on which keys.

use crate::bench::options::Options;
use crate::bench::workload::write_digits;
use crate::resp::encode_command;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use rand_distr::{Distribution, Zipf};
use std::ops::Range;

/// With the default prefix and a type's letter, that makes 16 bytes.
const KEY_DIGITS_MIN: usize = 8;
const MEMBER: &str = "00";

/// A command, its type's letter, and what follows its key. `M` is one of 100 members, and `V` a value.
const KINDS: [(&str, char, &[&str]); 9] = [
    ("set", 's', &["V"]),
    ("get", 's', &[]),
    ("del", 's', &[]),
    ("incr", 'n', &[]),
    ("hset", 'h', &["M", "V"]),
    ("lpush", 'l', &["V"]),
    ("sadd", 'e', &["M"]),
    ("zadd", 'z', &["M", "M"]),
    ("xadd", 'x', &["*", "f", "V"]),
];

/// Weights, in the order of `KINDS`.
#[derive(Clone, PartialEq, Eq)]
pub struct Mix([u32; KINDS.len()]);

impl Mix {
    pub const SETS: Self = Self([1, 0, 0, 0, 0, 0, 0, 0, 0]);

    pub fn parse(text: &str) -> Result<Self, String> {
        let mut weights = [0; KINDS.len()];
        for term in text.split(',') {
            let (name, weight) = term.split_once(['=', ':']).unwrap_or((term, "1"));
            let index = KINDS.iter().position(|(known, ..)| name.trim().eq_ignore_ascii_case(known));
            let index = index.ok_or_else(|| format!("{name:?} is none of {}", KINDS.map(|kind| kind.0).join(", ")))?;
            let weight = weight.trim().trim_end_matches('%').parse::<u16>();
            weights[index] =
                weight.map_err(|_| format!("the weight of {name} must be a whole number up to 65535"))?.into();
        }
        if weights == [0; KINDS.len()] { Err("some weight must be above zero".into()) } else { Ok(Self(weights)) }
    }
}

impl std::fmt::Display for Mix {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let used: Vec<_> = KINDS.iter().zip(self.0).filter(|(_, weight)| *weight > 0).collect();
        match used[..] {
            [((name, ..), _)] => write!(out, "{}s", name.to_uppercase()),
            _ => write!(
                out,
                "requests ({})",
                used.iter().map(|(kind, weight)| format!("{}={weight}", kind.0)).collect::<Vec<_>>().join(",")
            ),
        }
    }
}

/// A request with gaps.
struct Blank {
    bytes: Vec<u8>,
    key: Range<usize>,
    members: Vec<Range<usize>>,
    value: Range<usize>,
    /// The sum of the weights up to its own.
    threshold: u32,
}

pub struct Requests {
    blanks: Vec<Blank>,
    key_count: u64,
    zipf: Option<(Zipf<f64>, SmallRng)>,
    random: fastrand::Rng,
}

impl Requests {
    /// Each server gets the same requests for the same `seed`.
    pub fn new(options: &Options, mix: &Mix, seed: u64) -> Self {
        let digits = (options.keys - 1).to_string().len().max(KEY_DIGITS_MIN);
        let (mut blanks, mut threshold) = (Vec::new(), 0);
        for ((name, letter, rest), weight) in KINDS.into_iter().zip(mix.0).filter(|(_, weight)| *weight > 0) {
            let mut words = vec![name.to_uppercase(), format!("{}{letter}{:0digits$}", options.prefix, 0)];
            words.extend(rest.iter().map(|word| match *word {
                "M" => MEMBER.into(),
                "V" => "v".repeat(options.value_bytes as usize),
                word => word.into(),
            }));
            // No count here has two digits, so a shorter request is as long as that much of this one.
            let tail = |index: usize, len: usize| {
                let end = encode_command(&words[..=index]).len() - 2;
                end - len..end
            };
            let gaps = |mark| {
                (2..)
                    .zip(rest)
                    .filter(move |(_, word)| **word == mark)
                    .map(|(index, _)| tail(index, words[index].len()))
            };
            threshold += weight;
            let (members, value) = (gaps("M").collect(), gaps("V").next().unwrap_or(0..0));
            blanks.push(Blank { bytes: encode_command(&words), key: tail(1, digits), members, value, threshold });
        }
        let zipf = |exponent| {
            (Zipf::new(options.keys as f64, exponent).expect("both are above zero"), SmallRng::seed_from_u64(seed))
        };
        Self { blanks, key_count: options.keys, zipf: options.zipf.map(zipf), random: fastrand::Rng::with_seed(seed) }
    }

    pub fn write_any(&mut self, out: &mut Vec<u8>) {
        let key = match &mut self.zipf {
            Some((zipf, random)) => zipf.sample(random) as u64 - 1,
            None => self.random.u64(..self.key_count),
        };
        self.write_for(key, out);
    }

    pub fn write_for(&mut self, key: u64, out: &mut Vec<u8>) {
        let ticket = self.random.u32(..self.blanks.last().expect("a mix has a command").threshold);
        let (blank, start) =
            (self.blanks.iter().find(|blank| ticket < blank.threshold).expect("below the last"), out.len());
        out.extend_from_slice(&blank.bytes);
        let request = &mut out[start..];
        write_digits(&mut request[blank.key.clone()], key);
        blank.members.iter().for_each(|gap| write_digits(&mut request[gap.clone()], self.random.u64(..)));
        // No two values are alike, so a lost or reordered write shows in the digest.
        self.random.fill(&mut request[blank.value.clone()]);
    }
}
