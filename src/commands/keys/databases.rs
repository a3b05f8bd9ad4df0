//! Commands on whole databases.

use crate::commands::scan::{ScanOptions, parse_cursor, reply_with_page};
use crate::commands::{Call, Error, Expiry, Outcome, integer, matches_glob};
use crate::keyspace::{Blob, DbIndex, END, Keyspace, Place, ShardId};
use crate::rdb::ChunkWriter;
use std::ops::Range;

/// One SCAN borrows at most this many shards, so a small server is listed in one call and a large one
/// is never held up as a whole.
const SCAN_SHARDS_MAX: usize = 8;
/// RANDOMKEY passes over this many expired keys, and then settles for one.
const RANDOM_KEY_TRIES: usize = 1000;
/// It picks among this many neighbours, so that a key after a gap is not much likelier than others.
const RANDOM_KEY_NEIGHBOURS: usize = 16;

/// The database that an argument names. `error`, if given, is for one that is no 32-bit integer.
pub fn db_index(call: &Call, index: usize, error: Option<&'static str>) -> Outcome<DbIndex> {
    let number = integer(&call.args[index]).and_then(|number| i32::try_from(number).map_err(|_| Error::NOT_INT32));
    let number = number.map_err(|default| error.map_or(default, Error::fixed))?;
    let count = call.keys.stores.get(call.address.shard).keyspace.tables().len();
    DbIndex::try_from(number).ok().filter(|db| usize::from(*db) < count).ok_or(Error::NO_SUCH_DB)
}

pub fn dbsize(call: &mut Call) -> Outcome {
    call.reply.integer(call.keys.table(call.address.shard).totals().keys);
    Ok(())
}

pub fn flushdb(call: &mut Call) -> Outcome {
    let db = call.keys.db;
    flush(call, |other| other == db, |keyspace| keyspace.flush(db))
}

pub fn flushall(call: &mut Call) -> Outcome {
    flush(call, |_| true, Keyspace::flush_all)
}

/// SYNC and ASYNC come to the same: the keys vanish now, and another thread frees them.
fn flush(
    call: &mut Call,
    is_affected: impl Fn(DbIndex) -> bool,
    empty: impl FnOnce(&mut Keyspace<ChunkWriter>),
) -> Outcome {
    let has_mode = call.args.is(1, "SYNC") || call.args.is(1, "ASYNC");
    if call.args.len() > 1 + usize::from(has_mode) {
        return Err(Error::SYNTAX);
    }
    call.keys.invalidate_all(call.address.shard);
    call.keys.touch_existing(call.address.shard, is_affected);
    empty(&mut call.keys.store(call.address.shard).keyspace);
    call.propagate();
    call.reply.ok();
    Ok(())
}

pub fn swapdb(call: &mut Call) -> Outcome {
    let one = db_index(call, 1, Some("ERR invalid first DB index"));
    let other = db_index(call, 2, Some("ERR invalid second DB index"));
    // An index that is no number counts before one that is out of range.
    let (one, other) = if one == Err(Error::NO_SUCH_DB) { (other?, one?) } else { (one?, other?) };
    for shard in call.keys.router.shards().filter(|_| one != other) {
        call.keys.invalidate_all(shard);
        call.keys.touch_existing(shard, |db| db == one || db == other);
        call.keys.store(shard).keyspace.swap(one, other);
        call.keys.touch_existing(shard, |db| db == one || db == other);
    }
    call.propagate();
    call.reply.ok();
    Ok(())
}

pub fn keys(call: &mut Call) -> Outcome {
    let mut names = Vec::new();
    call.keys.table(call.address.shard).for_each(|entry| {
        if !call.keys.is_expired(entry) && matches_glob(&call.args[1], entry.key()) {
            names.push(entry.key());
        }
    });
    call.reply.bulks(names);
    Ok(())
}

pub fn randomkey(call: &mut Call) -> Outcome {
    let mut name = random_name(call);
    for _ in 0..RANDOM_KEY_TRIES {
        if name.as_ref().is_none_or(|name| call.keys.find_quietly(call.keys.key(name)).exists()) {
            break;
        }
        name = random_name(call);
    }
    call.reply.bulk_or_null(name);
    Ok(())
}

fn random_name(call: &mut Call) -> Option<Blob> {
    let (db, view) = (call.keys.db, &mut call.keys);
    let key_count = |shard: &ShardId| view.table(*shard).totals().keys;
    let mut rank = fastrand::usize(..view.router.shards().map(|shard| key_count(&shard)).sum::<usize>().max(1));
    let holds_rank = |shard: &ShardId| rank.checked_sub(key_count(shard)).map(|rest| rank = rest).is_none();
    let (shard, mut names) = (view.router.shards().find(holds_rank)?, Vec::new());
    view.store(shard).keyspace.sample(db, false, RANDOM_KEY_NEIGHBOURS, |_, entry| names.push(entry.key().into()));
    fastrand::choice(names)
}

/// The shards that a SCAN from `cursor` may reach. A cursor is a shard above a place in its table.
pub fn scan_shards(cursor: &[u8], shard_count: usize) -> Range<usize> {
    let first = (parse_cursor(cursor).unwrap_or(0) >> Place::BITS).min(shard_count as u64 - 1) as usize;
    first..shard_count.min(first + SCAN_SHARDS_MAX)
}

pub fn scan(call: &mut Call) -> Outcome {
    let (mut cursor, options) = (parse_cursor(&call.args[1])?, ScanOptions::parse(call.args, 2)?);
    let shard_count = call.keys.router.shard_count();
    let end = scan_shards(&call.args[1], shard_count).end as u64 * END;
    let (mut count, mut names, mut expired) = (0, Vec::new(), Vec::new());
    // Empty buckets count for nothing: tables shrink, so only a shard's last segment can be sparse.
    while count < options.count && cursor < end {
        let (shard, position) = (cursor / END, cursor % END);
        cursor = shard * END
            + call.keys.table(ShardId(shard as u16)).scan(position, |entry| {
                count += 1;
                let is_of_type = |name: &[u8]| name.eq_ignore_ascii_case(entry.kind().name().as_bytes());
                if call.keys.is_expired(entry) {
                    expired.extend((call.keys.expiry == Expiry::Delete).then(|| Blob::from(entry.key())));
                } else if options.type_name.is_none_or(is_of_type) && options.matches(entry.key()) {
                    names.push(entry.key());
                }
            });
    }
    reply_with_page(&mut call.reply, cursor, shard_count as u64 * END, &names);
    expired.iter().for_each(|name| _ = call.keys.find_quietly(call.keys.key(name)));
    Ok(())
}
