//! The sockets behind the machine's links, and its name lookups.

use super::daemon::Token;
use super::machine::{LinkId, Sentinel};
use super::wire::{News, Wire};
use crate::config::Tls;
use crate::resp::{Unparsed, Value, encode_command};
use crate::runtime::{Completion, Ring, Socket};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;
use tracing::warn;

struct Link {
    address: SocketAddr,
    wire: Wire,
}

#[derive(Default)]
pub struct Links {
    links: BTreeMap<LinkId, Link>,
    /// One at a time for each name, as they may take seconds.
    lookups: BTreeMap<u64, String>,
    last_lookup: u64,
}

impl Links {
    /// If no socket can be made, the machine gives up on it in time.
    pub fn connect(&mut self, id: LinkId, address: SocketAddr, tls: &Tls, ring: &mut Ring<Token>) {
        if let Ok(socket) = Socket::for_address(address) {
            let socket = socket.with_tls(tls.connect(""));
            ring.connect(Token::Link(id), &socket, address);
            self.links.insert(id, Link { address, wire: Wire::new(socket, Token::Link(id)) });
        }
    }

    pub fn send(&mut self, id: LinkId, words: &[Vec<u8>], ring: &mut Ring<Token>) {
        if let Some(link) = self.links.get_mut(&id) {
            link.wire.send(encode_command(words), ring);
        }
    }

    pub fn close(&mut self, id: LinkId) {
        self.links.remove(&id);
    }

    pub fn look_up(&mut self, host: String, ring: &mut Ring<Token>) {
        if !self.lookups.values().any(|other| *other == host) {
            self.last_lookup += 1;
            ring.resolve(Token::Lookup(self.last_lookup), &host, 0);
            self.lookups.insert(self.last_lookup, host);
        }
    }

    pub fn handle_lookup(&mut self, number: u64, completion: Completion, machine: &mut Sentinel) {
        if let (Some(host), Completion::Resolved(Ok(addresses))) = (self.lookups.remove(&number), completion) {
            // Few servers listen on IPv6 alone.
            let usual = addresses.iter().find(|address| address.is_ipv4()).or(addresses.first());
            usual.inspect(|address| machine.common.names.learn(&host, address.ip()));
        }
    }

    pub fn handle(&mut self, id: LinkId, completion: Completion, machine: &mut Sentinel, ring: &mut Ring<Token>) {
        if self.links.get_mut(&id).is_some_and(|link| link.handle(id, completion, machine, ring).is_none()) {
            self.close(id);
            machine.handle_lost(id);
        }
    }
}

impl Link {
    /// `None` if that ends it.
    fn handle(&mut self, id: LinkId, news: Completion, machine: &mut Sentinel, ring: &mut Ring<Token>) -> Option<()> {
        if let Completion::Received(_, Err(error)) = &news
            && error.kind() == std::io::ErrorKind::InvalidData
        {
            warn!("Cannot talk to {}: {error}", self.address);
        }
        let Completion::Connected(outcome) = news else {
            return match self.wire.handle(news, ring) {
                News::Input => self.read_replies(id, machine, ring),
                News::Sent => Some(()),
                News::End | News::Lost => None,
            };
        };
        let socket = &self.wire.socket;
        let (_, local) = outcome.and_then(|()| socket.tune(Duration::ZERO)).and_then(|()| socket.addresses()).ok()?;
        self.wire.receive(ring);
        machine.handle_connected(id, local.host());
        Some(())
    }

    fn read_replies(&mut self, id: LinkId, machine: &mut Sentinel, ring: &mut Ring<Token>) -> Option<()> {
        loop {
            let mut rest = &self.wire.input[..];
            match Value::parse(&mut rest) {
                Ok(reply) => {
                    let len = self.wire.input.len() - rest.len();
                    self.wire.input.consume(len);
                    machine.handle_reply(id, reply);
                }
                Err(Unparsed::Incomplete) => {
                    self.wire.receive(ring);
                    return Some(());
                }
                Err(Unparsed::Malformed) => {
                    warn!("{} sent something other than a Redis reply", self.address);
                    return None;
                }
            }
        }
    }
}
