//! A table of figures for Tributary and for another server, which take turns.

use crate::runtime::executor;
use clap::value_parser;
use std::io::{self, Write};
use std::path::PathBuf;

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

pub enum Contender {
    Tributary {
        shards: usize,
    },
    /// A program that takes Redis's flags.
    Peer(PathBuf),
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
            ours.push(measure(&Contender::Tributary { shards: self.shards })?);
            if let Some(peer) = &self.options.peer {
                theirs.push(measure(&Contender::Peer(peer.clone()))?);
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

fn median(mut figures: Vec<f64>) -> Option<f64> {
    figures.sort_by(f64::total_cmp);
    figures.get(figures.len() / 2).copied()
}
