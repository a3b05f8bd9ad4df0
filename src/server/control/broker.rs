//! Who listens to what, and the messages on their way to them. Owned by the control core.
//!
//! Messages and changes of subscription both take effect as their tickets are merged, so every
//! subscriber sees one order, and it is the replication stream's.

use super::Control;
use super::admin::Caller;
use crate::commands::{AdminCommand, Channels, Error, Notice, Outcome, matches_glob};
use crate::config::Events;
use crate::engine::Audience;
use crate::keyspace::Blob;
use crate::resp::{Args, OwnedArgs, Reply, Rope, encode_command};
use crate::server::clients::ConnectionId;
use crate::server::context::Context;
use bytes::Bytes;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::atomic::Ordering;

/// Both are by kind, in the order of `Channels`.
#[derive(Default)]
pub struct Broker {
    listeners: [HashMap<Blob, BTreeMap<u64, ConnectionId>>; 3],
    names_by_client: HashMap<u64, [BTreeSet<Blob>; 3]>,
    outbox: Vec<(ConnectionId, Bytes)>,
}

impl Audience for Broker {
    fn publish(&mut self, channels: Channels, channel: &[u8], message: &[u8]) -> usize {
        let before = self.outbox.len();
        let mut send = |listeners: &BTreeMap<_, ConnectionId>, parts: &[&[u8]]| {
            let encoded = Bytes::from(encode_command(parts)).slice(1..);
            self.outbox.extend(listeners.values().map(|id| (*id, encoded.clone())));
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

    fn notify(&mut self, Notice { db, event, key, events, .. }: &Notice) {
        let event = event.as_bytes();
        for (wanted, kind, subject, message) in
            [(Events::BY_KEY, "keyspace", &key[..], event), (Events::BY_EVENT, "keyevent", event, key)]
        {
            if events.contains(wanted) {
                self.publish(Channels::Plain, &[format!("__{kind}@{db}__:").as_bytes(), subject].concat(), message);
            }
        }
    }
}

impl Broker {
    /// Passes the messages so far to their subscribers' cores.
    pub fn flush(&mut self, context: &Context) {
        self.outbox.sort_by_key(|(id, _)| id.core);
        while let Some((ConnectionId { core, .. }, _)) = self.outbox.last() {
            let core = *core;
            let messages = self.outbox.split_off(self.outbox.partition_point(|(id, _)| id.core < core));
            context.shared.tell_clients(core, move |clients, _| clients.deliver(messages));
        }
    }

    pub fn forget(&mut self, id: ConnectionId, context: &Context) {
        for channels in [Channels::Plain, Channels::Patterns, Channels::Sharded] {
            self.names_of(id, channels).iter().for_each(|name| self.set(id, channels, name, false));
        }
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

    fn set(&mut self, id: ConnectionId, channels: Channels, name: &Blob, is_listening: bool) {
        let (all, names) = (&mut self.listeners[channels as usize], self.names_by_client.entry(id.client).or_default());
        let listeners = all.entry(name.clone()).or_default();
        if is_listening {
            listeners.insert(id.client, id);
            names[channels as usize].insert(name.clone());
            return;
        }
        listeners.remove(&id.client);
        names[channels as usize].remove(name);
        if listeners.is_empty() {
            all.remove(name);
        }
        if names.iter().all(BTreeSet::is_empty) {
            self.names_by_client.remove(&id.client);
        }
    }

    /// Each name gets its own reply. None at all means every one that the client has.
    fn change(&mut self, id: ConnectionId, channels: Channels, is_listening: bool, args: Args, reply: &mut Reply) {
        let names = if args.len() > 1 { args.rest(1).map(Blob::from).collect() } else { self.names_of(id, channels) };
        for name in names.iter().map(Some).chain(names.is_empty().then_some(None)) {
            name.inspect(|name| self.set(id, channels, name, is_listening));
            let [plain, patterns, sharded] = self.counts_of(id);
            reply.push(3);
            reply.bulk(args[0].to_ascii_lowercase());
            reply.bulk_or_null(name);
            reply.integer(if channels == Channels::Sharded { sharded } else { plain + patterns });
        }
    }

    fn answer(&mut self, command: AdminCommand, args: Args, id: ConnectionId, reply: &mut Reply, context: &Context) {
        match command {
            AdminCommand::Subscribe(channels) => self.change(id, channels, true, args, reply),
            AdminCommand::Unsubscribe(channels) => self.change(id, channels, false, args, reply),
            AdminCommand::ResetSubscriber => {
                self.forget(id, context);
                reply.status("RESET");
            }
            AdminCommand::PubsubChannels(_) if args.len() > 3 => reply.error(Error::subcommand_syntax(args).text()),
            AdminCommand::PubsubChannels(channels) => {
                let is_wanted = |name: &&Blob| args.get(2).is_none_or(|pattern| matches_glob(pattern, name));
                reply.bulks(self.listeners[channels as usize].keys().filter(is_wanted).collect::<Vec<_>>());
            }
            AdminCommand::PubsubNumsub(channels) => {
                reply.array(2 * (args.len() - 2));
                for name in args.rest(2) {
                    reply.bulk(name);
                    reply.integer(self.listeners[channels as usize].get(name).map_or(0, BTreeMap::len));
                }
            }
            _ => reply.integer(self.name_count(Channels::Patterns)),
        }
        self.note_emptiness(context);
    }

    /// The reply to a SUBSCRIBE comes after this, and so does every ticket that could follow from it.
    fn note_emptiness(&self, context: &Context) {
        context.shared.engine.has_subscribers.store(!self.names_by_client.is_empty(), Ordering::SeqCst);
    }
}

impl Control {
    pub(super) fn pubsub(
        &mut self,
        command: AdminCommand,
        args: OwnedArgs,
        caller: Caller,
        context: &mut Context,
    ) -> Outcome {
        self.in_turn(context, move |control, context| {
            let (id, mut reply) = (caller.connection, Rope::default());
            control.broker.answer(command, args.args(), id, &mut Reply::new(&mut reply, caller.protocol), context);
            let counts = control.broker.counts_of(id);
            context
                .shared
                .tell_clients(id.core, move |clients, context| clients.answer_subscriber(id, counts, reply, context));
        });
        Ok(())
    }
}
