//! A hash map from byte strings that never rehashes more than a few hundred of them at once: the
//! first bits of a key's hash lead through branches to a small table.
//!
//! As in the keyspace, a hash value is therefore a cursor that stays valid while the map changes.

use super::{Blob, HeapSize};
use crate::keyspace::END;
use crate::runtime::SecretHasher;
use hashbrown::{HashTable, hash_table};
use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;
use triomphe::Arc;

/// What a table of 512 slots holds.
const LEAF_ENTRIES_MAX: usize = 448;
const BRANCH_BITS: u32 = 4;
/// A branch with no more than this below it becomes a leaf again.
const BRANCH_ENTRIES_MIN: usize = LEAF_ENTRIES_MAX / 4;

/// Keyed SipHash, since clients choose the keys.
static HASHER: LazyLock<SecretHasher> = LazyLock::new(SecretHasher::default);

#[derive(Clone)]
struct Slot<V> {
    hash: u32,
    key: Blob,
    value: V,
}

#[derive(Clone)]
enum Node<V> {
    Leaf(HashTable<Slot<V>>),
    /// Each child with the number of entries in it.
    Branch(Vec<(usize, Arc<Node<V>>)>),
}

#[derive(Clone)]
pub struct Map<V> {
    root: Node<V>,
    len: usize,
    entries_heap_bytes: usize,
}

impl<V> Default for Map<V> {
    fn default() -> Self {
        Self { root: Node::Leaf(HashTable::new()), len: 0, entries_heap_bytes: 0 }
    }
}

impl<V> HeapSize for Map<V> {
    /// Takes tables to be two thirds full.
    fn heap_bytes(&self) -> usize {
        self.len * (size_of::<Slot<V>>() + 1) * 3 / 2 + self.entries_heap_bytes
    }
}

impl<V: Clone + HeapSize> Map<V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn get(&self, key: &[u8]) -> Option<&V> {
        self.get_with_key(key).map(|(_, value)| value)
    }

    pub fn get_with_key(&self, key: &[u8]) -> Option<(&Blob, &V)> {
        let hash = (self.len > 0).then(|| hash_of(key))?;
        let slot = self.leaf_of(hash).0.find(spread(hash), |slot| slot.is(hash, key))?;
        Some((&slot.key, &slot.value))
    }

    /// Returns the value that it replaced.
    pub fn insert(&mut self, key: Blob, value: V) -> Option<V> {
        let key_bytes = key.heap_bytes();
        self.entries_heap_bytes += value.heap_bytes();
        let old = self.root.insert(Slot { hash: hash_of(&key), key, value }, 0);
        match &old {
            Some(old) => self.entries_heap_bytes -= old.heap_bytes(),
            None => (self.len, self.entries_heap_bytes) = (self.len + 1, self.entries_heap_bytes + key_bytes),
        }
        old
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<V> {
        let hash = (self.len > 0).then(|| hash_of(key))?;
        let slot = self.root.remove(self.len, hash, key, 0)?;
        self.len -= 1;
        self.entries_heap_bytes -= slot.key.heap_bytes() + slot.value.heap_bytes();
        Some(slot.value)
    }

    /// The entry that `iter` yields after `rank` others.
    pub fn nth(&self, mut rank: usize) -> Option<(&Blob, &V)> {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(table) => return table.iter().nth(rank).map(|slot| (&slot.key, &slot.value)),
                Node::Branch(children) => {
                    let holds_rank = |len| rank.checked_sub(len).map(|rest| rank = rest).is_none();
                    node = &children[children.iter().map(|(len, _)| *len).position(holds_rank)?].1;
                }
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Blob, &V)> {
        let mut position = 0;
        let leaves = std::iter::from_fn(move || {
            let table;
            (table, position) = self.leaf_from(position)?;
            Some(table)
        });
        leaves.flatten().map(|slot| (&slot.key, &slot.value))
    }

    /// The entries, from an iterator that borrows nothing.
    pub fn into_entries(self) -> impl Iterator<Item = (Blob, V)> {
        let mut position = 0;
        let leaves = std::iter::from_fn(move || {
            let table;
            (table, position) = self.leaf_from(position)?;
            Some(table.iter().map(|slot| (slot.key.clone(), slot.value.clone())).collect::<Vec<_>>())
        });
        leaves.flatten()
    }

    /// Visits about `count` entries from `position` on, and returns the position after them, or `END`.
    pub fn scan<'a>(&'a self, mut position: u64, mut count: usize, mut visit: impl FnMut(&'a Blob, &'a V)) -> u64 {
        while count > 0 && position < END {
            let stride = (END / self.len.max(1) as u64).max(1).saturating_mul(count as u64);
            let (table, leaf_end) = self.leaf_from(position).expect("before the end");
            let hashes = position..if count >= self.len { leaf_end } else { leaf_end.min(position + stride) };
            for slot in table.iter().filter(|slot| hashes.contains(&slot.hash.into())) {
                visit(&slot.key, &slot.value);
                count = count.saturating_sub(1);
            }
            position = hashes.end;
        }
        position
    }

    /// The table that covers `position`, and the position after it.
    fn leaf_from(&self, position: u64) -> Option<(&HashTable<Slot<V>>, u64)> {
        let (table, depth) = self.leaf_of(position.try_into().ok()?);
        Some((table, (position | ((END >> depth) - 1)) + 1))
    }

    /// Also returns how many bits led there.
    #[inline]
    fn leaf_of(&self, hash: u32) -> (&HashTable<Slot<V>>, u32) {
        let (mut node, mut depth) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(table) => return (table, depth),
                Node::Branch(children) => (node, depth) = (&children[branch(hash, depth)].1, depth + BRANCH_BITS),
            }
        }
    }
}

impl<V> Slot<V> {
    #[inline]
    fn is(&self, hash: u32, key: &[u8]) -> bool {
        self.hash == hash && self.key[..] == *key
    }

    fn put_in(self, table: &mut HashTable<Self>) {
        table.insert_unique(spread(self.hash), self, |slot| spread(slot.hash));
    }
}

impl<V: Clone> Node<V> {
    fn insert(&mut self, new: Slot<V>, depth: u32) -> Option<V> {
        if let Self::Leaf(table) = self
            && table.len() >= LEAF_ENTRIES_MAX
            && depth < u32::BITS
        {
            let mut tables: Vec<_> = (0..1 << BRANCH_BITS).map(|_| HashTable::new()).collect();
            for slot in table.drain() {
                let index = branch(slot.hash, depth);
                slot.put_in(&mut tables[index]);
            }
            *self = Self::Branch(tables.into_iter().map(|table| (table.len(), Arc::new(Self::Leaf(table)))).collect());
        }
        match self {
            Self::Leaf(table) => {
                match table.entry(spread(new.hash), |slot| slot.is(new.hash, &new.key), |slot| spread(slot.hash)) {
                    hash_table::Entry::Occupied(old) => Some(std::mem::replace(&mut old.into_mut().value, new.value)),
                    hash_table::Entry::Vacant(room) => {
                        room.insert(new);
                        None
                    }
                }
            }
            Self::Branch(children) => {
                let (len, child) = &mut children[branch(new.hash, depth)];
                let old = Arc::make_mut(child).insert(new, depth + BRANCH_BITS);
                *len += usize::from(old.is_none());
                old
            }
        }
    }

    fn remove(&mut self, len: usize, hash: u32, key: &[u8], depth: u32) -> Option<Slot<V>> {
        if matches!(self, Self::Branch(_)) && len <= BRANCH_ENTRIES_MIN {
            let mut table = HashTable::with_capacity(len);
            self.copy_into(&mut table);
            *self = Self::Leaf(table);
        }
        match self {
            Self::Leaf(table) => {
                let (slot, _) = table.find_entry(spread(hash), |slot| slot.is(hash, key)).ok()?.remove();
                if table.len() < table.capacity() / 4 {
                    table.shrink_to_fit(|slot| spread(slot.hash));
                }
                Some(slot)
            }
            Self::Branch(children) => {
                let (len, child) = &mut children[branch(hash, depth)];
                Arc::make_mut(child).remove(*len, hash, key, depth + BRANCH_BITS).inspect(|_| *len -= 1)
            }
        }
    }

    fn copy_into(&self, target: &mut HashTable<Slot<V>>) {
        match self {
            Self::Leaf(table) => table.iter().for_each(|slot| slot.clone().put_in(target)),
            Self::Branch(children) => children.iter().for_each(|(_, child)| child.copy_into(target)),
        }
    }
}

#[inline]
fn hash_of(key: &[u8]) -> u32 {
    let mut hasher = HASHER.build_hasher();
    hasher.write(key);
    hasher.finish() as u32
}

#[inline]
fn branch(hash: u32, depth: u32) -> usize {
    (hash << depth >> (u32::BITS - BRANCH_BITS)) as usize
}

/// A table uses both ends of 64 bits, and the keys in one leaf have their first bits in common.
#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}
