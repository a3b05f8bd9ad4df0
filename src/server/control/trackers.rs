//! The connections that cache keys, and the invalidations on their way to them. The shards know who has read what.

use super::admin::Caller;
use super::{Control, ask_cores};
use crate::commands::{Error, Outcome, internal};
use crate::engine::Shard;
use crate::keyspace::Blob;
use crate::resp::Args;
use crate::server::clients::{ConnectionId, Message, Scope, Tracking};
use crate::server::context::Context;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

type Outbox = Vec<(ConnectionId, Message)>;

#[derive(Default)]
pub struct Trackers {
    by_client: BTreeMap<u64, (ConnectionId, Tracking)>,
    by_prefix: BTreeMap<Blob, Vec<u64>>,
    /// A client gets one message a batch for each of its prefixes.
    broadcasts: BTreeMap<(u64, Blob), BTreeSet<Blob>>,
}

impl Trackers {
    pub fn client_count(&self) -> usize {
        self.by_client.len()
    }

    pub fn prefix_count(&self) -> usize {
        self.by_prefix.len()
    }

    /// `change` is set if the key has changed, and not just been forgotten: with the client that changed it.
    pub fn invalidate(&mut self, key: &Blob, readers: &[u64], change: Option<Option<u64>>, outbox: &mut Outbox) {
        let wants = |client: &&u64, is_broadcast: bool| {
            self.by_client.get(client).is_some_and(|(_, tracking)| {
                (tracking.scope == Scope::Broadcast) == is_broadcast
                    && !(tracking.skips_own_writes && change == Some(Some(**client)))
            })
        };
        outbox.extend(
            readers
                .iter()
                .filter(|client| wants(client, false))
                .filter_map(|client| self.message_for(*client, vec![key.clone()])),
        );
        for (prefix, clients) in self.by_prefix.iter().filter(|(prefix, _)| change.is_some() && key.starts_with(prefix))
        {
            for client in clients.iter().filter(|client| wants(client, true)) {
                self.broadcasts.entry((*client, prefix.clone())).or_default().insert(key.clone());
            }
        }
    }

    pub fn invalidate_all(&self, outbox: &mut Outbox) {
        outbox.extend(self.by_client.keys().filter_map(|client| self.message_for(*client, Vec::new())));
    }

    pub fn flush(&mut self, outbox: &mut Outbox) {
        while let Some(((client, _), keys)) = self.broadcasts.pop_first() {
            outbox.extend(self.message_for(client, keys.into_iter().collect()));
        }
    }

    fn message_for(&self, client: u64, keys: Vec<Blob>) -> Option<(ConnectionId, Message)> {
        let (tracker, tracking) = self.by_client.get(&client)?;
        Some((tracking.redirect.unwrap_or(*tracker), Message::Invalidation { keys, tracker: *tracker }))
    }

    /// Returns whether the connection tracked anything before, or does now.
    fn set(&mut self, id: ConnectionId, tracking: Option<Tracking>) -> bool {
        let old = self.by_client.remove(&id.client);
        for prefix in old.iter().flat_map(|(_, old)| &old.prefixes) {
            let clients = self.by_prefix.get_mut(prefix).expect("it was added with its tracker");
            clients.retain(|client| *client != id.client);
            if clients.is_empty() {
                self.by_prefix.remove(prefix);
            }
        }
        let Some(tracking) = tracking else { return old.is_some() };
        tracking.prefixes.iter().for_each(|prefix| self.by_prefix.entry(prefix.clone()).or_default().push(id.client));
        self.by_client.insert(id.client, (id, tracking));
        true
    }
}

impl Control {
    /// Down to a new `tracking-table-max-keys`.
    pub(super) fn trim_tracked(&mut self, context: &mut Context) {
        self.fence(context, |_, _| {});
        let shards = context.shared.engine.router.shards();
        context.shard.submit_own(context.unix_millis, |batch| batch.add_for_shards(&internal::TRIM_TRACKED, shards));
    }

    pub(super) fn client_tracking(&mut self, args: Args, caller: Caller, context: &mut Context) -> Outcome {
        let old = self.broker.trackers.by_client.get(&caller.connection.client).map(|(_, old)| old);
        let (mut tracking, target) = Tracking::parse(args, old)?;
        let find = move |clients: &mut super::Clients, _: &mut Context| clients.find_id(target? as u64);
        ask_cores(context, find, move |control, context, found| {
            let redirect = found.into_iter().flatten().next();
            if target.is_some() && redirect.is_none() {
                return caller.fail(context, &Error::fixed("ERR The client ID you want redirect to does not exist"));
            }
            tracking.iter_mut().for_each(|tracking| tracking.redirect = redirect);
            control.set_tracking(caller.connection, tracking.clone(), context, move |context| {
                caller.ok_after(context, move |session| session.tracking = tracking.map(Box::new));
            });
        });
        Ok(())
    }

    /// Runs `then` once the shards know.
    pub(super) fn set_tracking(
        &mut self,
        id: ConnectionId,
        tracking: Option<Tracking>,
        context: &mut Context,
        then: impl FnOnce(&Context) + 'static,
    ) {
        let trackers = &mut self.broker.trackers;
        if !trackers.set(id, tracking) {
            return then(context);
        }
        let prefixes: Option<Arc<[Blob]>> =
            (trackers.client_count() > 0).then(|| trackers.by_prefix.keys().cloned().collect());
        let tell = move |shard: &mut Shard| shard.store().tracked.set_prefixes(prefixes.clone());
        self.barrier(context, tell, |_, context, _| then(context));
    }
}
