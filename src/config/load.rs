//! Builds the configuration from `[file.conf] [--directive value ...]`.

use super::directives::describe_unknown;
use super::document::{Document, words_of};
use super::values::{self, Word};
use super::{Config, SaveRule, Trait, find_directive};
use crate::resp::{hex, printable, split_words};
use crate::runtime::files;
use sha2::{Digest, Sha256};
use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// Deeper than this, a file must be including itself.
const INCLUDE_DEPTH_MAX: usize = 16;

#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    place: String,
    problem: String,
}

/// What follows `sentinel` on a line.
pub struct SentinelLine {
    pub words: Vec<Word>,
    pub place: String,
    /// It is in the config file itself, and not in an include or a flag.
    pub is_rewritten: bool,
}

impl SentinelLine {
    pub fn error(&self, problem: String) -> ConfigError {
        ConfigError { place: self.place.clone(), problem }
    }
}

pub enum Loaded {
    Server(Config),
    Sentinel(Config, Vec<SentinelLine>),
}

const COMMAND_LINE: &str = "command line";
const SENTINEL_PORT: u16 = 26379;

/// The flag `--sentinel` does what `is_sentinel` does.
pub fn load(arguments: &[OsString], is_sentinel: bool) -> Result<Loaded, ConfigError> {
    let (file, flags) = match arguments {
        [file, rest @ ..] if file == "-" || !file.as_bytes().starts_with(b"-") => (Some(file), rest),
        flags => (None, flags),
    };
    let flags = group_flags(flags).map_err(|problem| ConfigError { place: COMMAND_LINE.into(), problem })?;
    let mut loader = Loader::new(files::absolute(Path::new(".")).unwrap_or_default());
    if is_sentinel || flags.iter().any(|line| line.first().is_some_and(|name| is_sentinel_word(name))) {
        // As in Redis. Sentinels are of no use unless other hosts reach them.
        (loader.config.port, loader.config.protected_mode) = (SENTINEL_PORT, false);
        loader.sentinel_lines = Some(Vec::new());
    }
    if let Some(file) = file {
        let path = (file != "-").then(|| Path::new(file));
        loader.read_file(path, 0)?;
        loader.drop_echo_of_requirepass();
        loader.config.file = path.map(|path| loader.config.start_folder.join(path));
    }
    for line in flags.iter().filter(|line| !matches!(&line[..], [name] if is_sentinel_word(name))) {
        loader.apply(line, COMMAND_LINE, 0)?;
    }
    Ok(match loader.sentinel_lines.take() {
        None => Loaded::Server(loader.finish()),
        Some(lines) => Loaded::Sentinel(loader.finish(), lines),
    })
}

/// A sentinel's file takes every line that a server's does.
#[cfg(any(test, feature = "stages"))]
pub fn load_sentinel_text(document: &Document) -> Result<Loaded, ConfigError> {
    thread_local!(static DEFAULTS: Config = Config::default());
    let mut loader =
        Loader { config: DEFAULTS.with(Config::clone), named: HashSet::new(), sentinel_lines: Some(Vec::new()) };
    loader.read_document(document, "text", 0)?;
    let lines = loader.sentinel_lines.take().unwrap_or_default();
    Ok(Loaded::Sentinel(loader.finish(), lines))
}

pub(super) fn is_sentinel_word(word: &[u8]) -> bool {
    word.eq_ignore_ascii_case(b"sentinel")
}

pub(super) struct Loader {
    config: Config,
    named: HashSet<&'static str>,
    /// `None` for a server.
    sentinel_lines: Option<Vec<SentinelLine>>,
}

impl Loader {
    pub fn new(start_folder: PathBuf) -> Self {
        Self { config: Config { start_folder, ..Config::default() }, named: HashSet::new(), sentinel_lines: None }
    }

    pub fn finish(mut self) -> Config {
        if !self.config.server_cpulist.is_empty() && !self.named.contains("shards") {
            self.config.shards = self.config.server_cpulist.len().min(super::SHARDS_MAX.into()) as u16;
        }
        // Stock files name the RDB and leave the rules to the default.
        if self.named.contains("dbfilename") && !self.named.contains("save") {
            self.config.persistence.save = SaveRule::USUAL.into();
        }
        self.config
    }

    /// Redis writes a line for the default user that only repeats `requirepass`. It must not outlast a flag.
    fn drop_echo_of_requirepass(&mut self) {
        let password = [&b"#"[..], &hex::<64>(&Sha256::digest(&self.config.requirepass))].concat();
        let needed: [&[u8]; 5] = [b"default", b"on", &password, b"~*", b"+@all"];
        let is_usual = |word: &Word| {
            needed.contains(&&word[..])
                || ["&*", "alldbs", "sanitize-payload"].iter().any(|rule| rule.as_bytes() == word)
        };
        let is_echo = |words: &[Word]| {
            words.iter().all(is_usual) && needed.iter().all(|rule| words.iter().any(|word| word == rule))
        };
        self.config.user_lines.retain(|(words, _)| self.config.requirepass.is_empty() || !is_echo(words));
    }

    /// No path means standard input.
    fn read_file(&mut self, path: Option<&Path>, depth: usize) -> Result<(), ConfigError> {
        let name = path.map_or("standard input".into(), Path::to_string_lossy);
        let unreadable =
            |error| ConfigError { place: name.to_string(), problem: format!("cannot read the config file: {error}") };
        let bytes = path.map_or_else(files::read_standard_input, files::read).map_err(unreadable)?;
        self.read_document(&Document::decode(&bytes), &name, depth)
    }

    pub fn read_document(&mut self, document: &Document, name: &str, depth: usize) -> Result<(), ConfigError> {
        (1..).zip(&document.lines).try_for_each(|(number, line)| {
            let place = format!("{name}, line {number}");
            match words_of(line) {
                Some(words) => self.apply(&words, &place, depth),
                None => Err(ConfigError { place, problem: "unbalanced quotes".into() }),
            }
        })
    }

    fn apply(&mut self, line: &[Word], place: &str, depth: usize) -> Result<(), ConfigError> {
        let here = |problem| ConfigError { place: place.into(), problem };
        match line {
            [] => Ok(()),
            [name, words @ ..] if name.eq_ignore_ascii_case(b"user") => {
                self.config.user_lines.push((words.into(), place.into()));
                Ok(())
            }
            [name, words @ ..] if name.eq_ignore_ascii_case(b"rename-command") => {
                let [old, new] = words else { return Err(here(format!("'rename-command': {}", values::WRONG_COUNT))) };
                self.config.renames.push((old.clone(), new.clone()));
                Ok(())
            }
            [name, words @ ..] if name.eq_ignore_ascii_case(b"include") => {
                let paths = self.expand(words, depth).map_err(|problem| here(format!("'include': {problem}")))?;
                paths
                    .iter()
                    .try_for_each(|path| self.read_file(Some(path), depth + 1))
                    .map_err(|error| here(error.to_string()))
            }
            [name, words @ ..] if is_sentinel_word(name) && self.sentinel_lines.is_some() => {
                let is_rewritten = depth == 0 && place != COMMAND_LINE;
                let line = SentinelLine { words: words.into(), place: place.into(), is_rewritten };
                self.sentinel_lines.get_or_insert_default().push(line);
                Ok(())
            }
            [name, words @ ..] => self.set(name, words).map_err(here),
        }
    }

    fn expand(&self, words: &[Word], depth: usize) -> Result<Vec<PathBuf>, String> {
        if depth == INCLUDE_DEPTH_MAX {
            return Err("the files include each other".into());
        }
        let pattern = values::only(words)?;
        let path = self.config.start_folder.join(files::path_of(pattern));
        if pattern.iter().any(|byte| b"*?[".contains(byte)) { files::matching(&path) } else { Ok(vec![path]) }
    }

    fn set(&mut self, name: &[u8], words: &[Word]) -> Result<(), String> {
        let Some(directive) = find_directive(name) else { return Err(refusal_of(name)) };
        self.named.insert(directive.names[0]);
        let outcome = if directive.traits.contains(Trait::CUMULATIVE) && words.iter().any(|word| !word.is_empty()) {
            let all = [directive.get(&self.config), words.join(&b' ')].join(&b' ');
            directive.apply(&mut self.config, &[all])
        } else {
            directive.apply(&mut self.config, words)
        };
        outcome.map_err(|problem| {
            let shown = if directive.traits.contains(Trait::SECRET) { &[] } else { words };
            format!("'{}': {problem}", printable([name, &shown.join(&b' ')].join(&b' ').trim_ascii_end()))
        })
    }
}

/// For a line that is no setting here. To pass over these would change what the file means.
fn refusal_of(name: &[u8]) -> String {
    let reason = match &name.to_ascii_lowercase()[..] {
        b"loadmodule" => "this server has no modules",
        b"sentinel" => "this server is no sentinel; start one with 'tributary sentinel FILE'",
        _ => return describe_unknown(name),
    };
    format!("'{}' is not supported: {reason}", printable(name))
}

/// Turns each `--name` and the values after it into the words of one line.
fn group_flags(flags: &[OsString]) -> Result<Vec<Vec<Word>>, String> {
    let mut lines: Vec<Vec<Word>> = Vec::new();
    for flag in flags.iter().map(|flag| flag.as_bytes()) {
        // A first value may itself begin with dashes, as a password might. A bare `--save` or
        // `--sentinel` is whole.
        let needs_value = matches!(lines.last().map(Vec::as_slice), Some([name]) if !name.eq_ignore_ascii_case(b"save") && !is_sentinel_word(name));
        match (flag.strip_prefix(b"--").filter(|_| !needs_value), lines.last_mut()) {
            (Some(line), _) => lines.push(split_words(line).ok_or("unbalanced quotes")?),
            (None, Some(line)) => line.push(flag.into()),
            (None, None) => return Err(format!("expected a --directive, found '{}'", printable(flag))),
        }
    }
    Ok(lines)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load_server(arguments: &[OsString]) -> Config {
        let Ok(Loaded::Server(config)) = load(arguments, false) else { panic!("{arguments:?} make no server") };
        config
    }

    fn value_after(arguments: &[&str], name: &str) -> String {
        let config = load_server(&arguments.iter().map(OsString::from).collect::<Vec<_>>());
        String::from_utf8(find_directive(name.as_bytes()).unwrap().get(&config)).unwrap()
    }

    #[test]
    fn flags_take_values_as_redis_server_does() {
        assert_eq!(value_after(&["--slaveof", "host", "1"], "replicaof"), "host 1");
        assert_eq!(value_after(&["--replicaof", "host 1"], "slaveof"), "host 1");
        assert_eq!(value_after(&["--port 7"], "port"), "7");
        assert_eq!(value_after(&["--save", "--port", "7"], "port"), "7");
        assert_eq!(value_after(&["--save", "", "--PORT", "7", "--port", "8"], "port"), "8");
        assert_eq!(value_after(&["--requirepass", "--two words"], "requirepass"), "--two words");
        assert_eq!(value_after(&["--save", "9", "1", "--save", "8 2"], "save"), "9 1 8 2");
        assert_eq!(value_after(&["--dbfilename", "a", "--save", "9", "1", "--save", ""], "save"), "");
        assert_eq!(value_after(&["--dbfilename", "a"], "save"), "3600 1 300 100 60 10000");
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
            files::replace(Path::new("test.conf"), &form).unwrap();
            let config = load_server(&["test.conf".into()]);
            assert_eq!((config.port, &config.requirepass[..]), (7, &b"a b"[..]));
        }
    }
}
