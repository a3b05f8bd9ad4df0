//! LZF, the compression of RDB strings.
//!
//! The `lzf` crate clears a 512 KiB table on each call, which is far too slow for short values.
//!
//! A control byte below 32 is followed by that many literal bytes, plus one. Any other holds a match:
//! three bits of length (7: add the next byte) and the top five bits of a 13-bit distance.

const LITERALS_MAX: usize = 32;
const MATCH_MIN: usize = 3;
const MATCH_MAX: usize = 2 + 7 + 255;
const DISTANCE_MAX: usize = 1 << 13;
const TABLE_BITS: u32 = 12;

pub struct Compressor {
    /// Where each hashed triple was last seen. Matches are verified, so stale entries do no harm.
    last_seen: Box<[u32; 1 << TABLE_BITS]>,
    output: Vec<u8>,
}

impl Default for Compressor {
    fn default() -> Self {
        Self { last_seen: Box::new([0; _]), output: Vec::new() }
    }
}

impl Compressor {
    /// The result may be longer than the input.
    pub fn compress(&mut self, input: &[u8]) -> &[u8] {
        self.output.clear();
        let (mut at, mut literals_from) = (0, 0);
        while let Some(triple @ &[a, b, c]) = input.get(at..at + MATCH_MIN) {
            let hash = u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS);
            let earlier = std::mem::replace(&mut self.last_seen[hash as usize], at as u32) as usize;
            if earlier >= at || at - earlier > DISTANCE_MAX || !input[earlier..].starts_with(triple) {
                at += 1;
                continue;
            }
            let pairs = input[at..].iter().zip(&input[earlier..]).take(MATCH_MAX);
            let len = pairs.take_while(|(here, there)| here == there).count();
            self.put_literals(&input[literals_from..at]);
            self.put_match(len, at - earlier);
            at += len;
            literals_from = at;
        }
        self.put_literals(&input[literals_from..]);
        &self.output
    }

    fn put_literals(&mut self, literals: &[u8]) {
        for run in literals.chunks(LITERALS_MAX) {
            self.output.push(run.len() as u8 - 1);
            self.output.extend_from_slice(run);
        }
    }

    fn put_match(&mut self, len: usize, distance: usize) {
        let (len, distance) = (len - 2, distance - 1);
        self.output.push((len.min(7) << 5 | distance >> 8) as u8);
        self.output.extend(len.checked_sub(7).map(|excess| excess as u8));
        self.output.push(distance as u8);
    }
}

/// `None` unless `input` expands to exactly `len` bytes.
pub fn decompress(mut input: &[u8], len: usize) -> Option<Vec<u8>> {
    if len > input.len() * MATCH_MAX / 3 {
        return None;
    }
    let mut output = Vec::with_capacity(len);
    while let Some(control) = input.split_off_first().map(|byte| usize::from(*byte)) {
        if control < LITERALS_MAX {
            output.extend_from_slice(input.split_off(..control + 1)?);
        } else {
            let excess = if control >> 5 == 7 { *input.split_off_first()? } else { 0 };
            let distance = ((control & 31) << 8 | usize::from(*input.split_off_first()?)) + 1;
            let from = output.len().checked_sub(distance)?;
            let end = output.len() + (control >> 5) + usize::from(excess) + 2;
            // A match may overlap its own output: each pass then copies twice as much.
            while output.len() < end {
                output.extend_from_within(from..output.len().min(from + end - output.len()));
            }
        }
        if output.len() > len {
            return None;
        }
    }
    (output.len() == len).then_some(output)
}
