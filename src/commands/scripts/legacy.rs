//! The rules under which Redis 6 runs a script that it replicates as a script. A replica must apply
//! them too, or it would end with other data.

use crate::commands::Command;
use crate::resp::{Protocol, Reply, Rope, Value};

/// After one of these, the script may not write.
const UNREPEATABLE: &str = "command dump hgetall hrandfield hscan info lastsave memory object pttl pubsub randomkey \
    scan spop srandmember sscan time ttl xack xadd xautoclaim xclaim xinfo xpending xtrim zrandmember zscan";
/// The script gets their replies sorted.
const UNORDERED: &str = "hkeys hvals keys sdiff sinter smembers sunion";

pub fn is_unrepeatable(command: &Command) -> bool {
    is_among(command, UNREPEATABLE)
}

/// Whether a script's error is one that Redis 6 would not have raised.
pub fn is_stricter_here(error: &[u8]) -> bool {
    let removed = ["print", "newproxy", "getfenv", "setfenv"].map(|name| format!("global variable '{name}'"));
    let mut causes = removed.iter().map(String::as_str).chain(["readonly table", "pattern too complex"]);
    causes.any(|cause| memchr::memmem::find(error, cause.as_bytes()).is_some())
}

pub fn sort_if_unordered(command: &Command, reply: &mut Rope) {
    if !is_among(command, UNORDERED) {
        return;
    }
    if let Ok(Value::Array(items)) = Value::parse(&mut reply.flatten()) {
        let mut texts: Vec<_> = items.iter().filter_map(Value::text).collect();
        texts.sort_unstable();
        *reply = Rope::default();
        Reply::new(reply, Protocol::Resp2).bulks(texts);
    }
}

fn is_among(command: &Command, names: &str) -> bool {
    names.split(' ').any(|name| command.name.split('|').next() == Some(name))
}
