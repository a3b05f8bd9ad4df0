//! DEBUG: aids for tests.

use super::Control;
use super::admin::Caller;
use super::reload::Reload;
use crate::commands::{Digest, Error, Outcome, encoding_name, integer, scripts};
use crate::config::RdbVersion;
use crate::engine::Shard;
use crate::keyspace::{DbIndex, Entry, Router, UsageClock};
use crate::rdb;
use crate::resp::{Args, Reply, parse_double, printable};
use crate::runtime::clock;
use crate::server::clients::AdminRequest;
use crate::server::context::Context;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tracing::warn;

const NOT_ALLOWED: Error = Error::fixed(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a local \
     connection, otherwise you need to set this option in the configuration file, and then restart the server.",
);

const HELP: &[(&str, &str)] = &[
    ("DIGEST", "Returns a checksum of all the data."),
    ("DIGEST-VALUE <key> ...", "Returns a checksum of each value."),
    ("LOADAOF", "Replaces the data with what the AOF holds."),
    ("LOG <message>", "Writes to the log."),
    ("OBJECT <key>", "Describes how a value is held."),
    ("PANIC", "Crashes one shard, and with it the server."),
    ("POPULATE <count> [<prefix>] [<size>]", "Adds string keys, which no replica or AOF is told of."),
    ("PROTOCOL <type>", "Replies with a sample of that RESP type."),
    ("QUICKLIST-PACKED-THRESHOLD <size>", "Has no effect."),
    ("RELOAD [NOSAVE]", "Saves the RDB, and replaces the data with what that holds."),
    ("SET-ACTIVE-EXPIRE <0|1>", "Pauses or resumes the sweep for expired keys."),
    ("SET-DISABLE-DENY-SCRIPTS <0|1>", "Lets scripts call DEBUG PROTOCOL and DEBUG SLEEP."),
    ("SLEEP <seconds>", "Stops every shard for that long."),
];

impl Control {
    pub(super) fn debug(&mut self, request: &AdminRequest, caller: Caller, context: &mut Context) -> Outcome {
        if !context.config.enable_debug_command.covers(request.peer.is_local()) {
            return Err(NOT_ALLOWED);
        }
        let args = request.args.args();
        match (&args[1].to_ascii_uppercase()[..], args.len() - 2) {
            (b"HELP", 0) => caller.reply(context, help),
            (b"DIGEST", 0) => self.barrier(
                context,
                |shard| Digest::shares(shard.store()),
                move |_, context, shares| {
                    caller.reply(context, |reply| reply.status(Digest::combine(&shares).to_string()))
                },
            ),
            (b"DIGEST-VALUE", _) => {
                let digest = |entry: &Entry, _: &Shard| Digest::default().with_value(entry);
                self.examine(request, context, digest, move |context, digests| {
                    caller.reply(context, |reply| {
                        reply.array(digests.len());
                        digests.into_iter().for_each(|digest| reply.status(digest.unwrap_or_default().to_string()));
                    });
                });
            }
            (b"OBJECT", 1) => self.examine(request, context, describe, move |context, found| match &found[0] {
                Some(text) => caller.reply(context, |reply| reply.status(text)),
                None => caller.fail(context, &Error::NO_SUCH_KEY),
            }),
            (b"RELOAD", 0) => self.reload(Reload::SaveFirst, caller, context)?,
            (b"RELOAD", 1) if args.is(2, "NOSAVE") => self.reload(Reload::Rdb, caller, context)?,
            (b"LOADAOF", 0) => self.reload(Reload::Aof, caller, context)?,
            (b"POPULATE", 1..=3) => {
                let number = |index| {
                    args.get(index).map(|text| usize::try_from(integer(text)?).or(Err(Error::NOT_INTEGER))).transpose()
                };
                let (count, len) =
                    (number(2)?.unwrap_or(0), number(4)?.map(|len| len.min(context.config.proto_max_bulk_len)));
                let (prefix, db, router) =
                    (args.get(3).unwrap_or(b"key").to_vec(), request.db, context.shared.engine.router.clone());
                let fill = move |shard: &mut Shard| populate(shard, &router, db, (&prefix, count), len);
                self.barrier(context, fill, move |_, context, _| caller.ok(context));
            }
            (b"PANIC", 0) => {
                let last = context.shared.engine.router.shard_count() - 1;
                self.barrier(context, move |shard| assert!(shard.id.index() != last, "DEBUG PANIC"), |_, _, _| {});
            }
            (b"SLEEP", 1) => {
                let time = parse_double(&args[2])
                    .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok())
                    .unwrap_or_default();
                self.barrier(context, move |_| clock::sleep(time), move |_, context, _| caller.ok(context));
            }
            (b"SET-ACTIVE-EXPIRE", 1) => {
                self.mode.is_sweep_paused = integer(&args[2])? == 0;
                self.fence(context, move |_, context| caller.ok(context));
            }
            (b"LOG", 1) => {
                warn!("DEBUG LOG: {}", printable(&args[2]));
                caller.ok(context);
            }
            (b"PROTOCOL", 1) => caller.reply(context, |reply| {
                scripts::write_protocol_sample(&args[2], reply).unwrap_or_else(|error| reply.error(error.text()));
            }),
            (b"SET-DISABLE-DENY-SCRIPTS", 1) => {
                context.shared.engine.scripts.allows_debug.store(integer(&args[2])? != 0, Relaxed);
                caller.ok(context);
            }
            (b"QUICKLIST-PACKED-THRESHOLD", 1) => caller.ok(context),
            _ => return Err(Error::subcommand_syntax(args)),
        }
        Ok(())
    }

    /// Looks at each key that the request names, expired or not.
    fn examine<T: Send + 'static>(
        &mut self,
        request: &AdminRequest,
        context: &mut Context,
        look: fn(&Entry, &Shard) -> T,
        then: impl FnOnce(&Context, Vec<Option<T>>) + 'static,
    ) {
        let (args, db, router) = (request.args.args().to_owned(), request.db, context.shared.engine.router.clone());
        let on_shard = move |shard: &mut Shard| look_at_keys(args.args(), db, &router, shard, look);
        self.barrier(context, on_shard, |_, context, shards| {
            let join = |all: Vec<Option<T>>, shard: Vec<_>| {
                all.into_iter().zip(shard).map(|(one, other)| one.or(other)).collect()
            };
            then(context, shards.into_iter().reduce(join).unwrap_or_default());
        });
    }
}

fn look_at_keys<T>(
    args: Args,
    db: DbIndex,
    router: &Router,
    shard: &Shard,
    look: fn(&Entry, &Shard) -> T,
) -> Vec<Option<T>> {
    let table = shard.keyspace().table(db);
    args.rest(2).map(|name| Some(look(table.entry(table.find(name, router.address(name).place)?), shard))).collect()
}

fn describe(entry: &Entry, shard: &Shard) -> String {
    /// The type before the value, and the version and checksum after it.
    const FRAME_BYTES: usize = 11;
    const LRU_CLOCK_PERIOD: i64 = 1 << 24;
    let clock = UsageClock { policy: shard.mode.tuning.eviction, now: clock::unix_millis() };
    format!(
        "Value at:0x0 refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{}",
        encoding_name(entry),
        rdb::dump(entry, RdbVersion::V13).len() - FRAME_BYTES,
        (clock.now / 1000 - clock.idle_seconds(entry.usage()) as i64) % LRU_CLOCK_PERIOD,
        clock.idle_seconds(entry.usage()),
    )
}

/// Adds the shard's share of `prefix:N`, each with `value:N` cut or padded to `len`.
fn populate(shard: &mut Shard, router: &Router, db: DbIndex, (prefix, count): (&[u8], usize), len: Option<usize>) {
    let usage = UsageClock { policy: shard.mode.tuning.eviction, now: clock::unix_millis() }.fresh();
    for number in 0..count {
        let (key, mut value) =
            ([prefix, format!(":{number}").as_bytes()].concat(), format!("value:{number}").into_bytes());
        let address = router.address(&key);
        if address.shard == shard.id && shard.keyspace().table(db).find(&key, address.place).is_none() {
            value.resize(len.filter(|len| *len > 0).unwrap_or(value.len()), 0);
            let entry = Entry::new(&key, value[..].into(), None);
            entry.set_usage(usage);
            shard.store().keyspace.insert(db, address.place, entry);
        }
    }
}

fn help(reply: &mut Reply) {
    reply.array(1 + 2 * HELP.len());
    reply.status("DEBUG <subcommand> [<arg> ...]. Subcommands are:");
    for (usage, summary) in HELP {
        reply.status(usage);
        reply.status(format!("    {summary}"));
    }
}
