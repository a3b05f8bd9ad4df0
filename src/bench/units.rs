//! Sizes, speeds, rates and times, as people type them and as they like to read them.

use jiff::SignedDuration;

const KIB: f64 = 1024.0;
const SIZE_UNITS: [&str; 5] = ["b", "kb", "mb", "gb", "tb"];
/// Keeps all arithmetic on them finite.
const NUMBER_MAX: f64 = 1e15;

/// In bytes. As in a config file, `mb` is 1024² and `m` is 1000².
pub fn parse_size(text: &str) -> Result<f64, String> {
    read(text, size_factor).ok_or("expected a size, such as 200, 64mb or 1.5GB".into())
}

/// In bytes a second.
pub fn parse_speed(text: &str) -> Result<f64, String> {
    let factor = |unit: &str| {
        // A capital B is a byte, and a small one after a capital or before `ps` a bit.
        let is_bits = unit.ends_with("bps") || ["Kb/s", "Mb/s", "Gb/s"].contains(&unit);
        let unit = unit.to_lowercase();
        let unit = ["/s", "ps"].iter().find_map(|suffix| unit.strip_suffix(suffix)).unwrap_or(&unit);
        let bits = ["bits", "bit"].iter().find_map(|suffix| unit.strip_suffix(suffix));
        match bits.or(unit.strip_suffix('b').filter(|_| is_bits)) {
            Some(prefix) => Some(decimal_factor(prefix)? / 8.0),
            None => size_factor(unit),
        }
    };
    read(text, factor)
        .filter(|speed| *speed > 0.0)
        .ok_or("expected a speed above zero, such as 100mb/s or 1gbit".into())
}

/// In writes a second.
pub fn parse_rate(text: &str) -> Result<f64, String> {
    read(text, |unit| decimal_factor(&unit.strip_suffix("/s").unwrap_or(unit).to_lowercase()))
        .ok_or("expected writes a second, such as 2000 or 50k".into())
}

/// In seconds, which is also what a bare number means.
pub fn parse_time(text: &str) -> Result<f64, String> {
    let spelt = || text.trim().to_lowercase().parse::<SignedDuration>().ok().map(|time| time.as_secs_f64());
    let seconds = read(text, |unit| unit.is_empty().then_some(1.0)).or_else(spelt);
    seconds.filter(|seconds| (0.0..=1e9).contains(seconds)).ok_or("expected a time, such as 500ms, 30s or 2m".into())
}

fn read(text: &str, factor: impl Fn(&str) -> Option<f64>) -> Option<f64> {
    let text = text.trim();
    let (digits, unit) =
        text.split_at(text.find(char::is_alphabetic).into_iter().chain(text.find('/')).min().unwrap_or(text.len()));
    // In "1,5" the comma may be a decimal point, so one counts only before three digits.
    let is_grouped =
        digits.trim().split(',').skip(1).all(|group| group.split('.').next().is_some_and(|it| it.len() == 3));
    let number: f64 = digits.replace(['_', ','], "").trim().parse().ok().filter(|_| is_grouped)?;
    Some(number * factor(unit)?).filter(|number| (0.0..=NUMBER_MAX).contains(number))
}

fn size_factor(unit: &str) -> Option<f64> {
    let unit = unit.to_lowercase().replace("ib", "b").replace("bytes", "b");
    SIZE_UNITS.iter().position(|known| *known == unit).map(|power| KIB.powi(power as i32)).or(decimal_factor(&unit))
}

fn decimal_factor(prefix: &str) -> Option<f64> {
    ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix).map(|power| 1000f64.powi(power as i32))
}

pub fn show_size(bytes: f64) -> String {
    let power = (bytes.max(1.0).log(KIB) as usize).min(SIZE_UNITS.len() - 1);
    format!("{}{}", trimmed(bytes / KIB.powi(power as i32), 1), SIZE_UNITS[power])
}

pub fn show_time(seconds: f64) -> String {
    format!("{}s", trimmed(seconds, 3))
}

/// Rounded up, in a form that a config file takes.
pub fn show_setting(bytes: f64) -> String {
    let power = if bytes < 16.0 * KIB * KIB { 1 } else { 2 };
    format!("{}{}", (bytes / KIB.powi(power)).ceil(), SIZE_UNITS[power as usize])
}

fn trimmed(number: f64, decimals: usize) -> String {
    format!("{number:.decimals$}").trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_read_as_people_type_them() {
        const MIB: f64 = KIB * KIB;
        let sizes = ["200", "64mb", "1.5GB", "2 MiB", "1,000", "3k", "10 bytes"].map(|it| parse_size(it).unwrap());
        assert_eq!(sizes, [200.0, 64.0 * MIB, 1536.0 * MIB, 2.0 * MIB, 1000.0, 3000.0, 10.0]);
        let speeds =
            ["10mb", "10MB/s", "10MBps", "80Mbps", "80Mb/s", "1gbit", "8 Mbit/s"].map(|it| parse_speed(it).unwrap());
        assert_eq!(speeds, [10.0 * MIB, 10.0 * MIB, 10.0 * MIB, 1e7, 1e7, 1.25e8, 1e6]);
        assert_eq!(["0", "50k", "1.5M/s", "20_000/s"].map(|it| parse_rate(it).unwrap()), [0.0, 5e4, 1.5e6, 2e4]);
        let times = ["30", "500ms", "1.5s", "2m", "1h 30min", "5 S"].map(|it| parse_time(it).unwrap());
        assert_eq!(times, [30.0, 0.5, 1.5, 120.0, 5400.0, 5.0]);
        for bad in ["", "lots", "-1", "1,5", "1.2.3", "5 parsecs", "inf", "NaN"] {
            assert!([parse_size, parse_speed, parse_rate, parse_time].iter().all(|parse| parse(bad).is_err()), "{bad}");
        }
    }
}
