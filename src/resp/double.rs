//! Doubles as Redis 7.2 reads and prints them.

use super::parse_integer;
use rustc_apfloat::ieee::Double;
use rustc_apfloat::{Float, Round};
use std::io::Write;
use std::ops::Deref;

/// Reads what C's `strtod` reads, but no NaN, no space, and nothing out of range.
#[inline]
pub fn parse_double(text: &[u8]) -> Option<f64> {
    if let Some(number) = parse_integer(text) {
        return Some(number as f64);
    }
    let number = parse_whole(text)?;
    let is_hex = text.iter().any(|byte| byte.eq_ignore_ascii_case(&b'x'));
    let mut mantissa = text.iter().take_while(|byte| !byte.eq_ignore_ascii_case(if is_hex { &b'p' } else { &b'e' }));
    let is_lost = (number == 0.0 || number.is_infinite()) && mantissa.any(|digit| (b'1'..=b'9').contains(digit));
    (!is_lost).then_some(number)
}

/// As the ends of a range are read: up to any NUL, after any space. Nothing at all is zero, and so is too little.
pub fn parse_double_loosely(text: &[u8]) -> Option<f64> {
    let text = text.split(|byte| *byte == 0).next().unwrap_or(text);
    if text.is_empty() { Some(0.0) } else { parse_whole(text.trim_ascii_start()) }
}

/// Whether every server reads it alike, if it is a number at all. Newer ones take no hex and no spaces.
#[inline]
pub fn is_plain_double(text: &[u8]) -> bool {
    (1..=32).contains(&text.len())
        && text.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.' | b'-' | b'+' | b'i' | b'n' | b'f'))
}

fn parse_whole(text: &[u8]) -> Option<f64> {
    let text = str::from_utf8(text).ok()?;
    text.parse().ok().or_else(|| parse_hex(text)).filter(|number: &f64| !number.is_nan())
}

#[cold]
fn parse_hex(text: &str) -> Option<f64> {
    let text = text.to_ascii_lowercase();
    let number = text.strip_prefix(['+', '-']).unwrap_or(&text).strip_prefix("0x")?;
    let (mantissa, exponent) = number.split_once('p').unwrap_or((number, "0"));
    let (digits, exponent) = (mantissa.replacen('.', "", 1), exponent.parse::<i16>().ok()?);
    if !(1..=64).contains(&digits.len()) || !digits.bytes().all(|digit| digit.is_ascii_hexdigit()) {
        return None;
    }
    let parsed = Double::from_str_r(&format!("0x{mantissa}p{exponent}"), Round::NearestTiesToEven).ok()?;
    Some(f64::from_bits(parsed.value.to_bits() as u64) * if text.starts_with('-') { -1.0 } else { 1.0 })
}

pub struct DoubleText {
    bytes: [u8; 32],
    len: usize,
}

impl DoubleText {
    /// As in a reply, where a whole number of ordinary size has no exponent.
    pub fn new(number: f64) -> Self {
        let is_whole = number != 0.0 && number.abs() <= (i64::MAX / 2) as f64 && number as i64 as f64 == number;
        if is_whole { Self::of(&[itoa::Buffer::new().format(number as i64).as_bytes()]) } else { Self::short(number) }
    }

    /// As in a digest, where a round number may have one.
    pub fn short(number: f64) -> Self {
        let sign: &[u8] = if number.is_sign_negative() { b"-" } else { b"" };
        if number == 0.0 || !number.is_finite() {
            return Self::of(&[sign, if number == 0.0 { b"0" } else { b"inf" }]);
        }
        let ((digits, exponent), mut buffer) = (super::grisu::decimal(number.abs()), itoa::Buffer::new());
        let digits = buffer.format(digits).as_bytes();
        // How many digits stand before the point; negative for zeros after it.
        let point = digits.len() as i32 + exponent;
        let (decimals, zeros) = (digits.len() as i32 - point, |count: i32| &[b'0'; 8][..count as usize]);
        match decimals {
            -7..=0 => Self::of(&[sign, digits, zeros(-decimals)]),
            1.. if decimals < 7 || (point - 1).abs() < 4 => match usize::try_from(point) {
                Ok(point @ 1..) => Self::of(&[sign, &digits[..point], b".", &digits[point..]]),
                _ => Self::of(&[sign, b"0.", zeros(-point), digits]),
            },
            _ => {
                let dot: &[u8] = if digits.len() > 1 { b"." } else { b"" };
                Self::of(&[sign, &digits[..1], dot, &digits[1..], format!("e{:+}", point - 1).as_bytes()])
            }
        }
    }

    fn of(parts: &[&[u8]]) -> Self {
        let mut bytes = [0; 32];
        let mut room = &mut bytes[..];
        parts.iter().for_each(|part| room.write_all(part).expect("a double has at most 25 characters"));
        Self { len: 32 - room.len(), bytes }
    }
}

impl Deref for DoubleText {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn every_double_reads_back_as_itself(bits: u64, thousandths: i32) {
            for number in [f64::from_bits(bits), f64::from(thousandths) / 1000.0].into_iter().filter(|n| !n.is_nan()) {
                prop_assert_eq!(parse_double(&DoubleText::new(number)).map(f64::to_bits), Some(number.to_bits()));
                prop_assert_eq!(parse_double(&DoubleText::short(number)).map(f64::to_bits), Some(number.to_bits()));
            }
        }
    }
}
