//! A line chart in SVG, with a line for each server.

use super::show;
use std::fmt::Write;

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 280.0;
const LEFT: f64 = 64.0;
const RIGHT: f64 = WIDTH - 32.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 28.0;
/// Of a logarithmic axis, in milliseconds.
const FLOOR: f64 = 0.01;
pub const COLOURS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Axis {
    Seconds,
    /// The nines of a percentile: 2 is p99.
    Nines,
    Linear,
    Logarithmic,
}

/// Places along an axis, with their labels. The first and the last are its ends.
type Ticks = Vec<(f64, String)>;

impl Axis {
    fn place(self, value: f64) -> f64 {
        if self == Self::Logarithmic { value.max(FLOOR).log10() } else { value }
    }

    fn ticks(self, places: impl Iterator<Item = f64>) -> Ticks {
        let (least, most) =
            places.fold((f64::MAX, f64::MIN), |(least, most), place| (least.min(place), most.max(place)));
        let whole = |first: f64| (first as i32..=(most.ceil() as i32).max(first as i32 + 1)).map(f64::from);
        match self {
            Self::Logarithmic => {
                whole(least.floor()).map(|power| (power, format!("{}", 10f64.powi(power as i32)))).collect()
            }
            Self::Nines => whole(0.0)
                .map(|nines| {
                    (nines, format!("{:.*}%", (nines as usize).saturating_sub(2), 100.0 - 10f64.powf(2.0 - nines)))
                })
                .collect(),
            Self::Seconds | Self::Linear => {
                let power = 10f64.powf((most.max(0.1) / 5.0).log10().floor());
                let step = [1.0, 2.0, 5.0]
                    .map(|factor| factor * power)
                    .into_iter()
                    .find(|step| most / step <= 6.0)
                    .unwrap_or(10.0 * power);
                let unit = if self == Self::Seconds { " s" } else { "" };
                (0..=(most / step).ceil().max(1.0) as u32)
                    .map(|index| f64::from(index) * step)
                    .map(|place| (place, show(place) + unit))
                    .collect()
            }
        }
    }
}

/// Empty if there are no points.
pub fn render(title: &str, [across, up]: [Axis; 2], lines: &[Vec<(f64, f64)>]) -> String {
    let points = || lines.iter().flatten();
    if points().next().is_none() {
        return String::new();
    }
    let (columns, rows) =
        (across.ticks(points().map(|(x, _)| across.place(*x))), up.ticks(points().map(|(_, y)| up.place(*y))));
    let share = |ticks: &Ticks, place: f64| (place - ticks[0].0) / (ticks[ticks.len() - 1].0 - ticks[0].0);
    let (x_of, y_of) =
        (|place| LEFT + (RIGHT - LEFT) * share(&columns, place), |place| BOTTOM - (BOTTOM - TOP) * share(&rows, place));
    let mut svg = String::new();
    let mut add = |element: std::fmt::Arguments| svg.write_fmt(element).expect("a string takes any text");
    for (y, label) in rows.iter().map(|(place, label)| (y_of(*place), label)) {
        add(format_args!(
            r#"<path class="grid" d="M{LEFT} {y:.1}H{RIGHT}"/><text x="{}" y="{:.1}" text-anchor="end">{label}</text>"#,
            LEFT - 6.0,
            y + 4.0
        ));
    }
    for (x, label) in columns.iter().map(|(place, label)| (x_of(*place), label)) {
        add(format_args!(r#"<text x="{x:.1}" y="{}" text-anchor="middle">{label}</text>"#, BOTTOM + 18.0));
    }
    for (index, line) in lines.iter().enumerate() {
        let corners: String =
            line.iter().map(|(x, y)| format!("{:.1},{:.1} ", x_of(across.place(*x)), y_of(up.place(*y)))).collect();
        add(format_args!(r#"<polyline class="c{}" points="{corners}"/>"#, index % COLOURS));
    }
    format!(
        r#"<figure><figcaption>{title}</figcaption><svg viewBox="0 0 {WIDTH} {HEIGHT}" role="img" aria-label="{title}">{svg}</svg></figure>"#
    )
}
