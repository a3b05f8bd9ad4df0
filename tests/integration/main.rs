//! Real processes on loopback: Tributary, stock Redis and Valkey, and scripted ends of a link.

mod support;

mod administration;
mod bench;
mod blocking;
mod differential;
mod docs;
mod effects;
mod eviction;
mod formats;
mod large_collections;
mod mirroring;
mod oracle;
mod ordering;
mod primary;
mod protocol;
mod pubsub;
mod replica;
mod snapshots;
mod startup;
mod stock_peers;
mod topology;
mod transactions;
