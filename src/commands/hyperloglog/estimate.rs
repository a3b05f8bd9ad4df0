//! Otmar Ertl's improved estimator of a HyperLogLog's cardinality (arXiv:1702.01284).

use super::sketch::{REGISTERS, Registers};

/// The hash bits that a rank is counted in.
const RANK_BITS: usize = 50;

pub fn estimate(registers: &Registers) -> i64 {
    let (mut counts, size) = ([0.0; 64], REGISTERS as f64);
    registers.iter().for_each(|rank| counts[usize::from(*rank)] += 1.0);
    let saturated = size * tau((size - counts[RANK_BITS + 1]) / size);
    let ranked = counts[1..=RANK_BITS].iter().rev().fold(saturated, |sum, count| (sum + count) / 2.0);
    (0.5 / std::f64::consts::LN_2 * size * size / (ranked + size * sigma(counts[0] / size))).round() as i64
}

/// x + x² + 2x⁴ + 4x⁸ + ...
fn sigma(x: f64) -> f64 {
    let terms = std::iter::successors(Some((x * x, 1.0)), |(power, weight)| Some((power * power, weight * 2.0)));
    if x == 1.0 { f64::INFINITY } else { converge(x, terms.map(|(power, weight)| power * weight)) }
}

/// A third of 1 - x - (1 - √x)²/2 - (1 - ∜x)²/4 - ...
fn tau(x: f64) -> f64 {
    let terms = std::iter::successors(Some((x.sqrt(), 0.5)), |(root, weight)| Some((root.sqrt(), weight / 2.0)));
    if x == 0.0 { 0.0 } else { converge(1.0 - x, terms.map(|(root, weight)| -(1.0 - root).powi(2) * weight)) / 3.0 }
}

/// Adds terms until one changes nothing.
fn converge(mut sum: f64, terms: impl Iterator<Item = f64>) -> f64 {
    for term in terms {
        if sum + term == sum {
            break;
        }
        sum += term;
    }
    sum
}
