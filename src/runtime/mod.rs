//! Everything that touches the operating system: executors, sockets, files, processes, the clock.
//!
//! The library's own tests get the modules in `simulated/` in place of the real ones.
#![cfg_attr(test, allow(dead_code, reason = "the simulated modules need less of the others"))]

pub mod blocking;
#[cfg_attr(test, path = "simulated/clock.rs")]
pub mod clock;
#[cfg_attr(test, path = "simulated/disk.rs")]
mod disk;
#[cfg_attr(test, path = "simulated/doorbell.rs")]
mod doorbell;
pub mod executor;
pub mod fiber;
pub mod files;
#[cfg_attr(test, path = "simulated/kernel.rs")]
mod kernel;
mod locked_memory;
#[cfg_attr(test, path = "simulated/mapping.rs")]
mod mapping;
pub mod memory;
#[cfg_attr(test, path = "simulated/net.rs")]
mod net;
mod pieces;
pub mod process;
#[cfg_attr(test, path = "simulated/random.rs")]
mod random;
mod ring;
pub mod scratch;
pub mod service;
#[cfg(test)]
pub mod simulated;
mod socket;
#[cfg_attr(test, path = "simulated/thread.rs")]
pub mod thread;
pub mod tls;
pub mod worker;

pub use doorbell::Doorbell;
pub use kernel::{check_io_uring, is_on_io_uring, use_io_uring};
pub use locked_memory::can_afford_executors;
pub use mapping::Mapping;
pub use net::Listener;
pub use pieces::drop_sent;
pub use random::{SecretHasher, random_bytes};
pub use ring::{Completion, Ring};
pub use socket::{NetAddress, Socket};
