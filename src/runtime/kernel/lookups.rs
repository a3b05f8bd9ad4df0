//! Host name lookups. They block, so each has a thread, and a slow one holds up no other.

use crate::runtime::doorbell::Knocker;
use crate::runtime::{Completion, thread};
use crossbeam::channel::{Receiver, bounded};
use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};

type Found = io::Result<Vec<SocketAddr>>;

pub(super) struct Lookups<T> {
    running: Vec<(T, Receiver<Found>)>,
    knocker: Knocker,
}

impl<T: Copy> Lookups<T> {
    pub fn new(knocker: Knocker) -> Self {
        Self { running: Vec::new(), knocker }
    }

    pub fn start(&mut self, token: T, host: &str, port: u16) {
        let ((sender, receiver), knocker) = (bounded(1), self.knocker.clone());
        let report = move |found: Found| {
            let _ = sender.send(found);
            knocker.knock();
        };
        self.running.push((token, receiver));
        if let Ok(ip) = host.parse::<IpAddr>() {
            return report(Ok(vec![(ip, port).into()]));
        }
        let (name, report_failure) = ((host.to_owned(), port), report.clone());
        thread::spawn("lookup", move || report(name.to_socket_addrs().map(Vec::from_iter)))
            .unwrap_or_else(|error| report_failure(Err(error)));
    }

    #[inline]
    pub fn collect(&mut self, completions: &mut Vec<(T, Completion)>) {
        self.running.retain(|(token, lookup)| {
            lookup.try_recv().map(|found| completions.push((*token, Completion::Resolved(found)))).is_err()
        });
    }
}
