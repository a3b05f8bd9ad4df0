//! Tributary: a sharded, Redis-compatible server built for replication.
//!
//! The product is the `tributary` binary. `docs/architecture.md` explains the modules, which import
//! only from those listed after them: `bench`, `sentinel`, `server`, `persistence`, `replication`, `engine`,
//! `telemetry`, `acl`, `commands`, `lua`, `rdb`, `keyspace`, `config`, `resp`, `runtime`.

mod acl;
mod bench;
mod cli;
mod commands;
mod config;
mod engine;
#[cfg(any(test, feature = "stages"))]
#[doc(hidden)]
pub mod fuzz;
mod keyspace;
mod lua;
mod persistence;
mod rdb;
mod replication;
mod resp;
mod runtime;
mod sentinel;
mod server;
#[cfg(any(test, feature = "stages"))]
#[doc(hidden)]
pub mod stages;
mod telemetry;

pub use cli::run;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The Redis release whose replies this server gives. Clients choose features by it.
const REDIS_VERSION: &str = "7.2.4";
