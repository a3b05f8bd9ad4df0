//! The replication scenarios, and running one on each server by turns.

mod catchup;
mod contents;
mod failover;
mod fanout;
mod meter;
mod sink;
mod storm;
mod subject;
mod sync;

use super::comparison::Contender;
use super::load::Load;
use super::options::Options;
use super::outcome::{Outcome, Report};
use crate::runtime::{executor, process};
use indicatif::HumanCount;
use std::io;
use subject::Subject;

const USUAL_REPLICAS: u16 = 2;
const SYNC_LOAD_RATE: f64 = 100_000.0;
const FAILOVER_RUNS: u16 = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scenario {
    Storm,
    Catchup,
    Sync,
    Fanout,
    SyncLoad,
    Failover,
    Scale,
}

impl Scenario {
    pub fn run(self, options: &Options) -> io::Result<Report> {
        if self == Self::SyncLoad && (options.writes.is_some() || options.duration.is_some()) {
            return Err(io::Error::other(
                "sync-load writes until its snapshot ends, and takes no --writes or --duration",
            ));
        }
        process::raise_limits();
        let options = &self.with_defaults(options.clone());
        let (subjects, (scenario, setup)) = (self.subjects(options)?, self.describe(options)?);
        let mut runs: Vec<Vec<_>> = subjects.iter().map(|_| Vec::new()).collect();
        for _ in 0..options.runs.unwrap_or(1) {
            for (subject, runs) in subjects.iter().zip(&mut runs) {
                runs.push(Outcome { server: subject.label.clone(), ..self.measure(subject)? });
            }
        }
        let median =
            options.runs.filter(|runs| *runs > 1).map(|runs| format!(", median of {runs}")).unwrap_or_default();
        Ok(Report {
            scenario,
            setup: format!("{scenario}: {setup}{median}"),
            outcomes: runs.into_iter().map(Outcome::median_of).collect(),
        })
    }

    fn with_defaults(self, mut options: Options) -> Options {
        match self {
            Self::Storm => options.replicas = options.replicas.or(Some(USUAL_REPLICAS)),
            Self::Scale => (options.replicas, options.no_cut) = (options.replicas.or(Some(1)), true),
            Self::SyncLoad => (options.rate, options.writes) = (options.rate.or(Some(SYNC_LOAD_RATE)), Some(1 << 60)),
            Self::Failover => {
                (options.runs, options.replicas) =
                    (options.runs.or(Some(FAILOVER_RUNS)), options.replicas.or(Some(USUAL_REPLICAS)))
            }
            Self::Catchup | Self::Sync | Self::Fanout => {}
        }
        options
    }

    fn subjects(self, options: &Options) -> io::Result<Vec<Subject<'_>>> {
        if options.has_running_servers() {
            return match self {
                Self::Failover | Self::Scale => {
                    Err(io::Error::other("this scenario starts its own servers; use --server"))
                }
                _ => Ok(vec![Subject::running(options)]),
            };
        }
        let mut contenders = options.server.clone();
        if self == Self::Scale {
            let usual = (0..=(2 * executor::usable_cores()).ilog2()).map(|power| 1 << power);
            let counts = if options.shard_counts.is_empty() { usual.collect() } else { options.shard_counts.clone() };
            contenders.splice(..0, counts.into_iter().map(|count| Contender::with_shards(count.into())));
        } else if contenders.is_empty() {
            contenders.push(Contender::Tributary { flags: Vec::new() });
        }
        contenders.extend(options.peer.clone().map(Contender::program));
        Ok(contenders.into_iter().map(|contender| Subject::started(contender, options)).collect())
    }

    fn describe(self, options: &Options) -> io::Result<(&'static str, String)> {
        let (load, cores) = (Load::new(options)?, executor::usable_cores());
        let data = format!("{} keys with values of {} bytes", HumanCount(options.keys), options.value_bytes);
        let replicas = options.replicas.unwrap_or(0);
        let servers = match options.shards.map_or(cores, usize::from) {
            _ if options.has_running_servers() => {
                format!("1 primary and {} replicas, already running", options.replica.len())
            }
            shards if self == Self::Storm && options.server.is_empty() => {
                format!("1 primary and {replicas} replicas, {shards} shards each, sharing {cores} cores with the load")
            }
            _ => format!("1 primary and {replicas} replicas, sharing {cores} cores with the load"),
        };
        Ok(match self {
            Self::Storm => ("storm", format!("{}\n       {servers}", load.describe())),
            Self::Scale => ("scale", format!("{}\n       {servers}", load.describe())),
            Self::Catchup => ("catchup", format!("{} SETs over {data}", HumanCount(catchup::write_count(options)))),
            Self::Sync => ("sync", data),
            Self::Fanout => ("fanout", data),
            Self::SyncLoad => (
                "sync-load",
                format!(
                    "{data}, read at {:.0} MB/s under {}/s {}",
                    options.link_speed / 1e6,
                    options.rate.unwrap_or(0.0),
                    options.mix
                ),
            ),
            Self::Failover => (
                "failover",
                format!("{} sentinels, down-after-milliseconds {}", failover::SENTINEL_COUNT, options.down_after),
            ),
        })
    }

    fn measure(self, subject: &Subject) -> io::Result<Outcome> {
        match self {
            Self::Storm | Self::Scale => subject.with_primary(storm::measure),
            Self::Catchup => catchup::measure(subject),
            Self::Sync => subject.may_change_roles().and_then(|()| subject.with_primary(sync::measure)),
            Self::Fanout => subject.with_primary(fanout::measure),
            Self::SyncLoad => subject.with_primary(sync::measure_under_load),
            Self::Failover => failover::measure(subject),
        }
    }
}
