//! Who listens to what, and the messages on their way to them. Owned by the control core.
//!
//! Messages and changes of subscription both take effect as their tickets are merged, so every
//! subscriber sees one order, and it is the replication stream's.

use super::Control;
use super::admin::Caller;
use super::trackers::Trackers;
use crate::acl::User;
use crate::commands::{AdminCommand, Census, Channels, Command, Error, News, Outcome, matches_glob};
use crate::config::Events;
use crate::engine::Audience;
use crate::keyspace::Blob;
use crate::resp::{Args, Reply, Rope, encode_command};
use crate::server::clients::{AdminRequest, ConnectionId, Message};
use crate::server::context::Context;
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::Ordering;

const KINDS: [Channels; 3] = [Channels::Plain, Channels::Patterns, Channels::Sharded];

#[derive(Default)]
pub struct Broker {
    /// Both are by kind, in the order of `Channels`.
    listeners: [HashMap<Blob, BTreeMap<u64, ConnectionId>>; 3],
    names_by_client: HashMap<u64, [BTreeSet<Blob>; 3]>,
    monitors: Vec<ConnectionId>,
    pub trackers: Trackers,
    outbox: Vec<(ConnectionId, Message)>,
}

impl Audience for Broker {
    fn publish(&mut self, channels: Channels, channel: &[u8], message: &[u8]) -> usize {
        let before = self.outbox.len();
        let mut send = |listeners: &BTreeMap<_, ConnectionId>, parts: &[&[u8]]| {
            let encoded = Bytes::from(encode_command(parts)).slice(1..);
            self.outbox.extend(listeners.values().map(|id| (*id, Message::Published(encoded.clone()))));
        };
        if let Some(listeners) = self.listeners[channels as usize].get(channel) {
            send(listeners, &[if channels == Channels::Sharded { b"smessage" } else { b"message" }, channel, message]);
        }
        for (pattern, listeners) in
            self.listeners[Channels::Patterns as usize].iter().filter(|_| channels == Channels::Plain)
        {
            if matches_glob(pattern, channel) {
                send(listeners, &[b"pmessage", pattern, channel, message]);
            }
        }
        self.outbox.len() - before
    }

    fn notify(&mut self, news: &News, client: Option<u64>) {
        match news {
            News::Keyspace { db, event, key, events } => {
                let event = event.as_bytes();
                let forms = [(Events::BY_KEY, "keyspace", &key[..], event), (Events::BY_EVENT, "keyevent", event, key)];
                for (_, kind, subject, message) in forms.into_iter().filter(|(wanted, ..)| events.contains(*wanted)) {
                    self.publish(Channels::Plain, &[format!("__{kind}@{db}__:").as_bytes(), subject].concat(), message);
                }
            }
            News::Message { channels, channel, message } => _ = self.publish(*channels, channel, message),
            News::Observed(line) => {
                self.outbox.extend(self.monitors.iter().map(|id| (*id, Message::Observed(line.clone()))))
            }
            News::Invalid { key, readers, has_changed } => {
                self.trackers.invalidate(key, readers, has_changed.then_some(client), &mut self.outbox);
            }
            News::Flushed => self.trackers.invalidate_all(&mut self.outbox),
        }
    }
}

impl Broker {
    /// Passes the messages so far to their subscribers' cores.
    pub fn flush(&mut self, context: &Context) {
        self.trackers.flush(&mut self.outbox);
        self.outbox.sort_by_key(|(id, _)| id.core);
        while let Some((ConnectionId { core, .. }, _)) = self.outbox.last() {
            let core = *core;
            let messages = self.outbox.split_off(self.outbox.partition_point(|(id, _)| id.core < core));
            context.shared.tell_clients(core, move |clients, context| clients.deliver(messages, context));
        }
    }

    /// For a dataset that has been replaced whole.
    pub fn announce_new_data(&mut self, context: &Context) {
        self.notify(&News::Flushed, None);
        self.flush(context);
    }

    /// Whether the user may listen to all that the connection does.
    pub fn is_allowed(&self, id: ConnectionId, user: &User) -> bool {
        KINDS.iter().all(|channels| {
            self.names_of(id, *channels).iter().all(|name| user.may_listen(name, *channels == Channels::Patterns))
        })
    }

    fn forget(&mut self, id: ConnectionId, context: &Context) {
        for channels in KINDS {
            self.names_of(id, channels)
                .iter()
                .for_each(|name| self.set(id, channels, name, false, &context.shared.engine.census));
        }
        self.monitors.retain(|monitor| *monitor != id);
        self.note_emptiness(context);
    }

    pub fn name_count(&self, channels: Channels) -> usize {
        self.listeners[channels as usize].len()
    }

    pub fn client_count(&self) -> usize {
        self.names_by_client.len()
    }

    fn names_of(&self, id: ConnectionId, channels: Channels) -> Vec<Blob> {
        self.names_by_client.get(&id.client).into_iter().flat_map(|names| &names[channels as usize]).cloned().collect()
    }

    fn counts_of(&self, id: ConnectionId) -> [usize; 3] {
        self.names_by_client.get(&id.client).map_or([0; 3], |names| names.each_ref().map(BTreeSet::len))
    }

    fn set(&mut self, id: ConnectionId, channels: Channels, name: &Blob, is_listening: bool, census: &Census) {
        let (all, names) = (&mut self.listeners[channels as usize], self.names_by_client.entry(id.client).or_default());
        let listeners = all.entry(name.clone()).or_default();
        if is_listening {
            listeners.insert(id.client, id);
            names[channels as usize].insert(name.clone());
        } else {
            listeners.remove(&id.client);
            names[channels as usize].remove(name);
        }
        census.set(channels, name, listeners.len());
        if listeners.is_empty() {
            all.remove(name);
        }
        if names.iter().all(BTreeSet::is_empty) {
            self.names_by_client.remove(&id.client);
        }
    }

    /// Each name gets its own reply. None at all means every one that the client has.
    fn change(
        &mut self,
        id: ConnectionId,
        channels: Channels,
        (command, args): (&Command, Args),
        reply: &mut Reply,
        census: &Census,
    ) {
        let names = if args.len() > 1 { args.rest(1).map(Blob::from).collect() } else { self.names_of(id, channels) };
        for name in names.iter().map(Some).chain(names.is_empty().then_some(None)) {
            name.inspect(|name| self.set(id, channels, name, !command.name.ends_with("unsubscribe"), census));
            let [plain, patterns, sharded] = self.counts_of(id);
            reply.push(3);
            reply.bulk(command.name);
            reply.bulk_or_null(name);
            reply.integer(if channels == Channels::Sharded { sharded } else { plain + patterns });
        }
    }

    /// The reply to a SUBSCRIBE comes after this, and so does every ticket that could follow from it.
    fn note_emptiness(&self, context: &Context) {
        context.shared.engine.has_subscribers.store(!self.names_by_client.is_empty(), Ordering::SeqCst);
        context.shared.engine.telemetry.set_has_monitors(!self.monitors.is_empty());
    }
}

impl Control {
    pub(super) fn pubsub(&mut self, request: AdminRequest, caller: Caller, context: &mut Context) -> Outcome {
        self.in_turn(context, move |control, context| {
            let (id, args, mut rope) = (caller.connection, request.args.args(), Rope::default());
            let (census, reply) = (&context.shared.engine.census, &mut Reply::new(&mut rope, caller.protocol));
            match request.command {
                AdminCommand::Subscribe(channels) | AdminCommand::Unsubscribe(channels) => {
                    control.broker.change(id, channels, (request.declared, args), reply, census);
                    control.broker.note_emptiness(context);
                }
                AdminCommand::ResetSubscriber => {
                    control.forget_listener(id, context);
                    reply.status("RESET");
                }
                query => {
                    let answer = |reply: &mut Reply| {
                        census.answer(query, args, reply).unwrap_or_else(|error| reply.error(error.text()))
                    };
                    return caller.reply(context, answer);
                }
            }
            let counts = control.broker.counts_of(id);
            context
                .shared
                .tell_clients(id.core, move |clients, context| clients.answer_subscriber(id, counts, rope, context));
        });
        Ok(())
    }

    pub(super) fn monitor(&mut self, request: &AdminRequest, caller: Caller, context: &mut Context) -> Outcome {
        if request.is_in_transaction {
            return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
        }
        self.in_turn(context, move |control, context| {
            let monitors = &mut control.broker.monitors;
            monitors.extend((!monitors.contains(&caller.connection)).then_some(caller.connection));
            control.broker.note_emptiness(context);
            caller.ok_after(context, |session| session.is_monitor = true);
        });
        Ok(())
    }

    /// For a connection that has closed, or has been reset.
    pub fn forget_listener(&mut self, id: ConnectionId, context: &mut Context) {
        self.broker.forget(id, context);
        self.set_tracking(id, None, context, |_| ());
    }
}
