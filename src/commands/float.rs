//! The 80-bit floats that Redis on x86-64 counts in, so that 0.1 + 0.2 is 0.3 here too.

use num_bigint::BigUint;
use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};
use std::fmt;

const TEXT_BYTES_MAX: usize = 5 * 1024 - 1;
const DECIMALS: usize = 17;

#[derive(Clone, Copy)]
pub struct LongDouble(X87DoubleExtended);

impl LongDouble {
    /// Reads what C's `strtold` reads, but no NaN, no space, and nothing out of range.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut text = str::from_utf8(text).ok().filter(|text| text.len() <= TEXT_BYTES_MAX)?.to_ascii_lowercase();
        let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
        if matches!(unsigned, "inf" | "infinity") {
            // Its sign cannot matter: no sum with it is finite.
            return Some(Self(Float::INFINITY));
        }
        let hex = unsigned.strip_prefix("0x");
        let (radix, exponent_mark) = if hex.is_some() { (16, 'p') } else { (10, 'e') };
        let number = hex.unwrap_or(unsigned);
        let (mantissa, exponent) = number.split_once(exponent_mark).unwrap_or((number, "0"));
        let is_digits = |text: &str, radix| !text.is_empty() && text.chars().all(|digit| digit.is_digit(radix));
        if !is_digits(&mantissa.replacen('.', "", 1), radix)
            || !is_digits(exponent.strip_prefix(['+', '-']).unwrap_or(exponent), 10)
        {
            return None;
        }
        if hex.is_some() && !number.contains('p') {
            text.push_str("p0");
        }
        let parsed = X87DoubleExtended::from_str_r(&text, Round::NearestTiesToEven).ok()?;
        let is_lost = parsed.status != Status::OK && (parsed.value.is_zero() || parsed.value.is_infinite());
        (!is_lost).then_some(Self(parsed.value))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    pub fn finite_sum(self, other: Self) -> Option<Self> {
        Some((self.0 + other.0).value).filter(|sum| sum.is_finite()).map(Self)
    }
}

/// Rounds a finite number to 17 decimals, ties to even, and drops trailing zeros.
impl fmt::Display for LongDouble {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let bits = self.0.to_bits();
        let exponent = ((bits >> 64) as i32 & 0x7fff).max(1) - 16383 - 63;
        let scaled = BigUint::from(bits as u64) * 10u64.pow(DECIMALS as u32);
        let shift = u64::from(exponent.unsigned_abs());
        let rounded = if exponent >= 0 {
            scaled << shift
        } else {
            let is_tie = scaled.trailing_zeros() == Some(shift - 1);
            let rounds_up = scaled.bit(shift - 1) && (!is_tie || scaled.bit(shift));
            (scaled >> shift) + u8::from(rounds_up)
        };
        let digits = format!("{rounded:0width$}", width = DECIMALS + 1);
        let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
        let fraction = fraction.trim_end_matches('0');
        let sign = if self.0.is_negative() && rounded.bits() > 0 { "-" } else { "" };
        write!(formatter, "{sign}{whole}{}{fraction}", if fraction.is_empty() { "" } else { "." })
    }
}
