//! The area that a search covers, and the cells to look in for it.

use super::grid::{Cell, EARTH_RADIUS_METRES, FINEST_LEVEL, Point, degrees, radians};

const HALF_EQUATOR_METRES: f64 = 20_037_726.37;
/// East and north, in the order that Redis looks, which decides what an unsorted search or ANY returns.
const NEIGHBOURS: [(i32, i32); 9] = [(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)];

/// Lengths are in metres.
pub enum Shape {
    Circle { radius: f64 },
    Rectangle { width: f64, height: f64 },
    Polygon(Vec<Point>),
}

pub struct Area {
    pub centre: Point,
    pub shape: Shape,
}

impl Area {
    pub fn polygon(corners: Vec<Point>) -> Self {
        let sum = |axis: fn(f64, f64) -> f64| -> f64 {
            corners.iter().map(|at| axis(radians(at.longitude), radians(at.latitude))).sum()
        };
        let [x, y, z] = [
            sum(|east, north| north.cos() * east.cos()),
            sum(|east, north| north.cos() * east.sin()),
            sum(|_, north| north.sin()),
        ];
        let centre = Point { longitude: degrees(y.atan2(x)), latitude: degrees(z.atan2((x * x + y * y).sqrt())) };
        Self { centre, shape: Shape::Polygon(corners) }
    }

    /// How far the point is from the centre, if it is inside.
    pub fn metres_to(&self, point: Point) -> Option<f64> {
        let distance = self.centre.metres_to(point);
        let is_inside = match &self.shape {
            Shape::Circle { radius } => distance <= *radius,
            Shape::Rectangle { width, height } => {
                point.metres_to(Point { latitude: self.centre.latitude, ..point }) <= height / 2.0
                    && point.metres_to(Point { longitude: self.centre.longitude, ..point }) <= width / 2.0
            }
            Shape::Polygon(corners) => {
                let sides = corners.iter().zip(corners.iter().cycle().skip(corners.len() - 1));
                sides.filter(|(one, other)| passes_east_of(point, one, other)).count() % 2 == 1
            }
        };
        is_inside.then_some(distance)
    }

    /// The centre's cell and those around it that the area reaches, on a grid coarse enough for that.
    pub fn cells(&self) -> Vec<Cell> {
        let ([low, high], reach) = self.bounds();
        let mut level = self.level_for(reach);
        let (from, to) =
            (self.centre.cell(level).moved(-1, -1).corners()[0], self.centre.cell(level).moved(1, 1).corners()[1]);
        let falls_short = from.longitude > low.longitude
            || from.latitude > low.latitude
            || to.longitude < high.longitude
            || to.latitude < high.latitude;
        level -= u32::from(falls_short && level > 1);
        let (middle, mut cells) = (self.centre.cell(level), Vec::new());
        let [from, to] = middle.corners();
        let is_reached =
            |step, from: f64, to: f64, low, high| level < 2 || [from >= low, true, to <= high][(step + 1) as usize];
        for (east, north) in NEIGHBOURS {
            if is_reached(east, from.longitude, to.longitude, low.longitude, high.longitude)
                && is_reached(north, from.latitude, to.latitude, low.latitude, high.latitude)
                && !cells.contains(&middle.moved(east, north))
            {
                cells.push(middle.moved(east, north));
            }
        }
        cells
    }

    /// The corners of a box around it, and how far it reaches from its centre.
    fn bounds(&self) -> ([Point; 2], f64) {
        let (across, up, reach) = match &self.shape {
            Shape::Circle { radius } => (*radius, *radius, *radius),
            Shape::Rectangle { width, height } => (width / 2.0, height / 2.0, (width / 2.0).hypot(height / 2.0)),
            Shape::Polygon(corners) => {
                let [low, high] = [f64::min, f64::max].map(|pick| {
                    corners.iter().fold(corners[0], |all, at| Point {
                        longitude: pick(all.longitude, at.longitude),
                        latitude: pick(all.latitude, at.latitude),
                    })
                });
                let around =
                    [low, high, Point { latitude: high.latitude, ..low }, Point { latitude: low.latitude, ..high }];
                return (
                    [low, high],
                    around.map(|corner| self.centre.metres_to(corner)).into_iter().fold(0.0, f64::max),
                );
            }
        };
        let Point { longitude, latitude } = self.centre;
        let up = degrees(up / EARTH_RADIUS_METRES);
        // A degree of longitude is shortest on the side nearer the pole.
        let across = degrees(across / EARTH_RADIUS_METRES / radians(latitude.abs() + up).cos());
        ([-1.0, 1.0].map(|side| Point { longitude: longitude + side * across, latitude: latitude + side * up }), reach)
    }

    fn level_for(&self, reach: f64) -> u32 {
        let doublings = std::iter::successors(Some(reach), |reach| Some(reach * 2.0)).take(64);
        let fitting = doublings.take_while(|reach| *reach < HALF_EQUATOR_METRES).count();
        let narrowing = [66.0, 80.0].iter().filter(|latitude| self.centre.latitude.abs() > **latitude).count();
        (fitting.saturating_sub(1 + narrowing) as u32).clamp(1, FINEST_LEVEL)
    }
}

/// Whether a ray going east from the point crosses the side between two corners.
fn passes_east_of(point: Point, one: &Point, other: &Point) -> bool {
    let shift = (other.longitude - one.longitude) * (point.latitude - one.latitude) / (other.latitude - one.latitude);
    (one.latitude > point.latitude) != (other.latitude > point.latitude) && point.longitude < shift + one.longitude
}
