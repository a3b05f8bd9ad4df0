//! Who sent a run of a batch's requests, as far as the shards need to know.

use super::Batch;
use crate::acl::User;
use crate::commands::scripts::Console;
use crate::commands::{News, Notice};
use crate::resp::{Args, Limits, OwnedArgs, Parsed, RequestParser};
use crate::runtime::NetAddress;
use bytes::Bytes;
use std::sync::Arc;

pub struct Sender {
    pub client: u64,
    pub peer: NetAddress,
    pub name: String,
    /// `None` for the primary, which may do anything.
    pub user: Option<Arc<User>>,
    /// It is to be told when a key that it reads changes.
    pub tracks_reads: bool,
    /// Its commands do not count as uses of their keys.
    pub is_discreet: bool,
    /// Set for a script that is to be debugged.
    pub console: Option<Arc<Console>>,
}

impl Sender {
    pub fn primary(client: u64, peer: NetAddress) -> Self {
        Self { client, peer, name: String::new(), user: None, tracks_reads: false, is_discreet: false, console: None }
    }
}

impl Batch {
    /// For the requests that are added from now on.
    #[inline]
    pub fn set_sender(&mut self, sender: &Arc<Sender>) {
        if !self.senders.last().is_some_and(|(_, last)| Arc::ptr_eq(last, sender)) {
            self.has_special_senders |= sender.tracks_reads || sender.is_discreet;
            self.senders.push((self.steps.len() as u32, Arc::clone(sender)));
        }
    }

    /// For a batch that is whole already.
    pub fn set_only_sender(&mut self, sender: &Arc<Sender>) {
        self.senders = vec![(0, Arc::clone(sender))];
    }

    /// Shows monitors a request that no shard will see, in the place of the next one to be added.
    pub fn observe(&mut self, line: Bytes) {
        self.notices.push(Notice { position: self.steps.len() as u32, is_sequel: false, news: News::Observed(line) });
    }

    pub(super) fn sender_at(&self, position: u32) -> Option<&Sender> {
        let index = self.senders.partition_point(|(first, _)| *first <= position).checked_sub(1)?;
        Some(&self.senders[index].1)
    }

    /// The whole request, of which the op there may have only a part. Empty for the server's own work.
    pub(super) fn request_at(&self, position: u32) -> OwnedArgs {
        let (step, mut spans) = (self.steps[position as usize], Vec::new());
        let input = self.inputs.get(step.input as usize).map_or(&[][..], |input| &input[step.wire.range()]);
        match RequestParser::default().parse(input, 0, Limits::NONE, &mut spans) {
            Ok(Parsed::Request { .. }) => Args { input, spans: &spans }.to_owned(),
            _ => OwnedArgs::default(),
        }
    }
}
