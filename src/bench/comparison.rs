//! A table of figures for Tributary and for another server, which take turns.

use super::outcome::median;
use crate::resp::split_words;
use crate::runtime::executor;
use clap::value_parser;
use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// A server to measure too, such as redis-server or valkey-server
    #[arg(long, value_name = "PROGRAM")]
    peer: Option<PathBuf>,
    /// Runs of each measurement, of which the median counts
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    runs: u16,
    /// Tributary's shards [default: the usable cores]
    #[arg(long, value_parser = value_parser!(u16).range(1..=i64::from(crate::config::SHARDS_MAX)))]
    shards: Option<u16>,
}

#[derive(Clone)]
pub enum Contender {
    /// This program.
    Tributary { flags: Vec<OsString> },
    /// A program that takes Redis's flags, and its first arguments.
    Peer(Vec<OsString>),
}

impl Contender {
    pub fn with_shards(count: usize) -> Self {
        Self::Tributary { flags: vec!["--shards".into(), count.to_string().into()] }
    }

    pub fn program(path: PathBuf) -> Self {
        Self::Peer(vec![path.into()])
    }

    pub fn parse(command: &str) -> Result<Self, String> {
        let words = split_words(command.as_bytes()).ok_or("its quotes are unbalanced")?;
        let words: Vec<_> = words.into_iter().map(OsString::from_vec).collect();
        match words.split_first().ok_or("it is empty")? {
            (program, flags) if program == "tributary" => Ok(Self::Tributary { flags: flags.into() }),
            _ => Ok(Self::Peer(words)),
        }
    }

    /// With no program, it is this one.
    pub fn command(&self) -> (Option<&Path>, &[OsString]) {
        match self {
            Self::Tributary { flags } => (None, flags),
            Self::Peer(words) => (Some(Path::new(&words[0])), &words[1..]),
        }
    }

    /// Its command, without folders.
    pub fn label(&self) -> String {
        let (program, flags) = self.command();
        let words = [program.unwrap_or(Path::new("tributary"))].into_iter().chain(flags.iter().map(Path::new));
        words.map(|word| word.file_name().unwrap_or(word.as_os_str()).to_string_lossy()).collect::<Vec<_>>().join(" ")
    }
}

/// Writes each row as it is measured.
pub struct Comparison<'a, W> {
    options: &'a Options,
    shards: usize,
    out: W,
}

impl<'a, W: Write> Comparison<'a, W> {
    pub fn new(options: &'a Options, out: W) -> Self {
        Self { options, shards: options.shards.map_or_else(executor::usable_cores, usize::from), out }
    }

    pub fn title(&mut self, text: &str) -> io::Result<()> {
        writeln!(self.out, "{text}, {} shards, median of {}", self.shards, self.options.runs)
    }

    pub fn heading(&mut self, title: &str) -> io::Result<()> {
        let comparison = if self.options.peer.is_some() { "      peer     ratio" } else { "" };
        writeln!(self.out, "\n{title:<30} tributary{comparison}")
    }

    /// One measurement gives a figure for each name.
    pub fn rows<const N: usize>(
        &mut self,
        names: [String; N],
        measure: impl Fn(&Contender) -> io::Result<[f64; N]>,
    ) -> io::Result<()> {
        let (mut ours, mut theirs) = (Vec::new(), Vec::new());
        for _ in 0..self.options.runs {
            ours.push(measure(&Contender::with_shards(self.shards))?);
            if let Some(peer) = &self.options.peer {
                theirs.push(measure(&Contender::program(peer.clone()))?);
            }
        }
        names.iter().enumerate().try_for_each(|(index, name)| {
            let [ours, theirs] = [&ours, &theirs].map(|runs| median(runs.iter().map(|run| run[index]).collect()));
            let ours = ours.expect("there is a run");
            let comparison = theirs.map(|theirs| format!("{theirs:>10.0}{:>10.2}", ours / theirs));
            writeln!(self.out, "{name:<30}{ours:>10.0}{}", comparison.unwrap_or_default())
        })
    }
}
