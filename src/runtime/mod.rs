//! Everything that touches the operating system: executors, sockets, files, processes, the clock.

pub mod blocking;
pub mod clock;
mod doorbell;
pub mod executor;
pub mod fiber;
pub mod files;
mod locked_memory;
mod mapping;
pub mod memory;
mod net;
pub mod process;
mod ring;
pub mod scratch;
pub mod service;
pub mod tls;
pub mod worker;

pub use doorbell::Doorbell;
pub use locked_memory::can_afford_executors;
pub use mapping::Mapping;
pub use net::{Listener, NetAddress, Socket};
pub use ring::{Completion, Ring, drop_sent};

/// Unpredictable bytes, for hash seeds and ids.
pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel provides random bytes");
    bytes
}
