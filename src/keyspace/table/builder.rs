//! Makes a table from entries that come in any order, at a cost a key that does not grow with their number.
//!
//! Inserting each as it comes would miss the cache and the TLB every time, and split every segment
//! on the way. So they are first only dealt into piles, by the top bits of their places. Once their
//! number is known, the table is made at its final size, a pile and a small part of it at a time.

use super::{END, Table};
use crate::keyspace::segment::{self, DEPTH_MAX, NARROW, NEVER, Segment, Signpost, WIDE};
use crate::keyspace::{Entry, Place, UnixMillis};

const PILE_BITS: u32 = 8;
/// A block is as large as a narrow segment, so that the allocator can turn the one into the other.
const BLOCK_ENTRIES: usize = NARROW * segment::BUCKET_BYTES / size_of::<Placed>();
/// From some ten million keys on, a pile's part of the table is larger than a core's cache.
const PREFETCH_DISTANCE: usize = 12;

#[derive(Debug)]
pub struct DuplicateKey(pub Vec<u8>);

#[repr(C, packed(4))]
struct Placed {
    entry: Entry,
    place: Place,
}

#[derive(Default)]
struct Block {
    entries: Vec<Placed>,
    /// Of the entries, up to the last that has one. Reading them from the entries would miss the cache.
    expiries: Vec<UnixMillis>,
}

#[derive(Default)]
struct Pile {
    open: Block,
    full: Vec<Block>,
}

#[derive(Default)]
pub struct TableBuilder {
    table: Table,
    /// Empty until the first entry.
    piles: Vec<Pile>,
    /// Those before it are in the table.
    next_pile: usize,
    /// Of the segments to make, once building has begun.
    shape: Option<(u32, usize)>,
    /// The places before it have their segments.
    covered: u64,
}

impl TableBuilder {
    pub fn len(&self) -> usize {
        self.table.totals.keys
    }

    #[inline]
    pub fn add(&mut self, place: Place, entry: Entry) {
        debug_assert!(self.shape.is_none(), "building has begun");
        if self.piles.is_empty() {
            self.piles.resize_with(1 << PILE_BITS, Pile::default);
        }
        self.table.count_in(&entry);
        let pile = &mut self.piles[(place >> (Place::BITS - PILE_BITS)) as usize];
        if pile.open.entries.len() == BLOCK_ENTRIES {
            let next = Block { entries: Vec::with_capacity(BLOCK_ENTRIES), expiries: Vec::new() };
            pile.full.push(std::mem::replace(&mut pile.open, next));
        }
        if let Some(expiry) = entry.next_expiry() {
            pile.open.expiries.resize(pile.open.entries.len(), NEVER);
            pile.open.expiries.push(expiry.min(NEVER - 1));
        }
        pile.open.entries.push(Placed { entry, place });
    }

    /// Goes on until `budget`, which counts keys, is spent. Returns whether the table is whole.
    pub fn build(&mut self, budget: &mut usize) -> Result<bool, DuplicateKey> {
        while let Some(pile) = self.piles.get_mut(self.next_pile) {
            if *budget == 0 {
                return Ok(false);
            }
            let cost = if self.covered < (self.next_pile as u64 + 1) * (END >> PILE_BITS) {
                self.add_segment()
            } else if let Some(block) = pile.full.pop() {
                self.insert_block(block)?
            } else {
                let last = std::mem::take(pile).open;
                self.next_pile += 1;
                self.insert_block(last)?
            };
            *budget = budget.saturating_sub(cost);
        }
        Ok(true)
    }

    pub fn finish(self) -> Table {
        assert!(self.next_pile == self.piles.len(), "the table is not whole");
        self.table
    }

    /// Returns its cost: clearing a bucket takes about as long as inserting a key.
    fn add_segment(&mut self) -> usize {
        let (depth, width) = *self.shape.get_or_insert_with(|| {
            let (depth, width) = shape_for(self.table.totals.keys);
            (self.table.directory, self.table.depth) = (vec![Signpost::default(); 1 << depth], depth);
            self.table.segments.reserve(1 << depth);
            (depth, width)
        });
        self.table.list(Segment::new(self.covered as Place, depth, width));
        self.covered += END >> depth;
        width
    }

    fn insert_block(&mut self, Block { entries, expiries }: Block) -> Result<usize, DuplicateKey> {
        let (count, mut entries) = (entries.len(), entries.into_iter());
        for index in 0..count {
            entries.as_slice().get(PREFETCH_DISTANCE).inspect(|later| self.table.prefetch_bucket(later.place));
            let Placed { entry, place } = entries.next().expect("they were counted");
            let segment = &self.table.segments[self.table.segment_index(place).expect("its pile is covered")];
            if segment.probe(place, |other| other.key() == entry.key()).is_some() {
                return Err(DuplicateKey(entry.key().into()));
            }
            self.table.put(place, entry, expiries.get(index).copied().filter(|expiry| *expiry != NEVER));
        }
        Ok(count)
    }
}

/// The depth and the width that most segments would have grown to. Those that get more than their share grow on.
fn shape_for(keys: usize) -> (u32, usize) {
    let mut shapes = (0..=DEPTH_MAX).flat_map(|depth| [(depth, NARROW), (depth, WIDE)]);
    shapes.find(|(depth, width)| segment::capacity(*width) << depth >= keys).unwrap_or((DEPTH_MAX, WIDE))
}
