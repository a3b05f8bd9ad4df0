//! One database's keys on one shard: an extendible hash table that a snapshot can walk while it
//! changes. It grows and shrinks a segment at a time, so no write rehashes more than one.

mod builder;

pub use builder::{DuplicateKey, TableBuilder};

use super::segment::{self, NARROW, NEVER, Segment, Signpost, Spot, WIDE};
use super::values::{Kind, Reader, Stream};
use super::{DbIndex, Entry, Map, Place, UnixMillis};
use crate::runtime::memory;
use std::ops::{AddAssign, Range};

/// One past the last place: the position of a walk that has ended.
pub const END: u64 = 1 << Place::BITS;
/// Two sibling segments with at most this many keys between them become one.
const MERGE_ENTRIES_MAX: usize = 128;
/// Home buckets in one step of a snapshot's walk: enough entries to overlap their cache misses.
const WALK_STEP_HOMES: usize = 12;
/// A sweep's budget counts segments passed over. These are what the dearer steps cost beside that.
const SWEPT_SEGMENT_COST: usize = 32;
const EXPIRED_KEY_COST: usize = 8;

/// Where an entry lies. Any insertion or removal makes it stale.
#[derive(Clone, Copy)]
pub struct Slot {
    segment: u32,
    spot: Spot,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Totals {
    pub keys: usize,
    pub deadlines: usize,
    pub deadline_sum: i128,
    pub memory_bytes: usize,
    /// Streams that know more than their entries show: groups, or counts of what was deleted.
    pub streams_with_history: usize,
    pub streams_with_producers: usize,
    pub streams_with_awkward_text: usize,
}

impl Totals {
    /// Counts `entry` in, with a `sign` of 1, or out, with -1.
    #[inline(always)]
    fn count(&mut self, entry: &Entry, sign: isize) {
        self.keys = self.keys.wrapping_add_signed(sign);
        self.memory_bytes = self.memory_bytes.wrapping_add_signed(sign * entry.memory_bytes() as isize);
        if let Some(deadline) = entry.deadline() {
            self.deadlines = self.deadlines.wrapping_add_signed(sign);
            self.deadline_sum += sign as i128 * i128::from(deadline);
        }
        if entry.kind() == Kind::Stream {
            self.count_stream(Reader::of(Some(entry)), sign);
        }
    }

    #[inline(never)]
    fn count_stream(&mut self, stream: Option<&Stream>, sign: isize) {
        let add = |total: &mut usize, test: fn(&Stream) -> bool| {
            *total = total.wrapping_add_signed(sign * isize::from(stream.is_some_and(test)));
        };
        add(&mut self.streams_with_history, Stream::has_history);
        add(&mut self.streams_with_producers, Stream::has_producers);
        add(&mut self.streams_with_awkward_text, Stream::has_awkward_text);
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.keys += other.keys;
        self.deadlines += other.deadlines;
        self.deadline_sum += other.deadline_sum;
        self.memory_bytes += other.memory_bytes;
        self.streams_with_history += other.streams_with_history;
        self.streams_with_producers += other.streams_with_producers;
        self.streams_with_awkward_text += other.streams_with_awkward_text;
    }
}

/// A running snapshot is *owed* the entries that are unmarked and at or past `walk_position`.
/// Each method that changes or removes an owed entry first shows it to its `preserve` argument.
pub struct Table {
    /// From the first `depth` bits of a place to its segment. Empty until the first key.
    directory: Vec<Signpost>,
    depth: u32,
    pub(super) segments: Vec<Segment>,
    bucket_count: usize,
    totals: Totals,
    /// The hashes with field deadlines, which not every replica can hold. A refusal names one.
    expiring_hashes: Map<()>,
    walk_position: u64,
    /// The database that it was when the walk began, which SWAPDB may have changed since.
    walked_as: DbIndex,
    epoch: u64,
    /// A time before which no key expires.
    earliest: UnixMillis,
    /// Where the sweep for expired keys goes on, and the same bound for the keys that it has passed.
    sweep_position: u64,
    earliest_swept: UnixMillis,
}

impl Default for Table {
    fn default() -> Self {
        Self {
            directory: Vec::new(),
            depth: 0,
            segments: Vec::new(),
            bucket_count: 0,
            totals: Totals::default(),
            expiring_hashes: Map::default(),
            walk_position: END,
            walked_as: 0,
            epoch: 0,
            earliest: NEVER,
            sweep_position: 0,
            earliest_swept: NEVER,
        }
    }
}

impl Table {
    pub fn totals(&self) -> Totals {
        let memory_bytes = self.totals.memory_bytes + self.bucket_count * segment::BUCKET_BYTES;
        Totals { memory_bytes, ..self.totals }
    }

    pub fn expiring_hashes(&self) -> &Map<()> {
        &self.expiring_hashes
    }

    #[inline(always)]
    pub fn find(&self, key: &[u8], place: Place) -> Option<Slot> {
        let segment = self.segment_index(place)?;
        let spot = self.segments[segment].probe(place, |entry| entry.key() == key)?;
        Some(Slot { segment: segment as u32, spot })
    }

    #[inline]
    pub fn entry(&self, slot: Slot) -> &Entry {
        self.segments[slot.segment as usize].entry(slot.spot)
    }

    /// The first of the steps that warm the cache for a `find`.
    #[inline]
    pub fn prefetch_bucket(&self, place: Place) {
        if let Some(signpost) = self.directory.get(self.directory_index(place.into())) {
            signpost.prefetch_home(place);
            memory::prefetch(self.segments.as_ptr().wrapping_add(signpost.index as usize));
        }
    }

    /// For the later steps, once the bucket has arrived: the first entry at that place, which it does not read.
    #[inline]
    pub fn likely_entry(&self, place: Place) -> Option<&Entry> {
        let segment = &self.segments[self.segment_index(place)?];
        segment.probe(place, |_| true).map(|spot| segment.entry(spot))
    }

    /// Adds an entry whose key is not in the table.
    #[inline]
    pub fn insert(&mut self, place: Place, entry: Entry) {
        self.count_in(&entry);
        let expiry = entry.next_expiry();
        self.put(place, entry, expiry);
    }

    #[inline(always)]
    fn count_in(&mut self, entry: &Entry) {
        self.totals.count(entry, 1);
        if entry.has_field_deadlines() {
            note_field_deadlines(&mut self.expiring_hashes, entry.key(), true);
        }
    }

    /// The part of an insertion that does not read the entry.
    #[inline(always)]
    fn put(&mut self, place: Place, entry: Entry, expiry: Option<UnixMillis>) {
        let index = loop {
            match self.segment_index(place) {
                Some(index) if !self.segments[index].is_full() => break index,
                full => self.grow(full),
            }
        };
        let spot = self.segments[index].insert(place, entry);
        if u64::from(place) >= self.walk_position {
            self.segments[index].mark(spot, self.epoch);
        }
        self.note_deadline(Slot { segment: index as u32, spot }, expiry);
    }

    #[inline]
    pub(super) fn update<T>(
        &mut self,
        slot: Slot,
        preserve: impl FnOnce(DbIndex, &Entry),
        change: impl FnOnce(&mut Entry) -> T,
    ) -> T {
        self.settle(slot, preserve);
        let entry = self.segments[slot.segment as usize].entry_mut(slot.spot);
        let had_field_deadlines = entry.has_field_deadlines();
        self.totals.count(entry, -1);
        let result = change(entry);
        self.totals.count(entry, 1);
        if entry.has_field_deadlines() != had_field_deadlines {
            note_field_deadlines(&mut self.expiring_hashes, entry.key(), !had_field_deadlines);
        }
        let deadline = entry.next_expiry();
        self.note_deadline(slot, deadline);
        result
    }

    /// The commonest write, which changes no total: a string without a deadline gets another of its size.
    #[inline(always)]
    pub(super) fn overwrite_in_place(
        &mut self,
        slot: Slot,
        preserve: impl FnOnce(DbIndex, &Entry),
        bytes: &[u8],
    ) -> bool {
        if self.is_walking() {
            self.settle(slot, preserve);
        }
        let entry = self.segments[slot.segment as usize].entry_mut(slot.spot);
        entry.deadline().is_none() && entry.overwrite_in_place(bytes)
    }

    pub(super) fn remove(&mut self, slot: Slot, preserve: impl FnOnce(DbIndex, &Entry)) -> Entry {
        self.settle(slot, preserve);
        let entry = self.segments[slot.segment as usize].remove(slot.spot);
        self.totals.count(&entry, -1);
        if entry.has_field_deadlines() {
            note_field_deadlines(&mut self.expiring_hashes, entry.key(), false);
        }
        self.shrink(slot.segment as usize);
        entry
    }

    /// Visits the keys in about one bucket from `position` on, and returns the position after them.
    pub fn scan<'a>(&'a self, position: u64, mut visit: impl FnMut(&'a Entry)) -> u64 {
        let Some((segment, places)) = self.stretch(position, 1) else { return END };
        segment.for_each_in(&places, |_, entry| visit(entry));
        places.end
    }

    pub fn for_each<'a>(&'a self, mut visit: impl FnMut(&'a Entry)) {
        for segment in &self.segments {
            segment.for_each_in(&segment.places(), |_, entry| entry.prefetch());
            segment.for_each_in(&segment.places(), |_, entry| visit(entry));
        }
    }

    /// From now on a snapshot is owed every key that is here now.
    pub(super) fn begin_walk(&mut self, db: DbIndex) {
        (self.epoch, self.walked_as) = (self.epoch + 1, db);
        self.walk_position = if self.totals.keys == 0 { END } else { 0 };
    }

    pub(super) fn abandon_walk(&mut self) {
        self.walk_position = END;
    }

    pub(super) fn is_walking(&self) -> bool {
        self.walk_position < END
    }

    /// Hands the snapshot the next few entries that it is owed.
    pub(super) fn walk(&mut self, mut record: impl FnMut(DbIndex, &Entry)) {
        let Some((segment, places)) = self.stretch(self.walk_position, WALK_STEP_HOMES) else { return };
        let mut owed = Vec::with_capacity(8 * WALK_STEP_HOMES);
        segment.for_each_in(&places, |spot, entry| {
            if !segment.is_marked(spot, self.epoch) {
                owed.push(entry);
            }
        });
        self.stretch(places.end, WALK_STEP_HOMES).inspect(|(segment, places)| segment.prefetch(places));
        // Misses of the TLB overlap only if the prefetches stand close together.
        owed.iter().for_each(|entry| entry.prefetch());
        owed.iter().for_each(|entry| record(self.walked_as, entry));
        self.walk_position = places.end;
    }

    pub fn earliest(&self) -> UnixMillis {
        self.earliest
    }

    /// Shows `due` the entries with something that expired before `now`, until `budget` is spent. The
    /// caller must then remove or update each. Returns whether the sweep reached the table's end.
    pub(super) fn sweep_expired(
        &mut self,
        now: UnixMillis,
        budget: &mut usize,
        mut due: impl FnMut(Place, &Entry),
    ) -> bool {
        while let Some(index) = Place::try_from(self.sweep_position).ok().and_then(|place| self.segment_index(place)) {
            if *budget == 0 {
                return false;
            }
            *budget -= 1;
            self.sweep_position = self.segments[index].places().end;
            if self.segments[index].earliest() < now {
                *budget = budget.saturating_sub(SWEPT_SEGMENT_COST);
                self.segments[index].list_expired(now, |place, entry| {
                    *budget = budget.saturating_sub(EXPIRED_KEY_COST);
                    due(place, entry);
                });
            }
            self.earliest_swept = self.earliest_swept.min(self.segments[index].earliest());
        }
        (self.earliest, self.earliest_swept, self.sweep_position) = (self.earliest_swept, NEVER, 0);
        true
    }

    #[inline]
    fn segment_index(&self, place: Place) -> Option<usize> {
        self.directory.get(self.directory_index(place.into())).map(|signpost| signpost.index as usize)
    }

    #[inline]
    fn directory_index(&self, position: u64) -> usize {
        (position >> (Place::BITS - self.depth)) as usize
    }

    fn stretch(&self, position: u64, homes: usize) -> Option<(&Segment, Range<u64>)> {
        let place = Place::try_from(position).ok()?;
        let segment = &self.segments[self.segment_index(place)?];
        Some((segment, segment.stretch(place, homes)))
    }

    /// Pays the snapshot the entry at `slot`, if it is owed.
    #[inline]
    fn settle(&mut self, slot: Slot, preserve: impl FnOnce(DbIndex, &Entry)) {
        let segment = &mut self.segments[slot.segment as usize];
        if u64::from(segment.place(slot.spot)) >= self.walk_position && !segment.is_marked(slot.spot, self.epoch) {
            preserve(self.walked_as, segment.entry(slot.spot));
            segment.mark(slot.spot, self.epoch);
        }
    }

    #[inline]
    fn note_deadline(&mut self, slot: Slot, deadline: Option<UnixMillis>) {
        if let Some(deadline) = deadline {
            self.segments[slot.segment as usize].note_deadline(slot.spot, deadline);
            self.earliest = self.earliest.min(deadline);
            self.earliest_swept = self.earliest_swept.min(deadline);
        }
    }

    /// Widens or splits the `full` segment, or makes the first.
    #[cold]
    fn grow(&mut self, full: Option<usize>) {
        let Some(index) = full else {
            self.directory.push(Signpost::default());
            return self.list(Segment::new(0, 0, NARROW));
        };
        let (places, depth) = (self.segments[index].places(), self.segments[index].depth() + 1);
        if self.segments[index].width() == NARROW {
            let mut wide = Segment::new(places.start as Place, depth - 1, WIDE);
            self.unlist(index).move_into(std::slice::from_mut(&mut wide), self.epoch);
            return self.list(wide);
        }
        if depth > self.depth {
            self.directory = self.directory.iter().flat_map(|signpost| [*signpost; 2]).collect();
            self.depth = depth;
        }
        let mut halves =
            [places.start, places.start.midpoint(places.end)].map(|first| Segment::new(first as Place, depth, NARROW));
        self.unlist(index).move_into(&mut halves, self.epoch);
        halves.into_iter().for_each(|half| self.list(half));
    }

    /// Merges the segment with its sibling, and so on upwards, while they are nearly empty.
    fn shrink(&mut self, mut index: usize) {
        while self.segments[index].depth() > 0 && self.segments[index].len() <= MERGE_ENTRIES_MAX {
            let (places, depth) = (self.segments[index].places(), self.segments[index].depth());
            let width = places.end - places.start;
            let sibling = self.directory[self.directory_index(places.start ^ width)].index as usize;
            if self.segments[sibling].depth() != depth
                || self.segments[index].len() + self.segments[sibling].len() > MERGE_ENTRIES_MAX
            {
                return;
            }
            let mut merged = Segment::new((places.start & !width) as Place, depth - 1, NARROW);
            for half in [index.max(sibling), index.min(sibling)] {
                self.unlist(half).move_into(std::slice::from_mut(&mut merged), self.epoch);
            }
            self.list(merged);
            index = self.segments.len() - 1;
        }
    }

    /// Takes a segment out. Its part of the directory is stale until a `list` covers it.
    fn unlist(&mut self, index: usize) -> Segment {
        let segment = self.segments.swap_remove(index);
        self.bucket_count -= segment.width();
        if index < self.segments.len() {
            self.point_directory_at(index);
        }
        segment
    }

    fn list(&mut self, segment: Segment) {
        self.bucket_count += segment.width();
        self.segments.push(segment);
        self.point_directory_at(self.segments.len() - 1);
    }

    fn point_directory_at(&mut self, index: usize) {
        let places = self.segments[index].places();
        let covered = self.directory_index(places.start)..self.directory_index(places.end);
        self.directory[covered].fill(self.segments[index].signpost(index));
    }
}

#[cold]
fn note_field_deadlines(expiring_hashes: &mut Map<()>, key: &[u8], has_any: bool) {
    if has_any {
        expiring_hashes.insert(key.into(), ())
    } else {
        expiring_hashes.remove(key)
    };
}
