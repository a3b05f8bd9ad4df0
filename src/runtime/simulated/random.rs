//! What is unpredictable in a real run follows from the seed here.

pub fn random_bytes<const N: usize>() -> [u8; N] {
    std::array::from_fn(|_| fastrand::u8(..))
}

pub type SecretHasher = std::hash::BuildHasherDefault<std::hash::DefaultHasher>;
