//! A HyperLogLog, byte for byte as Redis keeps one in a string.
//!
//! After a header come 16384 registers: six bits each if it is dense, or as runs if it is sparse. Stock
//! replicas repeat each PFADD, so a sparse sketch must also change in just the way that theirs do.

pub const REGISTERS: usize = 1 << INDEX_BITS;
pub const HEADER_BYTES: usize = 16;
const INDEX_BITS: u32 = 14;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;
const ENCODING_AT: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// The last estimate, in eight bytes. Its top bit says that it is out of date.
const CACHE_AT: usize = 8;
const RUN_RANK_MAX: u8 = 32;
const RANKED_RUN_LEN_MAX: usize = 4;
const SHORT_ZEROS_LEN_MAX: usize = 64;
/// After a change, this many pairs of runs are looked at for joining.
const JOIN_TRIES: usize = 5;

pub type Registers = [u8; REGISTERS];

/// The runs of a sparse sketch do not add up to its registers.
pub struct Corrupt;

/// Registers that hold the same rank. `00xxxxxx` and `01xxxxxx xxxxxxxx` are zeros, and `1rrrrrxx` any other.
#[derive(Clone, Copy)]
pub struct Run {
    pub rank: u8,
    pub len: usize,
    pub width: usize,
}

impl Run {
    fn read(bytes: &[u8]) -> Option<Self> {
        let (rank, len, width) = match *bytes {
            [tag @ ..0x40, ..] => (0, tag.into(), 1),
            [tag @ 0x40..0x80, low, ..] => (0, usize::from(tag & 0x3f) << 8 | usize::from(low), 2),
            [tag @ 0x80..=0xff, ..] => ((tag >> 2 & 0x1f) + 1, usize::from(tag & 3), 1),
            _ => return None,
        };
        Some(Self { rank, len: len + 1, width })
    }

    fn write(rank: u8, len: usize, out: &mut Vec<u8>) {
        match (rank, len) {
            (_, 0) => {}
            (0, ..=SHORT_ZEROS_LEN_MAX) => out.push(len as u8 - 1),
            (0, _) => out.extend((0x4000 | (len as u16 - 1)).to_be_bytes()),
            _ => out.push(0x80 | (rank - 1) << 2 | (len as u8 - 1)),
        }
    }
}

pub fn empty() -> Vec<u8> {
    let mut sketch = b"HYLL".to_vec();
    sketch.resize(HEADER_BYTES, 0);
    sketch[ENCODING_AT] = SPARSE;
    Run::write(0, REGISTERS, &mut sketch);
    sketch
}

pub fn is_sketch(bytes: &[u8]) -> bool {
    bytes.len() >= HEADER_BYTES
        && bytes.starts_with(b"HYLL")
        && (bytes[ENCODING_AT] == SPARSE || (is_dense(bytes) && bytes.len() == DENSE_BYTES))
}

pub fn is_dense(sketch: &[u8]) -> bool {
    sketch[ENCODING_AT] == DENSE
}

pub fn cached(sketch: &[u8]) -> Option<i64> {
    sketch[CACHE_AT..].first_chunk().map(|bytes| i64::from_le_bytes(*bytes)).filter(|count| *count >= 0)
}

pub fn set_cached(sketch: &mut [u8], count: i64) {
    sketch[CACHE_AT..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
}

pub fn invalidate(sketch: &mut [u8]) {
    sketch[HEADER_BYTES - 1] |= 0x80;
}

pub fn runs(sketch: &[u8]) -> impl Iterator<Item = Run> {
    let mut rest = &sketch[HEADER_BYTES..];
    std::iter::from_fn(move || Run::read(rest).inspect(|run| rest = &rest[run.width..]))
}

/// Raises each of `registers` to the sketch's own, if that is higher.
pub fn merge_into(registers: &mut Registers, sketch: &[u8]) -> Result<(), Corrupt> {
    if is_dense(sketch) {
        registers.iter_mut().enumerate().for_each(|(index, rank)| *rank = dense_rank(sketch, index).max(*rank));
        return Ok(());
    }
    let (mut rest, mut read) = (&mut registers[..], HEADER_BYTES);
    for run in runs(sketch) {
        read += run.width;
        rest.split_off_mut(..run.len).ok_or(Corrupt)?.iter_mut().for_each(|rank| *rank = run.rank.max(*rank));
    }
    if rest.is_empty() && read == sketch.len() { Ok(()) } else { Err(Corrupt) }
}

pub fn make_dense(sketch: &mut Vec<u8>) -> Result<(), Corrupt> {
    let mut registers = [0; REGISTERS];
    merge_into(&mut registers, sketch)?;
    sketch.truncate(HEADER_BYTES);
    sketch.resize(DENSE_BYTES, 0);
    sketch[ENCODING_AT] = DENSE;
    registers.into_iter().enumerate().for_each(|register| _ = raise_dense(sketch, register));
    Ok(())
}

/// The register that an element falls in, and its rank there.
pub fn register_of(element: &[u8]) -> (usize, u8) {
    let hash = murmur64a(element);
    (hash as usize % REGISTERS, (hash >> INDEX_BITS | 1 << (64 - INDEX_BITS)).trailing_zeros() as u8 + 1)
}

pub fn dense_rank(sketch: &[u8], index: usize) -> u8 {
    let at = HEADER_BYTES + index * 6 / 8;
    (u16::from_le_bytes([sketch[at], sketch.get(at + 1).copied().unwrap_or(0)]) >> (index * 6 % 8)) as u8 & 0x3f
}

/// Returns whether the register was lower.
pub fn raise_dense(sketch: &mut [u8], (index, rank): (usize, u8)) -> bool {
    let old = dense_rank(sketch, index);
    if rank > old {
        let flips = (u16::from(old ^ rank) << (index * 6 % 8)).to_le_bytes();
        sketch[HEADER_BYTES + index * 6 / 8..].iter_mut().zip(flips).for_each(|(byte, flips)| *byte ^= flips);
    }
    rank > old
}

/// The same for either form. A sparse sketch that would grow past `sparse_bytes_max` becomes dense.
pub fn raise(sketch: &mut Vec<u8>, (index, rank): (usize, u8), sparse_bytes_max: usize) -> Result<bool, Corrupt> {
    if !is_dense(sketch) {
        if let Some(has_risen) = raise_sparse(sketch, index, rank, sparse_bytes_max)? {
            return Ok(has_risen);
        }
        make_dense(sketch)?;
    }
    Ok(raise_dense(sketch, (index, rank)))
}

/// `None` if it cannot stay sparse.
fn raise_sparse(sketch: &mut Vec<u8>, index: usize, rank: u8, bytes_max: usize) -> Result<Option<bool>, Corrupt> {
    if rank > RUN_RANK_MAX {
        return Ok(None);
    }
    let (mut previous_at, mut at, mut skipped) = (HEADER_BYTES, HEADER_BYTES, index);
    let run = loop {
        let run = Run::read(&sketch[at..]).ok_or(Corrupt)?;
        if skipped < run.len {
            break run;
        }
        (previous_at, at, skipped) = (at, at + run.width, skipped - run.len);
    };
    if run.rank >= rank {
        return Ok(Some(false));
    }
    let mut pieces = Vec::new();
    for (rank, len) in [(run.rank, skipped), (rank, 1), (run.rank, run.len - skipped - 1)] {
        Run::write(rank, len, &mut pieces);
    }
    if pieces.len() > run.width && sketch.len() + pieces.len() - run.width > bytes_max {
        return Ok(None);
    }
    sketch.splice(at..at + run.width, pieces);
    join_runs(sketch, previous_at);
    Ok(Some(true))
}

fn join_runs(sketch: &mut Vec<u8>, mut at: usize) {
    for _ in 0..JOIN_TRIES {
        let Some(run) = Run::read(&sketch[at..]) else { return };
        let can_join = |next: &Run| run.rank > 0 && next.rank == run.rank && run.len + next.len <= RANKED_RUN_LEN_MAX;
        match Run::read(&sketch[at + run.width..]).filter(can_join) {
            Some(next) => {
                // The length is in the lowest bits.
                sketch[at] += next.len as u8;
                sketch.remove(at + 1);
            }
            None => at += run.width,
        }
    }
}

fn murmur64a(bytes: &[u8]) -> u64 {
    const SEED: u64 = 0xadc8_3b19;
    let mix = |word: u64| word.wrapping_mul(0xc6a4_a793_5bd1_e995);
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks();
    let start = SEED ^ mix(bytes.len() as u64);
    let hash = words.iter().fold(start, |hash, word| mix(hash ^ mix(fold(mix(u64::from_le_bytes(*word))))));
    let rest = tail.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
    fold(mix(fold(if tail.is_empty() { hash } else { mix(hash ^ rest) })))
}
