//! What a connection is sent unasked: messages, monitors' lines and invalidations. Who gets which is the
//! control core's business.

use super::connection::Connection;
use super::{Clients, ConnectionId, find};
use crate::keyspace::Blob;
use crate::resp::{Protocol, Reply, Rope, Sink};
use crate::server::context::Context;
use bytes::Bytes;
use std::collections::VecDeque;

pub enum Message {
    /// It lacks its first byte, which depends on the protocol.
    Published(Bytes),
    Observed(Bytes),
    /// No keys means all. `tracker` is the connection that asked, which may have named this one instead.
    Invalidation {
        keys: Vec<Blob>,
        tracker: ConnectionId,
    },
    /// The connection that this one named, by its id, is gone.
    RedirectBroken(u64),
}

/// A request's reply comes before the messages that it causes, and a value before its invalidation. So a
/// message waits for the replies that were owed when it came.
#[derive(Default)]
pub struct HeldMessages {
    /// Each with the count of `replies` at which it is due.
    queue: VecDeque<(usize, Rope)>,
    replies: usize,
    /// Of all but the last in `queue`.
    sealed_bytes: usize,
}

impl HeldMessages {
    pub fn len(&self) -> usize {
        self.sealed_bytes + self.queue.back().map_or(0, |(_, messages)| messages.len())
    }

    fn buffer(&mut self, owed: usize) -> &mut Rope {
        let due = self.replies + owed;
        if self.queue.back().is_none_or(|(last, _)| *last < due) {
            self.sealed_bytes = self.len();
            self.queue.push_back((due, Rope::default()));
        }
        &mut self.queue.back_mut().expect("just added").1
    }

    fn pop_due(&mut self) -> Option<Rope> {
        let (_, messages) = self.queue.pop_front_if(|(due, _)| *due <= self.replies)?;
        self.sealed_bytes = self.sealed_bytes.saturating_sub(messages.len());
        Some(messages)
    }
}

impl Clients {
    pub fn deliver(&mut self, messages: Vec<(ConnectionId, Message)>, context: &Context) {
        for (id, message) in messages {
            match (find(&mut self.connections, id), message) {
                (Some(connection), message) => connection.take_message(message),
                (None, Message::Invalidation { tracker, .. }) if tracker != id => {
                    let news = vec![(tracker, Message::RedirectBroken(id.client))];
                    context.shared.tell_clients(tracker.core, move |clients, context| clients.deliver(news, context));
                }
                (None, _) => {}
            }
            if self.touched.last() != Some(&id) {
                self.touched.push(id);
            }
        }
    }
}

impl Connection {
    /// Counts that many replies as sent, and sends the messages that waited for them.
    #[inline]
    pub(super) fn release_messages(&mut self, replies: usize) {
        self.held_messages.replies += replies;
        while let Some(messages) = self.aftermath.is_none().then(|| self.held_messages.pop_due()).flatten() {
            self.outbound.push_all(messages);
        }
    }

    fn take_message(&mut self, message: Message) {
        let (protocol, is_subscriber) = (self.session.protocol, self.session.is_subscriber());
        let is_resp3 = protocol == Protocol::Resp3;
        match message {
            // It would corrupt a replica's stream.
            _ if self.outlet.is_some() => {}
            Message::Published(rest) if is_subscriber => {
                let out = self.message_buffer();
                out.put(if is_resp3 { b">" } else { b"*" });
                out.put_part_of(&rest, &rest);
            }
            Message::Observed(line) if self.session.is_monitor => self.message_buffer().put_part_of(&line, &line),
            // In RESP2 only a subscriber can tell it from a reply.
            Message::Invalidation { keys, tracker } if is_resp3 || (is_subscriber && tracker != self.id) => {
                let mut reply = Reply::new(self.message_buffer(), protocol);
                let opening: &[&str] = if is_resp3 { &["invalidate"] } else { &["message", "__redis__:invalidate"] };
                reply.push(opening.len() + 1);
                opening.iter().for_each(|word| reply.bulk(word));
                if keys.is_empty() { reply.null() } else { reply.bulks(&keys) }
            }
            Message::RedirectBroken(client) => {
                self.session.tracking.iter_mut().for_each(|tracking| tracking.is_broken = true);
                if is_resp3 {
                    let mut reply = Reply::new(self.message_buffer(), protocol);
                    reply.push(2);
                    reply.named("tracking-redir-broken").integer(client);
                }
            }
            _ => {}
        }
    }

    fn message_buffer(&mut self) -> &mut Rope {
        match self.unanswered > 0 || self.aftermath.is_some() {
            true => self.held_messages.buffer(self.unanswered),
            false => self.outbound.buffer(4),
        }
    }
}
