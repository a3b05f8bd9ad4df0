//! The list of an AOF's files, in Redis 7's form: a line `file NAME seq NUMBER type b|i|h` for each.

use crate::config::Config;
use crate::resp::{parse_integer, printable, quote_word, split_words};
use crate::runtime::files::{self, path_of};
use std::io;
use std::path::PathBuf;

/// Where the files are.
#[derive(Clone, Default)]
pub struct Layout {
    pub(super) folder: PathBuf,
    stem: Vec<u8>,
    /// The one file that Redis 6.2 has instead.
    pub single_file: PathBuf,
}

impl Layout {
    pub fn of(config: &Config) -> Self {
        let (dir, stem) = (path_of(&config.dir), config.persistence.appendfilename.clone());
        Self {
            folder: dir.join(path_of(&config.persistence.appenddirname)),
            single_file: dir.join(path_of(&stem)),
            stem,
        }
    }

    pub fn path(&self, part: &Part) -> PathBuf {
        self.folder.join(path_of(&part.name))
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.folder.join(path_of(&[&self.stem[..], b".manifest"].concat()))
    }

    /// The first after `last` whose name no file has.
    pub(super) fn next_part(&self, last: Option<&Part>, suffix: &str) -> Part {
        let part =
            |sequence| Part { name: [&self.stem[..], format!(".{sequence}.{suffix}").as_bytes()].concat(), sequence };
        let mut parts = (last.map_or(1, |last| last.sequence + 1)..).map(part);
        parts.find(|part| !matches!(files::len(&self.path(part)), Ok(Some(_)))).expect("a free name")
    }
}

#[derive(Clone, PartialEq, Eq)]
pub struct Part {
    name: Vec<u8>,
    sequence: u64,
}

#[derive(Clone, Default)]
pub struct Manifest {
    pub base: Option<Part>,
    pub increments: Vec<Part>,
    /// Files that are no longer needed.
    pub(super) history: Vec<Part>,
}

impl Manifest {
    /// `None` if there is none.
    pub fn read(layout: &Layout) -> io::Result<Option<Self>> {
        match files::read(layout.manifest_path()) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            text => Self::parse(&text?).map(Some),
        }
    }

    pub fn parse(text: &[u8]) -> io::Result<Self> {
        let mut manifest = Self::default();
        for (number, line) in (1..).zip(text.split(|byte| *byte == b'\n')) {
            let invalid = |problem| io::Error::other(format!("line {number}, \"{}\", {problem}", printable(line)));
            manifest.add_line(line.trim_ascii()).map_err(invalid)?;
        }
        if manifest.parts().next().is_none() { Err(io::Error::other("it names no file")) } else { Ok(manifest) }
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        const MALFORMED: &str = "is not 'file NAME seq NUMBER type LETTER'";
        if line.is_empty() || line.starts_with(b"#") {
            return Ok(());
        }
        let words = split_words(line).ok_or(MALFORMED)?;
        // Later versions add pairs of their own.
        let value = |name: &[u8]| {
            words.as_chunks().0.iter().find(|[key, _]| key == name).map(|[_, value]| &value[..]).ok_or(MALFORMED)
        };
        let sequence = parse_integer(value(b"seq")?).and_then(|number| number.try_into().ok()).ok_or(MALFORMED)?;
        let name =
            Some(value(b"file")?).filter(|name| files::is_plain_name(name)).ok_or("names a file outside the folder")?;
        let part = Part { name: name.into(), sequence };
        match value(b"type")? {
            b"b" if self.base.is_some() => return Err("names a second base"),
            b"b" => self.base = Some(part),
            b"i" if self.increments.last().is_some_and(|last| last.sequence >= sequence) => {
                return Err("is out of order");
            }
            b"i" => self.increments.push(part),
            b"h" => self.history.push(part),
            _ => return Err(MALFORMED),
        }
        Ok(())
    }

    /// In the order they are loaded.
    pub fn parts(&self) -> impl Iterator<Item = &Part> {
        self.base.iter().chain(&self.increments)
    }

    pub(super) fn write(&self, layout: &Layout) -> io::Result<()> {
        let line = |part: &Part, kind| {
            [b"file ", &quote_word(&part.name)[..], format!(" seq {} type {kind}\n", part.sequence).as_bytes()].concat()
        };
        let lines =
            self.base.iter().map(|part| line(part, 'b')).chain(self.increments.iter().map(|part| line(part, 'i')));
        files::replace(&layout.manifest_path(), &lines.flatten().collect::<Vec<_>>())
    }
}
