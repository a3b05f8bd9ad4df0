//! Points on the earth, and the grid of cells whose numbers are their scores in a sorted set.

use std::f64::consts::PI;
use std::ops::Range;

const LONGITUDE_MAX: f64 = 180.0;
/// Where the Mercator projection makes the map a square.
const LATITUDE_MAX: f64 = 85.051_128_78;
pub const EARTH_RADIUS_METRES: f64 = 6_372_797.560_856;
/// A score is a cell of the grid with this many bits a side.
pub const FINEST_LEVEL: u32 = 26;

/// In degrees.
#[derive(Clone, Copy)]
pub struct Point {
    pub longitude: f64,
    pub latitude: f64,
}

pub fn radians(degrees: f64) -> f64 {
    degrees * (PI / 180.0)
}

pub fn degrees(radians: f64) -> f64 {
    radians / (PI / 180.0)
}

impl Point {
    pub fn is_on_map(self) -> bool {
        self.longitude.abs() <= LONGITUDE_MAX && self.latitude.abs() <= LATITUDE_MAX
    }

    /// The middle of the score's cell.
    pub fn from_score(score: f64) -> Self {
        let [low, high] = Cell::from_number(score as u64, FINEST_LEVEL).corners();
        Self {
            longitude: ((low.longitude + high.longitude) / 2.0).clamp(-LONGITUDE_MAX, LONGITUDE_MAX),
            latitude: ((low.latitude + high.latitude) / 2.0).clamp(-LATITUDE_MAX, LATITUDE_MAX),
        }
    }

    pub fn score(self) -> f64 {
        self.cell(FINEST_LEVEL).number() as f64
    }

    pub fn cell(self, level: u32) -> Cell {
        self.cell_within(LATITUDE_MAX, level)
    }

    /// The standard geohash, whose grid reaches the poles. A score has too few bits for its last letter.
    pub fn geohash(self) -> Vec<u8> {
        let number = self.cell_within(90.0, FINEST_LEVEL).number();
        let letter = |index| b"0123456789bcdefghjkmnpqrstuvwxyz"[(number >> (47 - 5 * index)) as usize % 32];
        (0..10).map(letter).chain([b'0']).collect()
    }

    /// Along a great circle, by the haversine formula.
    pub fn metres_to(self, other: Self) -> f64 {
        let (from, to) = (radians(self.latitude), radians(other.latitude));
        let across = ((radians(other.longitude) - radians(self.longitude)) / 2.0).sin();
        if across == 0.0 {
            return EARTH_RADIUS_METRES * (to - from).abs();
        }
        let up = ((to - from) / 2.0).sin();
        2.0 * EARTH_RADIUS_METRES * (up * up + from.cos() * to.cos() * across * across).sqrt().min(1.0).asin()
    }

    fn cell_within(self, latitude_max: f64, level: u32) -> Cell {
        let index = |degrees: f64, max: f64| ((degrees + max) / (2.0 * max) * f64::from(1 << level)) as u32;
        Cell { column: index(self.longitude, LONGITUDE_MAX), row: index(self.latitude, latitude_max), level }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Cell {
    column: u32,
    row: u32,
    level: u32,
}

impl Cell {
    fn from_number(number: u64, level: u32) -> Self {
        let gather = |bits: u64| (0..32).fold(0, |index, bit| index | (bits >> (2 * bit) & 1) << bit) as u32;
        Self { column: gather(number >> 1), row: gather(number), level }
    }

    /// The column's and the row's bits by turns.
    fn number(self) -> u64 {
        let spread = |index: u32| (0..32).fold(0, |bits, bit| bits | u64::from(index >> bit & 1) << (2 * bit));
        spread(self.column) << 1 | spread(self.row)
    }

    pub fn scores(self) -> Range<f64> {
        let score = |number: u64| (number << (2 * (FINEST_LEVEL - self.level))) as f64;
        score(self.number())..score(self.number() + 1)
    }

    /// The south-western one and the north-eastern one.
    pub fn corners(self) -> [Point; 2] {
        let edge = |index: f64, max: f64| -max + index / f64::from(1 << self.level) * (2.0 * max);
        [0.0, 1.0].map(|step| Point {
            longitude: edge(f64::from(self.column) + step, LONGITUDE_MAX),
            latitude: edge(f64::from(self.row) + step, LATITUDE_MAX),
        })
    }

    /// The grid wraps around at its edges.
    pub fn moved(self, east: i32, north: i32) -> Self {
        let step = |index: u32, by| if by == 0 { index } else { index.wrapping_add_signed(by) % (1 << self.level) };
        Self { column: step(self.column, east), row: step(self.row, north), ..self }
    }
}
