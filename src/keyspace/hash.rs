//! One keyed hash decides both a key's shard and its place in that shard's table.
//!
//! It is SipHash, since clients choose the keys, and a segment of keys with one hash could not split.

use siphasher::sip::SipHasher13;

/// A key's place in a table. Tables keep keys in this order, so a place is also a cursor that stays
/// valid while the table grows or shrinks.
pub type Place = u32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ShardId(pub u16);

impl ShardId {
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Address {
    pub shard: ShardId,
    pub place: Place,
}

#[derive(Clone)]
pub struct Router {
    hasher: SipHasher13,
    shard_count: u16,
    /// No key is on a shard below it.
    first_keyed: u16,
}

impl Router {
    pub fn new(secret: [u8; 16], shard_count: u16) -> Self {
        assert!(shard_count > 0);
        Self { hasher: SipHasher13::new_with_key(&secret), shard_count, first_keyed: 0 }
    }

    /// Leaves the first shard without keys, if there is another.
    pub fn sparing_first(self, is_spared: bool) -> Self {
        Self { first_keyed: u16::from(is_spared && self.shard_count > 1), ..self }
    }

    /// Those that hold keys.
    pub fn keyed_shards(&self) -> impl DoubleEndedIterator<Item = ShardId> + use<> {
        (self.first_keyed..self.shard_count).map(ShardId)
    }

    #[inline]
    pub fn shard_count(&self) -> usize {
        usize::from(self.shard_count)
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.shard_count).map(ShardId)
    }

    #[inline]
    pub fn address(&self, key: &[u8]) -> Address {
        let hash = self.hasher.hash(key);
        let shard_hash = hash_tag(key).map_or(hash, |tag| self.hasher.hash(tag)) as u32;
        let shard = (u64::from(shard_hash) * u64::from(self.shard_count - self.first_keyed)) >> 32;
        Address { shard: ShardId(self.first_keyed + shard as u16), place: (hash >> 32) as Place }
    }
}

/// Redis Cluster's rule: what lies between the first `{` and the next `}`, unless that is nothing.
#[inline]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    // Most keys have none, and for a typical key this is one comparison, without `memchr`'s dispatch.
    let has_brace = |chunk: &[u8; 16]| chunk.iter().fold(false, |found, byte| found | (*byte == b'{'));
    if let (..=32, Some(head), Some(tail)) = (key.len(), key.first_chunk(), key.last_chunk())
        && !(has_brace(head) | has_brace(tail))
    {
        return None;
    }
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hash_tags_follow_the_cluster_rule() {
        let cases = [
            ("{a}:b", Some("a")),
            ("x{a}{b}", Some("a")),
            ("{{a}}", Some("{a")),
            ("x{}{b}", None),
            ("{a", None),
            ("sixteen-bytes-and-more{a}", Some("a")),
        ];
        for (key, tag) in cases {
            assert_eq!(hash_tag(key.as_bytes()), tag.map(str::as_bytes), "{key}");
        }
        let router = Router::new([7; 16], 1000);
        assert_eq!(router.address(b"{user1}:a").shard, router.address(b"user1").shard);
        assert_ne!(router.address(b"{user1}:a").place, router.address(b"{user1}:b").place);
    }
}
