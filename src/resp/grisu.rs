//! The digits of a double by Florian Loitsch's Grisu2 (PLDI 2010), which is what Redis prints with.
//!
//! Now and then it gives one digit more than the fewest, so no other method agrees with Redis on every
//! score, or on DEBUG DIGEST. The `dtoa` crate has it too, but rounds the last digit differently.

use num_bigint::BigUint;
use std::sync::LazyLock;

const LOWEST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;
const POWER_COUNT: i32 = 87;
/// The binary exponent that a scaled number must have, for its whole part to fit 32 bits.
const SCALED_EXPONENTS: std::ops::RangeInclusive<i32> = -60..=-32;

/// Every eighth power of ten, as 64 bits and a binary exponent.
static POWERS: LazyLock<Vec<(u64, i32)>> = LazyLock::new(|| {
    const SPARE_BITS: i32 = 1400;
    let power = |exponent: i32| {
        let (one, factor) = (BigUint::from(1u8) << SPARE_BITS, BigUint::from(10u8).pow(exponent.unsigned_abs()));
        let exact = if exponent < 0 { one / factor } else { one * factor };
        let dropped = exact.bits() as i32 - 64;
        let rounded = ((exact >> (dropped - 1)) + 1u8) >> 1u8;
        (rounded.try_into().expect("no power is that close to one of two"), dropped - SPARE_BITS)
    };
    (0..POWER_COUNT).map(|index| power(LOWEST_POWER + index * POWER_STEP)).collect()
});

/// For a positive, finite number: an integer, and the power of ten to multiply it by.
pub fn decimal(number: f64) -> (u64, i32) {
    let (fraction, biased) = (number.to_bits() & ((1 << 52) - 1), (number.to_bits() >> 52) as i32);
    // In quarters of the last place, where the midpoints to both neighbours are whole.
    let middle = (fraction | u64::from(biased > 0) << 52) << 2;
    let (low, high) = (middle - if middle == 1 << 54 { 1 } else { 2 }, middle + 2);
    let shift = high.leading_zeros();
    let exponent = biased.max(1) - 1077 - shift as i32;
    let index = power_for(exponent);
    let (power, power_exponent) = POWERS[index];
    let scale = |bits: u64| (u128::from(bits << shift) * u128::from(power) + (1 << 63)) >> 64;
    let (digits, place) =
        shortest_between(scale(low) + 1, scale(middle), scale(high) - 1, -(exponent + power_exponent + 64));
    (digits, place - (LOWEST_POWER + index as i32 * POWER_STEP))
}

/// Two powers may fit. The one nearer this first guess is the one that Redis takes.
fn power_for(exponent: i32) -> usize {
    let guess = ((f64::from(-exponent - POWER_COUNT) * std::f64::consts::LOG10_2) as i32 - LOWEST_POWER) / POWER_STEP;
    let fits =
        |index: &usize| POWERS.get(*index).is_some_and(|power| SCALED_EXPONENTS.contains(&(exponent + power.1 + 64)));
    [0, 1, -1, 2, -2].into_iter().map(|step| (guess + step) as usize).find(fits).expect("the powers cover every double")
}

/// The three numbers have `point` bits after the point. Cuts `high` off at the coarsest decimal place
/// that keeps it above `low`, and moves the last digit towards `middle`. Also returns that place.
fn shortest_between(low: u128, middle: u128, high: u128, point: i32) -> (u64, i32) {
    let (mut slack, mut distance, mut rest) = (high - low, high - middle, high);
    let (mut digits, mut place, mut unit) = (0, 9, 1_000_000_000 << point);
    loop {
        (digits, rest) = (digits * 10 + (rest / unit) as u64, rest % unit);
        if rest < slack + u128::from(place >= 0) {
            break;
        }
        if place > 0 {
            unit /= 10;
        } else {
            (rest, slack, distance) = (rest * 10, slack * 10, distance * 10);
        }
        place -= 1;
    }
    while rest + unit <= slack && (rest + unit).abs_diff(distance) < rest.abs_diff(distance) {
        (digits, rest) = (digits - 1, rest + unit);
    }
    (digits, place)
}
