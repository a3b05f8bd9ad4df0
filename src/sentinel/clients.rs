//! Connections to the sentinel: from applications, operators and other sentinels.

use super::daemon::{Daemon, Token};
use super::machine::Millis;
use super::session::Session;
use super::wire::{News, Wire};
use crate::commands::matches_glob;
use crate::resp::{Args, Limits, Parsed, Reply, RequestParser, Rope};
use crate::runtime::Completion;

const BULK_BYTES_MAX: usize = 1 << 20;
/// With this much unsent, no more of its requests are read.
const REPLY_BYTES_MAX: usize = 1 << 20;
/// With this much, a subscriber is closed.
const MESSAGE_BYTES_MAX: usize = 32 << 20;

pub struct Client {
    wire: Wire,
    parser: RequestParser,
    pub session: Session,
    heard_at: Millis,
}

impl Daemon {
    pub fn accept(&mut self, index: usize) {
        for arrival in self.listeners.accept(index, &self.config, &mut self.ring, Token::Listener(index)) {
            let peer = arrival.peer;
            let Some(socket) = arrival.let_in(self.clients.len(), &self.config, &self.users) else { continue };
            self.last_client_id += 1;
            let (id, heard_at) = (self.last_client_id, self.machine.common.now);
            let (mut wire, session) = (Wire::new(socket, Token::Client(id)), Session::new(id, peer, &self.users));
            wire.receive(&mut self.ring);
            self.clients.insert(id, Client { wire, parser: RequestParser::default(), session, heard_at });
        }
    }

    pub fn tend_clients(&mut self) {
        self.listeners.resume(&mut self.ring, Token::Listener);
        if let timeout @ 1.. = self.config.timeout.as_millis() as Millis {
            let now = self.machine.common.now;
            self.clients.retain(|_, client| client.session.is_subscriber() || now - client.heard_at <= timeout);
        }
    }

    pub fn serve(&mut self, id: u64, completion: Completion) {
        let Some(mut client) = self.clients.remove(&id) else { return };
        match client.wire.handle(completion, &mut self.ring) {
            News::Input => client.heard_at = self.machine.common.now,
            News::Sent => {}
            News::End => client.session.is_closing = true,
            News::Lost => return,
        }
        self.answer_requests(&mut client);
        if !client.session.is_closing || client.wire.unsent_bytes > 0 {
            self.clients.insert(id, client);
        }
    }

    fn answer_requests(&mut self, Client { wire, parser, session, .. }: &mut Client) {
        let (mut out, mut spans, mut at, mut wants_more) = (Rope::default(), Vec::new(), 0, wire.input.is_empty());
        while !wants_more && !session.is_closing && wire.unsent_bytes + out.len() < REPLY_BYTES_MAX {
            let limits = Limits { bulk_bytes_max: BULK_BYTES_MAX, is_anonymous: session.login.is_owed };
            let reply = &mut Reply::new(&mut out, session.protocol);
            match parser.parse(&wire.input, at, limits, &mut spans) {
                Ok(Parsed::Incomplete) => wants_more = true,
                Ok(Parsed::Nothing { end }) => at = end,
                Ok(Parsed::Request { end }) => {
                    at = end;
                    self.execute(Args { input: &wire.input, spans: &spans }, session, reply);
                }
                Ok(Parsed::Rewritten { end, canonical }) => {
                    at = end;
                    self.execute(Args { input: &canonical, spans: &spans }, session, reply);
                }
                Err(error) => {
                    reply.error(format!("ERR Protocol error: {error}").as_bytes());
                    session.is_closing = true;
                }
            }
        }
        wire.input.consume(at);
        wire.send(out.into_vec(), &mut self.ring);
        if wants_more && !session.is_closing {
            wire.receive(&mut self.ring);
        }
    }

    pub fn broadcast(&mut self, channel: &str, text: &str) {
        self.clients.retain(|_, Client { wire, session, .. }| {
            let mut out = Rope::default();
            let mut reply = Reply::new(&mut out, session.protocol);
            let mut push = |words: &[&[u8]]| {
                reply.push(words.len());
                words.iter().for_each(|word| reply.bulk(word));
            };
            let (channel, text) = (channel.as_bytes(), text.as_bytes());
            if session.channels.contains(channel) {
                push(&[b"message", channel, text]);
            }
            for pattern in session.patterns.iter().filter(|pattern| matches_glob(pattern, channel)) {
                push(&[b"pmessage", pattern, channel, text]);
            }
            wire.send(out.into_vec(), &mut self.ring);
            wire.unsent_bytes < MESSAGE_BYTES_MAX
        });
    }
}
