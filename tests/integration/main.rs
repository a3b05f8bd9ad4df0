//! Real processes on loopback: Tributary, stock Redis and Valkey, and scripted ends of a link.

mod support;

mod administration;
mod advisor;
mod aof;
mod bench;
mod blocking;
mod configuration;
mod differential;
mod disk_sync;
mod disk_tier;
mod docs;
mod effects;
mod eviction;
mod failover;
mod formats;
mod lag;
mod large_collections;
mod mirroring;
mod oracle;
mod ordering;
mod primary;
mod protocol;
mod pubsub;
mod rdb_files;
mod replica;
mod restarts;
mod sentinel;
mod sentinel_commands;
mod snapshots;
mod startup;
mod stock_peers;
mod tls;
mod topology;
mod transactions;
mod waiting;
