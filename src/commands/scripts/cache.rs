//! The scripts that EVALSHA can name, with what is known of each before it runs. Shared by all cores.

use crate::commands::{Action, Command, Error, Finder, Flag, Outcome, Spread, find_command};
use crate::keyspace::{Blob, ScriptName, hash_tag};
use crate::lua::{Argument, Handle, Interpreter, ScriptFlags};
use crate::resp::split_words;
use crossbeam::sync::ShardedLock;
use std::collections::HashMap;

/// The flags that a script declares. Without a `#!` line it has none, and is judged a command at a time.
#[derive(Clone, Copy)]
pub struct Demands(pub Option<ScriptFlags>);

impl Demands {
    /// Also returns the code, which keeps its line numbers.
    pub(super) fn read(body: &[u8]) -> Outcome<(Self, &[u8])> {
        if !body.starts_with(b"#!") {
            return Ok((Self(None), body));
        }
        let (line, code) =
            body.split_at(memchr::memchr(b'\n', body).ok_or(Error::fixed("ERR Invalid script shebang"))?);
        let words = split_words(line).ok_or(Error::fixed("ERR Invalid engine in script shebang"))?;
        if words[0] != b"#!lua" {
            return Err(Error::quoting("ERR Unexpected engine in script shebang: ", &words[0], ""));
        }
        let mut flags = ScriptFlags::empty();
        for option in &words[1..] {
            let unknown = || Error::quoting("ERR Unknown lua shebang option: ", option, "");
            let names = option.strip_prefix(b"flags=").ok_or_else(unknown)?;
            for name in names.split(|byte| *byte == b',').filter(|_| !names.is_empty()) {
                let unexpected = || Error::quoting("ERR Unexpected flag in script shebang: ", name, "");
                flags |= ScriptFlags::named(name).ok_or_else(unexpected)?;
            }
        }
        Ok((Self(Some(flags)), code))
    }

    pub fn has(self, flags: ScriptFlags) -> bool {
        self.0.is_some_and(|declared| declared.intersects(flags))
    }

    pub fn is_read_only(self) -> bool {
        self.has(ScriptFlags::NO_WRITES)
    }

    /// Those of a command that would be let in, or refused, when this script is.
    pub fn command_flags(self) -> Flag {
        let mut flags = Flag::empty();
        flags.set(Flag::WRITE, self.0.is_some() && !self.is_read_only());
        flags.set(Flag::DENYOOM, self.0.is_some() && !self.has(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM));
        flags.set(Flag::STALE, self.has(ScriptFlags::ALLOW_STALE));
        flags
    }
}

/// Which keys a script can touch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Declared,
    /// Also keys that begin with a declared one, and so share its hash tag if it has one.
    Prefixed,
    Any,
}

pub struct Script {
    pub body: Blob,
    pub demands: Demands,
    reach: Reach,
}

impl Script {
    pub(super) fn examine(body: Blob, demands: Demands, interpreter: &mut Interpreter, handle: Handle) -> Self {
        let mut reach = Reach::Declared;
        let is_bounded = interpreter.has_only_calls(handle, |arguments, is_open| {
            reach = reach.max(reach_of(arguments, is_open).unwrap_or(Reach::Any));
            reach != Reach::Any
        });
        // All shards share cjson's settings, so a script that may change them runs alone.
        let is_setter =
            ["encode_", "decode_"].iter().any(|prefix| memchr::memmem::find(&body, prefix.as_bytes()).is_some());
        Self { body, demands, reach: if is_bounded && !is_setter { reach } else { Reach::Any } }
    }

    pub(super) fn is_confined_to<'a>(&self, mut keys: impl Iterator<Item = &'a [u8]>) -> bool {
        self.reach == Reach::Declared || (self.reach == Reach::Prefixed && keys.all(|key| hash_tag(key).is_some()))
    }
}

/// If the call `is_open`, its last argument stands for any number of them.
fn reach_of(arguments: &[Argument], is_open: bool) -> Option<Reach> {
    let text = |index: usize| if let Argument::Text(text) = arguments.get(index)? { Some(*text) } else { None };
    let named: &Command = find_command(text(0)?)?;
    let command = if named.subcommands.is_empty() { named } else { named.find_subcommand(text(1)?)? };
    match command.action {
        Action::Data(_, Spread::Together | Spread::EachKey(_)) if !command.keys.is_empty() => {}
        Action::Data(..) => return None,
        _ => return Some(Reach::Declared),
    }
    let mut reach = Reach::Declared;
    for keys in command.keys {
        let Finder::Range { first, last, step } = keys.finder else { return None };
        let end = usize::try_from(last).map_or(arguments.len(), |last| last + 1);
        let tail = arguments.last().filter(|_| is_open && (last < 0 || end >= arguments.len()));
        for argument in arguments.iter().take(end).skip(first).step_by(step).chain(tail) {
            reach = reach.max(match argument {
                Argument::Key => Reach::Declared,
                Argument::KeyPrefixed => Reach::Prefixed,
                Argument::Text(_) | Argument::Unknown => Reach::Any,
            });
        }
    }
    Some(reach)
}

/// Routing reads it too. A name always means the same script, so what it learns cannot go stale.
#[derive(Default)]
pub struct Cache(ShardedLock<(HashMap<ScriptName, Script>, usize)>);

impl Cache {
    pub(super) fn look<T>(&self, name: &ScriptName, read: impl FnOnce(&Script) -> T) -> Option<T> {
        self.0.read().expect("no panic").0.get(name).map(read)
    }

    pub(super) fn insert(&self, name: ScriptName, script: Script) {
        let (scripts, bytes) = &mut *self.0.write().expect("no panic");
        scripts.entry(name).or_insert_with(|| {
            *bytes += script.body.len();
            script
        });
    }

    pub(super) fn clear(&self) {
        crate::runtime::memory::discard(std::mem::take(&mut *self.0.write().expect("no panic")));
    }

    /// How many scripts, and their bytes.
    pub fn size(&self) -> (usize, usize) {
        let (scripts, bytes) = &*self.0.read().expect("no panic");
        (scripts.len(), *bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::lua::Dialect;

    fn assert_reach(expected: Reach, scripts: &[&str]) {
        let mut interpreter = Interpreter::new(Dialect::Script);
        for script in scripts {
            let handle = interpreter.compile_script(script.as_bytes()).unwrap();
            let found = Script::examine(script.as_bytes().into(), Demands(None), &mut interpreter, handle).reach;
            assert_eq!(found, expected, "{script}");
        }
    }

    #[test]
    fn usual_scripts_are_seen_to_keep_to_their_keys() {
        assert_reach(
            Reach::Declared,
            &[
                "return 1",
                "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) end return 0",
                "local key, r = KEYS[1], redis.call; local n = r('INCR', key); if n == 1 then r('expire', key, 9) end",
                "for i = 1, #KEYS do redis.pcall('set', KEYS[i], ARGV[i]) end",
                "for _, key in ipairs(KEYS) do redis.call('ttl', key) end",
                "return redis.call('mget', unpack(KEYS))",
                "redis.call('hset', KEYS[1], unpack(ARGV)); redis.call('publish', ARGV[1], 'x')",
                "local function twice(n) return 2 * n end; return redis.call('rename', KEYS[1], KEYS[twice(1)])",
                "redis.call('xgroup', 'create', KEYS[1], 'g', '$'); return redis.error_reply(redis.call('time')[1])",
                "redis.call('mset', KEYS[1], 'a', KEYS[2], cjson.encode({1})..'')",
            ],
        );
        assert_reach(Reach::Prefixed, &["redis.call('get', KEYS[1] .. ':' .. ARGV[1])"]);
    }

    #[test]
    fn no_way_to_another_key_is_overlooked() {
        assert_reach(
            Reach::Any,
            &[
                "redis.call('get', 'x')",
                "redis.call('get', ARGV[1])",
                "redis.call('get', 'x' .. KEYS[1])",
                "redis.call(ARGV[1], KEYS[1])",
                "redis.call(unpack(ARGV))",
                "redis.call('get', unpack(ARGV))",
                "redis.call('del', KEYS[1], unpack(ARGV))",
                "redis.call('mset', KEYS[1], unpack(ARGV))",
                "redis.call('rename', KEYS[1], unpack(ARGV))",
                "redis.call('dbsize')",
                "cjson.encode_max_depth(2)",
                "redis.call('sort', KEYS[1], 'by', ARGV[1])",
                "redis.call('zunion', 2, KEYS[1], ARGV[1])",
                "KEYS[1] = 'x'; redis.call('get', KEYS[1])",
                "local k = KEYS; k[1] = 'x'",
                "table.insert(KEYS, 1, 'x')",
                "table.insert(select(2, ipairs(KEYS)), 'x')",
                "local _, t = pairs(KEYS); t[1] = 'x'",
                "local t = {ipairs(KEYS)}",
                "local k = KEYS[1]; if ARGV[1] then k = 'x' end; redis.call('get', k)",
                "local k = KEYS[1]; for i = 1, 2 do redis.call('get', k); k = 'x' end",
                "redis.call('get', KEYS[1] or 'x')",
                "local k = KEYS[1]; local function f() k = 'x' end; f(); redis.call('get', k)",
                "local k; local function f() k = 'x' end; k = KEYS[1]; f(); redis.call('get', k)",
                "local r; local function f() r.call('get', 'x') end; r = redis; f()",
                "local function f(k) return redis.call('get', k) end; f('x')",
                "local function f() return redis end",
                "for k in pairs(KEYS) do redis.call('get', k) end",
                "for _, k in ipairs(ARGV) do redis.call('get', k) end",
                "for _, f in pairs(redis) do end",
                "for x in redis.call, 'get', 'x' do end",
                "local r = ARGV[1] and redis.call or print; r('get', 'x')",
                "redis[ARGV[1]]('get', 'x')",
                "pcall(redis.call, 'get', 'x')",
                "local t = {redis}",
                "_G.redis.call('get', 'x')",
                "loadstring(ARGV[1])()",
                "redis.call('get', KEYS[1] .. setmetatable({}, {__concat = function() return 'x' end}))",
            ],
        );
    }
}
