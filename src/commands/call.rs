//! Everything that a command gets to work with.

use super::view::Key;
use super::{Command, View};
use crate::keyspace::{Address, Entry, Value};
use crate::resp::{Args, Protocol, Reply};
use bytes::Bytes;

pub struct Call<'a> {
    pub command: &'static Command,
    pub args: Args<'a>,
    /// The buffer that `args` lie in.
    pub input: &'a Bytes,
    /// Where routing sent the call: the address of its first key, or just a shard if it has none.
    pub address: Address,
    pub keys: View<'a>,
    pub reply: Reply<'a>,
    pub value_bytes_max: usize,
}

impl<'a> Call<'a> {
    #[inline(always)]
    pub fn key(&self, index: usize) -> Key<'a> {
        let name = self.args.at(index);
        let is_routed_by = self.command.keys.first().is_some_and(|keys| keys.first == index);
        Key { name, address: if is_routed_by { self.address } else { self.address_of(name) } }
    }

    /// Out of line, which keeps `key` small enough to vanish into its callers.
    #[inline(never)]
    fn address_of(&self, name: &[u8]) -> Address {
        self.keys.router.address(name)
    }

    /// An argument to store.
    #[inline]
    pub fn value(&self, index: usize) -> Value<'a> {
        Value::received(self.args.at(index), self.input)
    }

    /// Sends replicas the request as it came.
    #[inline]
    pub fn propagate(&mut self) {
        self.keys.effects.add_verbatim(self.keys.db);
    }

    /// Sends replicas this command instead of the request.
    pub fn propagate_as(&mut self, args: &[&[u8]]) {
        let input = self.input;
        self.keys.effects.add_with(self.keys.db, |out| {
            let mut command = Reply::new(out, Protocol::Resp2);
            command.array(args.len());
            for arg in args {
                command.bulk_in(input.as_ptr_range().contains(&arg.as_ptr()).then_some(input), arg);
            }
        });
    }
}

/// Replies with the entry's value, or with null.
#[inline]
pub fn reply_with_value(reply: &mut Reply, entry: Option<&Entry>) {
    match entry.map(Entry::value) {
        Some(value) => reply.bulk_in(value.owner, value.bytes),
        None => reply.null(),
    }
}
