//! Simulated threads.

use super::simulated;
use crossbeam::channel::{Receiver, TryRecvError};
use std::io;
use std::time::Duration;

/// How soon a thread notices that its senders are gone.
const POLL_PERIOD: Duration = Duration::from_secs(1);

pub fn spawn(_name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<()> {
    simulated::spawn_on(simulated::current_host(), body);
    Ok(())
}

pub fn give_way() {}

pub fn incoming<T: 'static>(receiver: &Receiver<T>) -> impl Iterator<Item = T> {
    std::iter::from_fn(move || {
        loop {
            match receiver.try_recv() {
                Err(TryRecvError::Empty) => {
                    let watched = receiver.clone();
                    simulated::park(simulated::after(POLL_PERIOD), Some(Box::new(move || !watched.is_empty())));
                }
                received => return received.ok(),
            }
        }
    })
}
