//! Reads and prints the kinds of value that directives take. Errors are worded as Redis's.

use super::{Endpoint, OutputLimit, OutputLimits};
use crate::resp::parse_integer;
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
    if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
        return Ok(None);
    }
    let port = parse_integer(port).and_then(|port| u16::try_from(port).ok()).ok_or("Invalid master port")?;
    Ok(Some(Endpoint::new(host, port).ok_or("Invalid master host")?))
}

pub fn save_rules(words: &[Word]) -> Parsed<String> {
    let numbers = words.iter().map(|word| parse_integer(word).filter(|n| *n >= 0).map(|n| n.to_string()));
    let numbers = numbers.collect::<Option<Vec<_>>>().filter(|numbers| numbers.len() % 2 == 0);
    Ok(numbers.ok_or("Invalid save parameters")?.join(" "))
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
