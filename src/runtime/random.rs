//! Unpredictable bytes, for hash seeds and ids.

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel provides random bytes");
    bytes
}

/// For tables whose keys clients choose.
pub type SecretHasher = std::hash::RandomState;
