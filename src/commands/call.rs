//! Everything that a command gets to work with.

use super::view::Key;
use super::{Command, Surroundings, View, Waiter, Watch};
use crate::keyspace::{Address, Element, Value};
use crate::resp::{Args, Protocol, Reply, Rope};
use bytes::Bytes;
use std::sync::Arc;

/// What comes along with a call.
#[derive(Clone)]
pub enum Attachment {
    Waiter(Arc<Waiter>),
    Watch(Arc<Watch>),
    /// A script makes the call.
    Script,
}

pub struct Call<'a> {
    pub command: &'static Command,
    pub args: Args<'a>,
    /// The buffer that `args` lie in.
    pub input: &'a Bytes,
    /// Where routing sent the call: the address of its first key, or just a shard if it has none.
    pub address: Address,
    pub attachment: Option<&'a Attachment>,
    pub keys: View<'a>,
    pub reply: Reply<'a>,
    pub around: &'a dyn Surroundings,
    pub value_bytes_max: usize,
}

impl<'a> Call<'a> {
    #[inline(always)]
    pub fn key(&self, index: usize) -> Key<'a> {
        let name = self.args.at(index);
        if self.command.first_key() == Some(index) { Key { name, address: self.address } } else { self.keys.key(name) }
    }

    /// An argument to store.
    #[inline]
    pub fn value(&self, index: usize) -> Value<'a> {
        Value::received(self.args.at(index), self.input)
    }

    /// Sends replicas the request as it came. It must then be all that the call sends.
    #[inline]
    pub fn propagate(&mut self) {
        self.keys.effects.add_verbatim(self.keys.db);
    }

    #[inline]
    pub fn propagate_if(&mut self, has_changed: bool) {
        if has_changed {
            self.propagate();
        }
    }

    /// Sends replicas this command instead of the request. Several go as one transaction.
    pub fn propagate_as(&mut self, args: &[&[u8]]) {
        self.propagate_with(args, std::iter::empty::<&[u8]>());
    }

    /// The same, for a command with any number of arguments after `head`.
    pub fn propagate_with(&mut self, head: &[&[u8]], tail: impl ExactSizeIterator<Item: AsRef<[u8]>>) {
        let input = self.input;
        let put = |out: &mut Rope, arg: &[u8]| {
            // The backlog must not keep a far larger buffer alive.
            let is_shareable = arg.len() >= input.len() / 2 && input.as_ptr_range().contains(&arg.as_ptr());
            Reply::new(out, Protocol::Resp2).bulk_in(is_shareable.then_some(input), arg);
        };
        self.keys.effects.add_with(self.keys.db, |out| {
            Reply::new(out, Protocol::Resp2).array(head.len() + tail.len());
            head.iter().for_each(|arg| put(out, arg));
            tail.for_each(|arg| put(out, arg.as_ref()));
        });
    }
}

/// Replies with the string, or with null.
#[inline]
pub fn reply_with_value(reply: &mut Reply, value: Option<Value>) {
    match value {
        Some(value) => reply.bulk_in(value.owner, value.bytes),
        None => reply.null(),
    }
}

/// A number as an argument of a command.
pub fn digits(number: impl TryInto<i64>) -> Element<'static> {
    number.try_into().unwrap_or(i64::MAX).into()
}
