//! Name lookups for a core that has an executor.

use crate::runtime::executor::PREEMPT_AFTER;
use glommio::io::PollableFd;
use std::cell::RefCell;
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

type Found<T> = Vec<(T, io::Result<Vec<SocketAddr>>)>;

/// Host name lookups, which block and so run on the executor's helper thread.
pub(super) struct Lookups<T> {
    ring: RawFd,
    unreported: usize,
    found: Rc<RefCell<Found<T>>>,
}

impl<T: 'static> Lookups<T> {
    pub fn new(ring: RawFd) -> Self {
        Self { ring, unreported: 0, found: Rc::default() }
    }

    pub fn start(&mut self, token: T, host: &str, port: u16) {
        self.unreported += 1;
        if let Ok(ip) = host.parse::<IpAddr>() {
            return self.found.borrow_mut().push((token, Ok(vec![SocketAddr::new(ip, port)])));
        }
        let (name, found) = ((host.to_owned(), port), Rc::clone(&self.found));
        let lookup = glommio::executor().spawn_blocking(move || name.to_socket_addrs().map(Vec::from_iter));
        glommio::spawn_local(async move {
            let addresses = lookup.await;
            found.borrow_mut().push((token, addresses));
        })
        .detach();
    }

    pub fn is_busy(&self) -> bool {
        self.unreported > 0
    }

    /// Lets the lookups run until the core's ring has news or `patience` ends.
    pub async fn wait(&mut self, patience: Duration) -> Found<T> {
        if patience.is_zero() || !self.found.borrow().is_empty() {
            glommio::yield_if_needed().await;
        } else {
            let has_news = async { PollableFd::new(self.ring)?.readable().await };
            // A timeout only means that there is no news yet.
            let _ = glommio::future::timeout(patience.min(PREEMPT_AFTER), has_news).await;
        }
        let found = self.found.take();
        self.unreported -= found.len();
        found
    }
}
