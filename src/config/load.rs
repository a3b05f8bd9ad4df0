//! Builds the configuration from `[file.conf] [--directive value ...]`.

use super::values::Word;
use super::{Config, Trait, find_directive};
use crate::resp::{printable, split_words};
use crate::runtime::files;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    place: String,
    problem: String,
}

const COMMAND_LINE: &str = "command line";

pub fn load(arguments: &[OsString]) -> Result<Config, ConfigError> {
    let mut config = Config::default();
    let mut flags = arguments;
    if let [file, rest @ ..] = arguments
        && (file == "-" || !file.as_bytes().starts_with(b"-"))
    {
        load_file(&mut config, (file != "-").then(|| Path::new(file)))?;
        flags = rest;
    }
    let on_command_line = |problem| ConfigError { place: COMMAND_LINE.into(), problem };
    for line in group_flags(flags).map_err(on_command_line)? {
        apply(&mut config, &line).map_err(on_command_line)?;
    }
    Ok(config)
}

/// No path means standard input.
fn load_file(config: &mut Config, path: Option<&Path>) -> Result<(), ConfigError> {
    let name = path.map_or("standard input".into(), Path::to_string_lossy);
    let unreadable =
        |error| ConfigError { place: name.to_string(), problem: format!("cannot read the config file: {error}") };
    let text = decode(path.map_or_else(files::read_standard_input, files::read).map_err(unreadable)?);
    config.file = path.map(files::absolute).transpose().map_err(unreadable)?;
    let lines = text.split(|byte| *byte == b'\n');
    // A lone carriage return ends a line too, or a comment before it would hide the whole file.
    let numbered =
        (1..).zip(lines).flat_map(|(number, line)| line.split(|byte| *byte == b'\r').zip(std::iter::repeat(number)));
    for (line, number) in numbered.filter(|(line, _)| !line.trim_ascii_start().starts_with(b"#")) {
        let words = split_words(line).ok_or_else(|| "unbalanced quotes".to_owned());
        words
            .and_then(|words| apply(config, &words))
            .map_err(|problem| ConfigError { place: format!("{name}, line {number}"), problem })?;
    }
    Ok(())
}

/// Honours a byte-order mark. Without one, the bytes stand as they are.
fn decode(bytes: Vec<u8>) -> Vec<u8> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units).into_bytes()
    };
    match &bytes[..] {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.into(),
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => bytes,
    }
}

/// Turns each `--name` and the values after it into the words of one line.
fn group_flags(flags: &[OsString]) -> Result<Vec<Vec<Word>>, String> {
    let mut lines: Vec<Vec<Word>> = Vec::new();
    for flag in flags.iter().map(|flag| flag.as_bytes()) {
        // A first value may itself begin with dashes, as a password might. A bare `--save` is whole.
        let needs_value =
            matches!(lines.last().map(Vec::as_slice), Some([name]) if !name.eq_ignore_ascii_case(b"save"));
        match (flag.strip_prefix(b"--").filter(|_| !needs_value), lines.last_mut()) {
            (Some(line), _) => lines.push(split_words(line).ok_or("unbalanced quotes")?),
            (None, Some(line)) => line.push(flag.into()),
            (None, None) => return Err(format!("expected a --directive, found '{}'", printable(flag))),
        }
    }
    Ok(lines)
}

fn apply(config: &mut Config, line: &[Word]) -> Result<(), String> {
    let Some((name, words)) = line.split_first() else { return Ok(()) };
    let directive = find_directive(name).ok_or_else(|| format!("unknown directive '{}'", printable(name)))?;
    directive.apply(config, words).map_err(|problem| {
        let shown = if directive.traits.contains(Trait::SECRET) { &line[..1] } else { line };
        format!("'{}': {problem}", printable(&shown.join(&b' ')))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value_after(arguments: &[&str], name: &str) -> String {
        let config = load(&arguments.iter().map(OsString::from).collect::<Vec<_>>()).unwrap();
        String::from_utf8((find_directive(name.as_bytes()).unwrap().get)(&config)).unwrap()
    }

    #[test]
    fn flags_take_values_as_redis_server_does() {
        assert_eq!(value_after(&["--slaveof", "host", "1"], "replicaof"), "host 1");
        assert_eq!(value_after(&["--replicaof", "host 1"], "slaveof"), "host 1");
        assert_eq!(value_after(&["--port 7"], "port"), "7");
        assert_eq!(value_after(&["--save", "--port", "7"], "port"), "7");
        assert_eq!(value_after(&["--save", "", "--PORT", "7", "--port", "8"], "port"), "8");
        assert_eq!(value_after(&["--requirepass", "--two words"], "requirepass"), "--two words");
        assert_eq!(value_after(&["--repl-backlog-size", "2MB"], "repl-backlog-size"), "2097152");
    }

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let text = "# größe\nPort 7\n\n  requirepass \"a b\"\n";
        let utf16 = |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect();
        let forms: [Vec<u8>; 6] = [
            text.into(),
            format!("\u{feff}{text}").into(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ];
        for form in forms {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, form).unwrap();
            let config = load(&[file.path().into()]).unwrap();
            assert_eq!((config.port, &config.requirepass[..]), (7, &b"a b"[..]));
        }
    }
}
