mod backend;
mod client;
mod contents;
mod failure;
mod load;
mod peers;
mod proxy;
mod scripted;
mod sentinels;
mod server;
pub mod templates;

pub use backend::{choose_backend, is_io_uring_refused, refuse_io_uring};
pub use client::{Client, Value, encode, fix_receive_buffer, words};
pub use load::{Background, fill, mixed_writes, random_bytes};
pub use peers::Peer;
pub use proxy::Proxy;
pub use scripted::{ScriptedPrimary, ScriptedReplica, rdb};
pub use sentinels::{Kind, WatchedSet};
pub use server::{Server, TRIBUTARY, free_port};

use std::time::{Duration, Instant, SystemTime};

/// Far longer than anything takes, so that only a hang reaches it.
pub const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        assert!(Instant::now() < deadline, "waited {PATIENCE:?} for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

pub fn unix_millis() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64
}
