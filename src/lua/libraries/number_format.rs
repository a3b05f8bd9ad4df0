//! C's `%.Ng`.

use std::io::Write;

pub fn format_number(value: f64, precision: usize) -> String {
    let mut text = Vec::new();
    write_number(&mut text, value, precision.max(1));
    String::from_utf8(text).expect("a number is spelled in ASCII")
}

/// Appends `value` with `precision` significant digits, of which there is at least one.
pub fn write_number(out: &mut Vec<u8>, value: f64, precision: usize) {
    if value.is_sign_negative() {
        out.push(b'-');
    }
    let magnitude = value.abs();
    let whole = magnitude as i64;
    if whole as f64 == magnitude && whole < 10i64.pow(precision.min(18) as u32) {
        out.extend_from_slice(itoa::Buffer::new().format(whole).as_bytes());
    } else if magnitude.is_finite() {
        write_rounded(out, magnitude, precision);
    } else {
        out.extend_from_slice(if value.is_nan() { b"nan" } else { b"inf" });
    }
}

fn write_rounded(out: &mut Vec<u8>, magnitude: f64, precision: usize) {
    let start = out.len();
    let exponent = write_significant_digits(out, magnitude, precision);
    let distance = exponent.unsigned_abs() as usize;
    if exponent < -4 || exponent >= precision as i32 {
        place_point(out, start + 1);
        out.extend_from_slice(if exponent < 0 { b"e-" } else { b"e+" });
        if distance < 10 {
            out.push(b'0');
        }
        out.extend_from_slice(itoa::Buffer::new().format(distance).as_bytes());
    } else if exponent < 0 {
        out.splice(start..start, b"0.000"[..=distance].iter().copied());
    } else {
        place_point(out, start + 1 + distance);
    }
}

/// Leaves out the point and trailing zeros. Returns the first digit's power of ten.
fn write_significant_digits(out: &mut Vec<u8>, magnitude: f64, precision: usize) -> i32 {
    let start = out.len();
    write!(out, "{magnitude:.*e}", precision - 1).expect("a vector takes any write");
    if precision > 1 {
        out.remove(start + 1);
    }
    let exponent = str::from_utf8(&out[start + precision + 1..]).ok().and_then(|text| text.parse().ok());
    out.truncate(start + precision);
    while out.len() > start + 1 && out.ends_with(b"0") {
        out.pop();
    }
    exponent.expect("an exponent follows the digits")
}

fn place_point(out: &mut Vec<u8>, position: usize) {
    if position < out.len() {
        out.insert(position, b'.');
    } else {
        out.resize(position, b'0');
    }
}
