//! Sorted sets. A packed row is a member and its score, and the rows are in order.

use super::rows::{self, Extent, Rows};
use super::{Duplicate, End, Kind, Object, Reader};
use crate::config::Packing;
use crate::keyspace::containers::packed::Encoded;
use crate::keyspace::{Blob, END, Element, Entry, HeapSize, Keyed, Map, Tree};
use either::Either;
use std::ops::Range;

/// A score, which is never NaN, and its member. Tuples compare in the set's order.
pub type Scored<'a> = (f64, Element<'a>);

/// The map counts the member's bytes, which the two share.
impl HeapSize for (f64, Blob) {}

impl Keyed for (f64, Blob) {
    type Key = Self;

    fn key(&self) -> &Self {
        self
    }
}

#[derive(Clone, Default)]
pub struct LargeSortedSet {
    scores: Map<f64>,
    pub order: Tree<(f64, Blob)>,
}

impl HeapSize for LargeSortedSet {
    fn heap_bytes(&self) -> usize {
        self.scores.heap_bytes() + self.order.heap_bytes()
    }
}

impl LargeSortedSet {
    fn rank_of(&self, score: f64, member: &[u8]) -> usize {
        self.order.partition_point(|(other_score, other)| (*other_score, &other[..]) < (score, member))
    }

    fn insert(&mut self, score: f64, member: &[u8]) -> Option<f64> {
        let mut blob = Blob::from(member);
        let old = self.scores.insert(blob.clone(), score);
        if let Some(old) = old {
            let rank = self.rank_of(old, member);
            blob = self.order.get(rank).expect("each member has a rank").1.clone();
            self.order.remove(rank..rank + 1);
        }
        self.order.insert(self.rank_of(score, member), (score, blob));
        old
    }
}

#[derive(Clone, Copy)]
pub enum SortedSet<'a> {
    Packed(Rows<'a>),
    Large(&'a LargeSortedSet),
}

impl<'a> Reader<'a> for SortedSet<'a> {
    const KIND: Kind = Kind::SortedSet;

    #[inline]
    fn of(entry: Option<&'a Entry>) -> Self {
        match entry.and_then(Entry::object) {
            Some(Object::SortedSet(large)) => Self::Large(large),
            _ => Self::Packed(Rows::of(entry)),
        }
    }
}

impl<'a> SortedSet<'a> {
    pub fn len(self) -> usize {
        match self {
            Self::Packed(rows) => rows.len(),
            Self::Large(large) => large.order.len(),
        }
    }

    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Self::Packed(rows) => Some(rows.find(&Encoded::string(member), 2)?.1.take_one().score()),
            Self::Large(large) => large.scores.get(member).copied(),
        }
    }

    /// How many members are `is_before` the first that is not.
    pub fn partition_point(self, is_before: impl Fn(f64, &[u8]) -> bool) -> usize {
        match self {
            Self::Packed(_) => self.iter().take_while(|(score, member)| is_before(*score, member)).count(),
            Self::Large(large) => large.order.partition_point(|(score, member)| is_before(*score, member)),
        }
    }

    pub fn iter(self) -> impl Iterator<Item = Scored<'a>> {
        self.range(0..self.len(), End::Front)
    }

    /// The members at `ranks`, beginning at that end of them.
    pub fn range(self, ranks: Range<usize>, from: End) -> impl Iterator<Item = Scored<'a>> {
        let borrow = |(score, member): &'a (f64, Blob)| (*score, member.into());
        match self {
            Self::Packed(rows) => {
                let mut items = rows.items();
                items.pass(2 * ranks.start);
                let pairs = ranks.map(move |_| (items.take_one(), items.take_one()));
                Either::Left(rows::in_order(pairs, from).map(|(member, score)| (score.score(), member.element())))
            }
            Self::Large(large) if from == End::Front => {
                Either::Right(Either::Left(large.order.range(ranks).map(borrow)))
            }
            Self::Large(large) => Either::Right(Either::Right(large.order.range(ranks).rev().map(borrow))),
        }
    }

    /// As `Map::scan`. A packed set is visited whole.
    pub fn scan(self, position: u64, count: usize, mut visit: impl FnMut(Scored<'a>)) -> u64 {
        if let Self::Large(large) = self {
            return large.scores.scan(position, count, |member, score| visit((*score, member.into())));
        }
        self.iter().for_each(visit);
        END
    }
}

pub struct SortedSetEditor<'a> {
    pub entry: &'a mut Entry,
    pub packing: &'a Packing,
}

impl SortedSetEditor<'_> {
    #[inline]
    pub fn read(&self) -> SortedSet<'_> {
        SortedSet::of(Some(self.entry))
    }

    /// Adds the member, or moves it.
    #[inline]
    pub fn set(&mut self, score: f64, member: &[u8], is_new: bool) {
        if !is_new && let SortedSet::Packed(_) = self.read() {
            self.remove(member);
        }
        if let SortedSet::Packed(rows) = self.read() {
            let row = [Encoded::string(member), Encoded::score(score)];
            if self.packing.sorted_set.admits(rows.len() + 1, member.len()) && rows.has_room_for(&row) {
                let gap = Extent::gap(place_in_order(rows, score, member));
                return rows::replace(self.entry, gap, 1, &row);
            }
        }
        self.large().insert(score, member);
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        if let SortedSet::Packed(rows) = self.read() {
            let found = rows.find(&Encoded::string(member), 2).map(|(row, _)| row);
            return found.map(|row| rows::replace(self.entry, row, 0, &[])).is_some();
        }
        let large = self.large();
        let rank = large.scores.remove(member).map(|score| large.rank_of(score, member));
        rank.map(|rank| large.order.remove(rank..rank + 1)).is_some()
    }

    pub fn remove_ranks(&mut self, ranks: Range<usize>) {
        if let SortedSet::Packed(rows) = self.read() {
            let old = rows.extent(ranks, 2);
            return rows::replace(self.entry, old, 0, &[]);
        }
        let LargeSortedSet { scores, order } = self.large();
        order.range(ranks.clone()).for_each(|(_, member)| _ = scores.remove(member));
        order.remove(ranks);
    }

    pub fn extend(&mut self, members: &mut [Scored]) -> Result<(), Duplicate> {
        members.sort_by(|one, other| one.partial_cmp(other).expect("no score is NaN"));
        let longest = members.iter().map(|(_, member)| member.len()).max().unwrap_or(0);
        if matches!(self.read(), SortedSet::Packed(rows) if rows.len() == 0)
            && self.packing.sorted_set.admits(members.len(), longest)
        {
            let rows = members.iter().flat_map(|(score, member)| [Encoded::string(member), Encoded::score(*score)]);
            if rows::fill(self.entry, 2, &rows.collect::<Vec<_>>()) {
                return Rows::of(Some(self.entry)).check_keys_differ(2);
            }
        }
        let large = self.large();
        members.iter().try_for_each(|(score, member)| large.insert(*score, member).map_or(Ok(()), |_| Err(Duplicate)))
    }

    fn large(&mut self) -> &mut LargeSortedSet {
        if let packed @ SortedSet::Packed(_) = self.read() {
            let mut large = LargeSortedSet::default();
            packed.iter().for_each(|(score, member)| _ = large.insert(score, &member));
            self.entry.set_object(Object::SortedSet(large));
        }
        let Some(Object::SortedSet(large)) = self.entry.object_mut() else { unreachable!("it is a large sorted set") };
        large
    }
}

#[inline]
fn place_in_order(rows: Rows, score: f64, member: &[u8]) -> usize {
    let (mut items, mut place) = (rows.items(), 0);
    while let Some(other) = items.next() {
        let other_score = items.take_one().score();
        if other_score > score || (other_score == score && other.element()[..] > *member) {
            break;
        }
        place = items.offset();
    }
    place
}
