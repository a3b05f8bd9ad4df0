//! How many replicas there are, and how many listen to each channel. The control core keeps it, and a script on
//! any core can read it.

use super::{AdminCommand, Channels, Error, Outcome, matches_glob};
use crate::keyspace::Blob;
use crate::resp::{Args, Reply};
use std::collections::HashMap;
use std::sync::RwLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

#[derive(Default)]
pub struct Census {
    /// By kind, in the order of `Channels`.
    listeners: RwLock<[HashMap<Blob, usize>; 3]>,
    replicas: AtomicUsize,
}

impl Census {
    pub fn set_replica_count(&self, count: usize) {
        self.replicas.store(count, Relaxed);
    }

    pub fn replica_count(&self) -> usize {
        self.replicas.load(Relaxed)
    }

    pub fn set(&self, channels: Channels, name: &Blob, count: usize) {
        let counts = &mut self.listeners.write().expect("no panic")[channels as usize];
        if count == 0 {
            counts.remove(name)
        } else {
            counts.insert(name.clone(), count)
        };
    }

    /// How many a message would reach.
    pub fn reach(&self, channels: Channels, channel: &[u8]) -> usize {
        let all = self.listeners.read().expect("no panic");
        let patterns = all[Channels::Patterns as usize].iter().filter(|_| channels == Channels::Plain);
        let matching = patterns.filter(|(pattern, _)| matches_glob(pattern, channel)).map(|(_, count)| count);
        matching.chain(all[channels as usize].get(channel)).sum()
    }

    /// For PUBSUB's subcommands.
    pub fn answer(&self, command: AdminCommand, args: Args, reply: &mut Reply) -> Outcome {
        let all = self.listeners.read().expect("no panic");
        match command {
            AdminCommand::PubsubChannels(_) if args.len() > 3 => return Err(Error::subcommand_syntax(args)),
            AdminCommand::PubsubChannels(channels) => {
                let is_wanted = |name: &&Blob| args.get(2).is_none_or(|pattern| matches_glob(pattern, name));
                reply.bulks(all[channels as usize].keys().filter(is_wanted).collect::<Vec<_>>());
            }
            AdminCommand::PubsubNumsub(channels) => {
                reply.array(2 * (args.len() - 2));
                for name in args.rest(2) {
                    reply.bulk(name);
                    reply.integer(all[channels as usize].get(name).copied().unwrap_or(0));
                }
            }
            _ => reply.integer(all[Channels::Patterns as usize].len()),
        }
        Ok(())
    }
}
