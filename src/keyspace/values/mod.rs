//! The types of value. Each collection has a reader, for which a missing key is an empty collection,
//! and an editor, which moves it from its packed form to its large one when it outgrows the limits.

mod hash;
mod integers;
mod list;
mod rows;
mod set;
mod sorted_set;
pub mod stream;

pub use hash::{Field, Hash, HashEditor, LargeHash};
pub use list::{End, List, ListEditor};
pub use set::{Set, SetEditor};
pub use sorted_set::{LargeSortedSet, Scored, SortedSet, SortedSetEditor};
pub use stream::Stream;

use super::{Blob, Entry, HeapSize, Map, Tree, UnixMillis};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    String,
    List,
    Set,
    SortedSet,
    Hash,
    Stream,
}

impl Kind {
    #[inline]
    pub(super) fn from_code(code: u8) -> Self {
        match code {
            0 => Self::String,
            1 => Self::List,
            2 => Self::Set,
            3 => Self::SortedSet,
            4 => Self::Hash,
            _ => Self::Stream,
        }
    }

    /// As TYPE gives it.
    pub fn name(self) -> &'static str {
        ["string", "list", "set", "zset", "hash", "stream"][self as usize]
    }
}

/// A collection in its large form. A clone shares nearly all of it.
#[derive(Clone)]
pub enum Object {
    List(Tree<Blob>),
    Set(Map<()>),
    SortedSet(LargeSortedSet),
    Hash(LargeHash),
    Stream(Stream),
}

impl HeapSize for Object {
    fn heap_bytes(&self) -> usize {
        match self {
            Self::List(list) => list.heap_bytes(),
            Self::Set(set) => set.heap_bytes(),
            Self::SortedSet(sorted_set) => sorted_set.heap_bytes(),
            Self::Hash(hash) => hash.heap_bytes(),
            Self::Stream(stream) => stream.heap_bytes(),
        }
    }
}

/// A reader of one kind of value.
pub trait Reader<'a> {
    const KIND: Kind;

    /// The entry, if there is one, is of that kind.
    fn of(entry: Option<&'a Entry>) -> Self;
}

/// Data that calls itself a set, a sorted set or a hash names a member twice.
pub struct Duplicate;

impl Entry {
    /// A collection with nothing left in it, which must not stay in the keyspace. A stream may.
    #[inline]
    pub fn is_drained(&self) -> bool {
        match self.object() {
            None => self.kind() != Kind::String && self.value().bytes.is_empty(),
            Some(Object::List(list)) => list.len() == 0,
            Some(Object::Set(set)) => set.len() == 0,
            Some(Object::SortedSet(sorted_set)) => sorted_set.order.len() == 0,
            Some(Object::Hash(hash)) => hash.fields.len() == 0,
            Some(Object::Stream(_)) => false,
        }
    }

    /// The first deadline of the key or of any of its fields.
    #[inline]
    pub fn next_expiry(&self) -> Option<UnixMillis> {
        if !self.has_field_deadlines() {
            return self.deadline();
        }
        self.deadline().into_iter().chain(Hash::of(Some(self)).earliest_deadline()).min()
    }
}
