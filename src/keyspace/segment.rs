//! A small piece of a table, for the keys whose places share a prefix.
//!
//! The bits after the prefix pick a key's home bucket; a full bucket spills into the next. Buckets
//! hold places beside the entries, so probing and splitting read no entry.

use super::{Entry, Place, UnixMillis};
use crate::runtime::memory;
use std::ops::Range;

/// A segment is made narrow, widens once, and then splits. Doubling alone would leave them 40% full.
pub const NARROW: usize = 96;
pub const WIDE: usize = 128;
const LANES: usize = 5;
pub const DEPTH_MAX: u32 = Place::BITS - WIDE.ilog2();
pub const BUCKET_BYTES: usize = size_of::<Bucket>();
pub const NEVER: UnixMillis = UnixMillis::MAX;

/// One cache line.
#[derive(Default)]
#[repr(C, align(64))]
struct Bucket {
    places: [Place; LANES],
    /// How many entries found this bucket full and went on.
    spilled: u16,
    /// A bit for each lane whose entry the running snapshot must skip.
    marks: u8,
    /// A bit for each lane in use.
    taken: u8,
    entries: [Option<Entry>; LANES],
}

const _: () = assert!(size_of::<Bucket>() == 64);

impl Bucket {
    /// The lanes in use whose place passes `test`, as bits. It has no branch to mispredict.
    #[inline(always)]
    fn lanes_where(&self, test: impl Fn(Place) -> bool) -> Lanes {
        let passed = (0..LANES).fold(0, |bits, lane| bits | u8::from(test(self.places[lane])) << lane);
        Lanes(passed & self.taken)
    }

    fn occupants(&self) -> impl Iterator<Item = (Place, &Entry)> {
        self.places.iter().zip(&self.entries).filter_map(|(place, entry)| Some((*place, entry.as_ref()?)))
    }
}

struct Lanes(u8);

impl Iterator for Lanes {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize)?;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

/// Where an entry lies in a segment.
#[derive(Clone, Copy)]
pub struct Spot {
    bucket: u8,
    lane: u8,
}

impl Spot {
    #[inline]
    fn new(bucket: usize, lane: usize) -> Self {
        Self { bucket: bucket as u8, lane: lane as u8 }
    }

    #[inline]
    fn bucket(self) -> usize {
        usize::from(self.bucket)
    }
}

/// A segment's entry in its table's directory. It is enough to ask for a bucket without first waiting
/// for the segment's own fields, which in a large table are out of the cache too.
#[derive(Clone, Copy, Default)]
pub struct Signpost {
    pub index: u32,
    depth: u16,
    width: u16,
    buckets_address: usize,
}

impl Signpost {
    #[inline]
    pub fn prefetch_home(self, place: Place) {
        let home = std::ptr::without_provenance::<Bucket>(self.buckets_address).wrapping_add(home(
            place,
            self.depth.into(),
            self.width.into(),
        ));
        memory::prefetch(home);
        memory::prefetch(home.wrapping_add(1));
    }
}

#[inline]
fn home(place: Place, depth: u32, width: usize) -> usize {
    ((u64::from(place << depth) * width as u64) >> Place::BITS) as usize
}

/// Five sixths of the lanes. Beyond that, probes get long.
#[inline]
pub fn capacity(width: usize) -> usize {
    5 * width * LANES / 6
}

pub struct Segment {
    buckets: Box<[Bucket]>,
    /// For each bucket, a time before which none of its keys expires. Made for the first deadline.
    earliest_by_bucket: Option<Box<[UnixMillis; WIDE]>>,
    earliest: UnixMillis,
    /// The snapshot that the marks belong to. Older marks mean nothing, so nobody has to clear them.
    marks_epoch: u64,
    first_place: Place,
    depth: u8,
    len: u16,
}

impl Segment {
    pub fn new(first_place: Place, depth: u32, width: usize) -> Self {
        assert!(depth <= DEPTH_MAX, "too many keys share a hash");
        Self {
            buckets: std::iter::repeat_with(Bucket::default).take(width).collect(),
            earliest_by_bucket: None,
            earliest: NEVER,
            marks_epoch: 0,
            first_place,
            depth: depth as u8,
            len: 0,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        usize::from(self.len)
    }

    /// In buckets.
    #[inline]
    pub fn width(&self) -> usize {
        self.buckets.len()
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= capacity(self.width())
    }

    /// For an index that has gone round at most once.
    #[inline(always)]
    fn wrap(&self, index: usize) -> usize {
        if index < self.width() { index } else { index - self.width() }
    }

    /// The length of the prefix.
    #[inline]
    pub fn depth(&self) -> u32 {
        u32::from(self.depth)
    }

    pub fn places(&self) -> Range<u64> {
        u64::from(self.first_place)..u64::from(self.first_place) + (1 << (Place::BITS - self.depth()))
    }

    #[inline]
    fn home(&self, place: Place) -> usize {
        home(place, self.depth(), self.width())
    }

    /// The first entry at `place` that `accept`s.
    #[inline(always)]
    pub fn probe(&self, place: Place, accept: impl Fn(&Entry) -> bool) -> Option<Spot> {
        let home = self.home(place);
        for index in (home..home + self.width()).map(|index| self.wrap(index)) {
            let bucket = &self.buckets[index];
            for lane in bucket.lanes_where(|other| other == place) {
                if bucket.entries[lane].as_ref().is_some_and(&accept) {
                    return Some(Spot::new(index, lane));
                }
            }
            if bucket.spilled == 0 {
                break;
            }
        }
        None
    }

    pub fn signpost(&self, index: usize) -> Signpost {
        Signpost {
            index: index as u32,
            depth: self.depth.into(),
            width: self.width() as u16,
            buckets_address: self.buckets.as_ptr().addr(),
        }
    }

    #[inline]
    pub fn place(&self, spot: Spot) -> Place {
        self.buckets[spot.bucket()].places[usize::from(spot.lane)]
    }

    #[inline]
    pub fn entry(&self, spot: Spot) -> &Entry {
        self.buckets[spot.bucket()].entries[usize::from(spot.lane)].as_ref().expect("a spot in use")
    }

    #[inline]
    pub fn entry_mut(&mut self, spot: Spot) -> &mut Entry {
        self.buckets[spot.bucket()].entries[usize::from(spot.lane)].as_mut().expect("a spot in use")
    }

    #[inline(always)]
    pub fn insert(&mut self, place: Place, entry: Entry) -> Spot {
        assert!(self.len() < self.width() * LANES);
        let mut index = self.home(place);
        loop {
            let bucket = &mut self.buckets[index];
            let lane = bucket.taken.trailing_ones() as usize;
            if lane < LANES {
                bucket.places[lane] = place;
                bucket.entries[lane] = Some(entry);
                bucket.taken |= 1 << lane;
                self.len += 1;
                return Spot::new(index, lane);
            }
            bucket.spilled += 1;
            index = self.wrap(index + 1);
        }
    }

    pub fn remove(&mut self, spot: Spot) -> Entry {
        let mut passed = self.home(self.place(spot));
        while passed != spot.bucket() {
            self.buckets[passed].spilled -= 1;
            passed = self.wrap(passed + 1);
        }
        let bucket = &mut self.buckets[spot.bucket()];
        bucket.taken &= !(1 << spot.lane);
        bucket.marks &= !(1 << spot.lane);
        self.len -= 1;
        bucket.entries[usize::from(spot.lane)].take().expect("a spot in use")
    }

    /// Moves each entry, with its mark and its expiry bound, to the one of `targets` that covers it.
    pub fn move_into(mut self, targets: &mut [Segment], epoch: u64) {
        let marks_count = self.marks_epoch == epoch;
        for (index, bucket) in self.buckets.iter_mut().enumerate() {
            let earliest = self.earliest_by_bucket.as_ref().map_or(NEVER, |earliest| earliest[index]);
            for lane in Lanes(bucket.taken) {
                let place = bucket.places[lane];
                let covering = targets[1..].iter().filter(|target| target.first_place <= place).count();
                let target = &mut targets[covering];
                let spot = target.insert(place, bucket.entries[lane].take().expect("a lane in use"));
                if marks_count && bucket.marks & 1 << lane != 0 {
                    target.mark(spot, epoch);
                }
                if earliest != NEVER {
                    target.note_deadline(spot, earliest);
                }
            }
        }
    }

    /// The places from `from` to the end of the next `homes` home buckets, or of the segment.
    pub fn stretch(&self, from: Place, homes: usize) -> Range<u64> {
        let end_home = (self.home(from) + homes).min(self.width()) as u64;
        u64::from(from)
            ..u64::from(self.first_place) + (end_home << (Place::BITS - self.depth())).div_ceil(self.width() as u64)
    }

    /// Asks for the home buckets of a `stretch`.
    #[inline]
    pub fn prefetch(&self, places: &Range<u64>) {
        let homes = self.home(places.start as Place)..=self.home((places.end - 1) as Place);
        self.buckets[homes].iter().for_each(|bucket| memory::prefetch(bucket));
    }

    /// Calls `visit` for each entry in `places`, which is a `stretch`.
    #[inline]
    pub fn for_each_in<'a>(&'a self, places: &Range<u64>, mut visit: impl FnMut(Spot, &'a Entry)) {
        let (first, last) = (places.start as Place, (places.end - 1) as Place);
        for unwrapped in self.home(first)..self.home(first) + self.width() {
            let bucket = &self.buckets[self.wrap(unwrapped)];
            for lane in bucket.lanes_where(|place| place.wrapping_sub(first) <= last - first) {
                visit(Spot::new(self.wrap(unwrapped), lane), bucket.entries[lane].as_ref().expect("a lane in use"));
            }
            if unwrapped >= self.home(last) && bucket.spilled == 0 {
                break;
            }
        }
    }

    #[inline]
    pub fn is_marked(&self, spot: Spot, epoch: u64) -> bool {
        self.marks_epoch == epoch && self.buckets[spot.bucket()].marks & 1 << spot.lane != 0
    }

    pub fn mark(&mut self, spot: Spot, epoch: u64) {
        if self.marks_epoch != epoch {
            self.buckets.iter_mut().for_each(|bucket| bucket.marks = 0);
            self.marks_epoch = epoch;
        }
        self.buckets[spot.bucket()].marks |= 1 << spot.lane;
    }

    /// A time before which no key here expires.
    pub fn earliest(&self) -> UnixMillis {
        self.earliest
    }

    pub fn note_deadline(&mut self, spot: Spot, deadline: UnixMillis) {
        // The greatest deadline must still show that there is one.
        let deadline = deadline.min(NEVER - 1);
        let bounds = self.earliest_by_bucket.get_or_insert_with(|| Box::new([NEVER; WIDE]));
        bounds[spot.bucket()] = bounds[spot.bucket()].min(deadline);
        self.earliest = self.earliest.min(deadline);
    }

    /// Shows `due` each entry with something that expired before `now`, which the caller must then
    /// remove or update, and makes the bounds exact for the rest. Only entries in buckets whose bound has
    /// passed are read.
    pub fn list_expired(&mut self, now: UnixMillis, mut due: impl FnMut(Place, &Entry)) {
        let Some(bounds) = &mut self.earliest_by_bucket else { return };
        for (index, bucket) in self.buckets.iter().enumerate() {
            if bounds[index] >= now {
                continue;
            }
            bucket.entries.iter().flatten().for_each(Entry::prefetch);
            bounds[index] = NEVER;
            for (place, entry) in bucket.occupants() {
                match entry.next_expiry() {
                    Some(deadline) if deadline < now => due(place, entry),
                    Some(deadline) => bounds[index] = bounds[index].min(deadline),
                    None => {}
                }
            }
        }
        self.earliest = bounds.iter().copied().min().unwrap_or(NEVER);
    }

    /// Visits entries from a random lane on, while `count` lasts. Bounds that deadlines have left behind
    /// are cleared on the way, so that a few volatile keys among many others are soon quick to find.
    pub fn sample(&mut self, only_volatile: bool, count: &mut usize, mut visit: impl FnMut(Place, &Entry)) {
        if only_volatile && self.earliest == NEVER {
            return;
        }
        let (first, first_lane) = (fastrand::usize(..self.width()), fastrand::usize(..LANES));
        for index in (first..self.width()).chain(0..first) {
            let bucket = &self.buckets[index];
            let bound = self.earliest_by_bucket.as_mut().filter(|_| only_volatile).map(|bounds| &mut bounds[index]);
            if bound.as_deref() == Some(&NEVER) {
                continue;
            }
            bucket.entries.iter().flatten().for_each(Entry::prefetch);
            if let Some(bound) = bound.filter(|_| bucket.occupants().all(|(_, entry)| entry.next_expiry().is_none())) {
                *bound = NEVER;
            }
            for lane in (first_lane..first_lane + LANES).map(|lane| lane % LANES) {
                let entry = bucket.entries[lane].as_ref();
                if let Some(entry) = entry.filter(|entry| !only_volatile || entry.deadline().is_some()) {
                    visit(bucket.places[lane], entry);
                    *count -= 1;
                    if *count == 0 {
                        return;
                    }
                }
            }
        }
        self.earliest = self.earliest_by_bucket.iter().flat_map(|bounds| bounds.iter().copied()).min().unwrap_or(NEVER);
    }
}
