//! The CRC-64 that ends an RDB, computed in pieces on many shards and then joined.

use crc_fast::CrcAlgorithm::Crc64Redis;

/// The Jones polynomial. As in the checksum, the top bit is x^0.
const POLYNOMIAL: u64 = 0xad93_d235_94c9_35a9_u64.reverse_bits();

/// At index `i`: what appending 2^i zero bytes multiplies a checksum by.
const ZERO_RUN_FACTORS: [u64; 64] = {
    let x_to_the_eighth = 1 << (63 - 8);
    let mut factors = [x_to_the_eighth; 64];
    let mut i = 1;
    while i < factors.len() {
        factors[i] = multiply(factors[i - 1], factors[i - 1]);
        i += 1;
    }
    factors
};

/// The checksum of some bytes followed by `more`, given the checksum of the first.
pub fn extend(checksum: u64, more: &[u8]) -> u64 {
    let mut digest = crc_fast::Digest::new_with_init_state(Crc64Redis, checksum);
    digest.update(more);
    digest.finalize()
}

/// The checksum of two runs of bytes, end to end. `crc_fast::checksum_combine` gives the same, but
/// builds matrices on each call, which takes longer than reading a whole chunk again.
pub fn join(first: u64, second: u64, second_len: usize) -> u64 {
    let set_bits = (0..usize::BITS as usize).filter(|bit| second_len >> bit & 1 == 1);
    set_bits.fold(first, |shifted, bit| multiply(shifted, ZERO_RUN_FACTORS[bit])) ^ second
}

const fn multiply(mut a: u64, mut b: u64) -> u64 {
    let mut product = 0;
    while a != 0 {
        product ^= b * (a >> 63);
        a <<= 1;
        b = (b >> 1) ^ (POLYNOMIAL * (b & 1));
    }
    product
}
