//! Lists.

use super::rows::{self, Extent, Rows};
use super::{Kind, Object, Reader};
use crate::config::Packing;
use crate::keyspace::containers::packed::{Encoded, Item};
use crate::keyspace::{Blob, Element, Entry, Keyed, Tree};
use either::Either;
use std::ops::Range;

/// Packed rows are read from the front only, so this bounds what a pop from the back costs.
const PACKED_ELEMENTS_MAX: usize = 128;

impl Keyed for Blob {
    type Key = ();

    fn key(&self) -> &() {
        &()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    /// The ranks of up to `count` of `len` elements at this end.
    pub fn ranks(self, count: usize, len: usize) -> Range<usize> {
        if self == Self::Front { 0..count.min(len) } else { len.saturating_sub(count)..len }
    }
}

#[derive(Clone, Copy)]
pub enum List<'a> {
    Packed(Rows<'a>),
    Large(&'a Tree<Blob>),
}

impl<'a> Reader<'a> for List<'a> {
    const KIND: Kind = Kind::List;

    #[inline]
    fn of(entry: Option<&'a Entry>) -> Self {
        match entry.and_then(Entry::object) {
            Some(Object::List(tree)) => Self::Large(tree),
            _ => Self::Packed(Rows::of(entry)),
        }
    }
}

impl<'a> List<'a> {
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Packed(rows) => rows.len(),
            Self::Large(tree) => tree.len(),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Element<'a>> {
        self.range(0..self.len(), End::Front)
    }

    /// The elements at `ranks`, beginning at that end of them.
    pub fn range(self, ranks: Range<usize>, from: End) -> impl Iterator<Item = Element<'a>> {
        match self {
            Self::Packed(rows) => {
                let items = rows.items().skip(ranks.start).take(ranks.len());
                Either::Left(rows::in_order(items, from).map(Item::element))
            }
            Self::Large(tree) if from == End::Front => Either::Right(Either::Left(tree.range(ranks).map(Into::into))),
            Self::Large(tree) => Either::Right(Either::Right(tree.range(ranks).rev().map(Into::into))),
        }
    }
}

pub struct ListEditor<'a> {
    pub entry: &'a mut Entry,
    pub packing: &'a Packing,
}

impl ListEditor<'_> {
    #[inline]
    pub fn read(&self) -> List<'_> {
        List::of(Some(self.entry))
    }

    #[inline]
    pub fn push(&mut self, end: End, element: &[u8]) {
        self.insert(if end == End::Front { 0 } else { self.read().len() }, element);
    }

    #[inline]
    pub fn insert(&mut self, rank: usize, element: &[u8]) {
        if let List::Packed(rows) = self.read() {
            let item = [Encoded::string(element)];
            if self.may_pack(rows.len() + 1, rows.byte_len() + element.len()) && rows.has_room_for(&item) {
                let gap = rows.extent(rank..rank, 1);
                return rows::replace(self.entry, gap, 1, &item);
            }
        }
        self.tree().insert(rank, element.into());
    }

    pub fn set(&mut self, rank: usize, element: &[u8]) {
        if let List::Large(_) = self.read() {
            return self.tree().edit(rank, |old| *old = element.into());
        }
        self.remove(rank..rank + 1);
        self.insert(rank, element);
    }

    pub fn remove(&mut self, ranks: Range<usize>) {
        match self.read() {
            List::Packed(rows) => {
                let old: Extent = rows.extent(ranks, 1);
                rows::replace(self.entry, old, 0, &[]);
            }
            List::Large(_) => self.tree().remove(ranks),
        }
    }

    pub fn extend(&mut self, elements: &[impl AsRef<[u8]>]) {
        let bytes = elements.iter().map(|element| element.as_ref().len()).sum();
        if matches!(self.read(), List::Packed(rows) if rows.len() == 0) && self.may_pack(elements.len(), bytes) {
            let items: Vec<_> = elements.iter().map(|element| Encoded::string(element.as_ref())).collect();
            if rows::fill(self.entry, 1, &items) {
                return;
            }
        }
        elements.iter().for_each(|element| self.push(End::Back, element.as_ref()));
    }

    #[inline]
    fn may_pack(&self, len: usize, bytes: usize) -> bool {
        let (len_max, bytes_max) = match self.packing.list_size {
            count @ 0.. => (count.max(1) as usize, 8 * 1024),
            level => (usize::MAX, 2048 << level.unsigned_abs().min(5)),
        };
        len <= len_max.min(PACKED_ELEMENTS_MAX) && bytes <= bytes_max
    }

    fn tree(&mut self) -> &mut Tree<Blob> {
        if let list @ List::Packed(_) = self.read() {
            let tree = list.iter().map(Blob::from).collect();
            self.entry.set_object(Object::List(tree));
        }
        let Some(Object::List(tree)) = self.entry.object_mut() else { unreachable!("it is a large list") };
        tree
    }
}
