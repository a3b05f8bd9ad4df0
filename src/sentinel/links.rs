//! The sockets behind the machine's links.

use super::daemon::Token;
use super::machine::{LinkId, Sentinel};
use super::wire::{News, Wire};
use crate::config::Endpoint;
use crate::resp::{Unparsed, Value, encode_command};
use crate::runtime::{Completion, Ring, Socket};
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;
use tracing::warn;

struct Link {
    address: Endpoint,
    /// What its name means, last first.
    untried: Vec<SocketAddr>,
    wire: Option<Wire>,
}

#[derive(Default)]
pub struct Links {
    links: BTreeMap<LinkId, Link>,
    /// Names that are being looked up for their own sake.
    lookups: BTreeMap<u64, String>,
    last_lookup: u64,
}

/// The one that a name stands for among sentinels. Few servers listen on IPv6 alone.
fn usual_address(addresses: &[SocketAddr]) -> Option<&SocketAddr> {
    addresses.iter().find(|address| address.is_ipv4()).or(addresses.first())
}

impl Links {
    pub fn connect(&mut self, id: LinkId, address: Endpoint, ring: &mut Ring<Token>) {
        ring.resolve(Token::Link(id), &address.host, address.port);
        self.links.insert(id, Link { address, untried: Vec::new(), wire: None });
    }

    pub fn send(&mut self, id: LinkId, words: &[Vec<u8>], ring: &mut Ring<Token>) {
        if let Some(Link { wire: Some(wire), .. }) = self.links.get_mut(&id) {
            wire.send(encode_command(words), ring);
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
            usual_address(&addresses).inspect(|address| machine.common.names.learn(&host, address.ip()));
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
        match news {
            Completion::Resolved(addresses) => {
                self.untried = addresses.ok()?;
                let usual = *usual_address(&self.untried)?;
                machine.common.names.learn(&self.address.host, usual.ip());
                self.untried.sort_by_key(|address| *address == usual);
                self.try_next(id, ring)
            }
            Completion::Connected(Err(_)) => self.try_next(id, ring),
            Completion::Connected(Ok(())) => {
                let wire = self.wire.as_mut()?;
                let (_, local) = wire.socket.tune(Duration::ZERO).and_then(|()| wire.socket.addresses()).ok()?;
                wire.receive(ring);
                machine.handle_connected(id, local.host());
                Some(())
            }
            other => match self.wire.as_mut()?.handle(other, ring) {
                News::Input => self.read_replies(id, machine, ring),
                News::Sent => Some(()),
                News::End | News::Lost => None,
            },
        }
    }

    fn try_next(&mut self, id: LinkId, ring: &mut Ring<Token>) -> Option<()> {
        let mut untried = std::iter::from_fn(|| self.untried.pop());
        let (socket, address) = untried.find_map(|address| Some((Socket::for_address(address).ok()?, address)))?;
        ring.connect(Token::Link(id), &socket, address);
        self.wire = Some(Wire::new(socket, Token::Link(id)));
        Some(())
    }

    fn read_replies(&mut self, id: LinkId, machine: &mut Sentinel, ring: &mut Ring<Token>) -> Option<()> {
        let wire = self.wire.as_mut()?;
        loop {
            let mut rest = &wire.input[..];
            match Value::parse(&mut rest) {
                Ok(reply) => {
                    let len = wire.input.len() - rest.len();
                    wire.input.consume(len);
                    machine.handle_reply(id, reply);
                }
                Err(Unparsed::Incomplete) => {
                    wire.receive(ring);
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
