//! Reads and prints the kinds of value that directives take. Errors are worded as Redis's.

use super::{Endpoint, OutputLimit, OutputLimits, SaveRule, ShutdownOptions};
use crate::resp::{parse_double, parse_integer};
use std::ops::RangeInclusive;
use std::time::Duration;

pub type Word = Vec<u8>;
pub type Parsed<T> = Result<T, String>;

pub const WRONG_COUNT: &str = "wrong number of arguments";

pub fn only(words: &[Word]) -> Parsed<&[u8]> {
    match words {
        [word] => Ok(word),
        _ => Err(WRONG_COUNT.into()),
    }
}

pub fn yes_or_no(words: &[Word]) -> Parsed<bool> {
    match &only(words)?.to_ascii_lowercase()[..] {
        b"yes" => Ok(true),
        b"no" => Ok(false),
        _ => Err("argument must be 'yes' or 'no'".into()),
    }
}

pub fn integer(words: &[Word], range: RangeInclusive<i64>) -> Parsed<i64> {
    within(parse_integer(only(words)?).ok_or("argument couldn't be parsed into an integer")?, range)
}

pub fn size(words: &[Word], range: RangeInclusive<i64>) -> Parsed<i64> {
    within(parse_size(only(words)?).ok_or("argument must be a memory value")?, range)
}

pub fn size_or_auto(words: &[Word]) -> Parsed<Option<u64>> {
    match only(words)? {
        word if word.eq_ignore_ascii_case(b"auto") => Ok(None),
        word => Ok(Some(parse_size(word).ok_or("argument must be a memory value or 'auto'")? as u64)),
    }
}

fn within(number: i64, range: RangeInclusive<i64>) -> Parsed<i64> {
    match range.contains(&number) {
        true => Ok(number),
        false => Err(format!("argument must be between {} and {} inclusive", range.start(), range.end())),
    }
}

fn parse_size(word: &[u8]) -> Option<i64> {
    let (digits, unit) = word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let factor = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    str::from_utf8(digits).ok()?.parse::<i64>().ok()?.checked_mul(factor)
}

pub fn choice<T: Copy>(words: &[Word], choices: &[(&str, T)]) -> Parsed<T> {
    let word = only(words)?;
    let chosen = choices.iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        format!("argument(s) must be one of the following: {}", names.join(", "))
    })
}

pub fn name_of_choice<T: PartialEq>(value: T, choices: &[(&'static str, T)]) -> &'static str {
    choices.iter().find(|(_, choice)| *choice == value).expect("every variant is listed").0
}

pub fn addresses(words: &[Word]) -> Parsed<Vec<String>> {
    if words.is_empty() {
        return Err("at least one address is needed".into());
    }
    Ok(words.iter().map(|word| String::from_utf8_lossy(word).into()).collect())
}

pub fn primary(words: &[Word]) -> Parsed<Option<Endpoint>> {
    let [host, port] = words else { return Err(WRONG_COUNT.into()) };
    Ok(Endpoint::of_primary(host, port)?)
}

pub fn host_or_nothing(words: &[Word]) -> Parsed<String> {
    match only(words)? {
        [] => Ok(String::new()),
        host => Ok(Endpoint::new(host, 0).ok_or("argument must be a host name or an address")?.host),
    }
}

pub fn not_empty(words: &[Word]) -> Parsed<Word> {
    Ok(Some(only(words)?).filter(|word| !word.is_empty()).ok_or("argument can't be empty")?.into())
}

pub fn file_name(words: &[Word]) -> Parsed<Word> {
    let name = Some(not_empty(words)?).filter(|name| crate::runtime::files::is_plain_name(name));
    Ok(name.ok_or("argument can't be a path, just a name")?)
}

pub fn file_mode(words: &[Word]) -> Parsed<u32> {
    let mode = str::from_utf8(only(words)?).ok().and_then(|digits| u32::from_str_radix(digits, 8).ok());
    Ok(mode.filter(|mode| *mode <= 0o777).ok_or("argument must be an octal number up to 777")?)
}

/// As `taskset` takes it: `0,2,8-15:2`.
pub fn cpu_list(words: &[Word]) -> Parsed<Vec<usize>> {
    let read = |term: &str| {
        let (range, step) = term.split_once(':').unwrap_or((term, "1"));
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let [first, last, step] = [first, last, step].map(|number| number.trim().parse::<u16>().ok().map(usize::from));
        (first? <= last? && step? > 0).then(|| Some((first?..=last?).step_by(step?)))?
    };
    let ranges: Option<Vec<_>> = String::from_utf8_lossy(only(words)?).split_terminator(',').map(read).collect();
    Ok(ranges.ok_or("argument must be a list of CPUs, such as 0,2,8-15:2")?.into_iter().flatten().collect())
}

pub fn percentiles(words: &[Word]) -> Parsed<Vec<f64>> {
    let read = |word: &Word| match parse_double(word) {
        Some(percentile @ 0.0..=100.0) => Ok(percentile),
        Some(_) => Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]".into()),
        None => Err("Invalid latency-tracking-info-percentiles parameters".into()),
    };
    words.iter().map(read).collect()
}

pub fn save_rules(words: &[Word]) -> Parsed<Vec<SaveRule>> {
    let number = |word: &Word| parse_integer(word).and_then(|number| u64::try_from(number).ok());
    let rule = |pair: &[Word]| Some(SaveRule { seconds: number(&pair[0])?, changes: number(pair.get(1)?)? });
    Ok(words.chunks(2).map(rule).collect::<Option<_>>().ok_or("Invalid save parameters")?)
}

pub fn show_save_rules(rules: &[SaveRule]) -> String {
    rules.iter().map(|rule| format!("{} {}", rule.seconds, rule.changes)).collect::<Vec<_>>().join(" ")
}

pub fn shutdown_options(words: &[Word]) -> Parsed<ShutdownOptions> {
    let words = words.iter().filter(|word| !word.eq_ignore_ascii_case(b"default")).map(|word| &word[..]);
    Ok(ShutdownOptions::parse(words).ok_or("argument(s) must be of: default, save or nosave, now, force")?)
}

pub fn show_shutdown_options(options: ShutdownOptions) -> String {
    let names: Vec<_> = options.iter_names().map(|(name, _)| name.to_lowercase()).collect();
    if names.is_empty() { "default".into() } else { names.join(" ") }
}

pub fn output_limits(words: &[Word], mut limits: OutputLimits) -> Parsed<OutputLimits> {
    let (groups, []) = words.as_chunks() else {
        return Err("Wrong number of arguments in buffer limit configuration.".into());
    };
    for [class, hard, soft, seconds] in groups {
        let limit = match &class.to_ascii_lowercase()[..] {
            b"normal" => &mut limits.normal,
            b"replica" | b"slave" => &mut limits.replica,
            b"pubsub" => &mut limits.pubsub,
            _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
        };
        let (Some(hard), Some(soft), Some(seconds @ 0..)) =
            (parse_size(hard), parse_size(soft), parse_integer(seconds))
        else {
            return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
        };
        let soft_time = Duration::from_secs(seconds as u64);
        *limit = OutputLimit { hard_bytes: hard as u64, soft_bytes: soft as u64, soft_time };
    }
    Ok(limits)
}

pub fn show_output_limits(limits: OutputLimits) -> String {
    [("normal", limits.normal), ("slave", limits.replica), ("pubsub", limits.pubsub)]
        .map(|(class, limit)| {
            format!("{class} {} {} {}", limit.hard_bytes, limit.soft_bytes, limit.soft_time.as_secs())
        })
        .join(" ")
}
