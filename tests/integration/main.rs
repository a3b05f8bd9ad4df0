//! Real processes on loopback: Tributary, stock Redis and Valkey, and scripted ends of a link.

mod support;

mod administration;
mod bench;
mod docs;
mod effects;
mod oracle;
mod ordering;
mod primary;
mod protocol;
mod replica;
mod snapshots;
mod startup;
mod stock_peers;
mod topology;
