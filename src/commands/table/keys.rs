//! Keys of any type, and databases.

use super::*;
use crate::commands::keys::{self, databases, dump, expiry, moving, object, sort};

pub const COMMANDS: &[Command] = commands! {
    "dbsize" 1 [READONLY FAST] [] "keyspace" Data(databases::dbsize, EachShard(Sum)),
        "Counts the database's keys.";
    "del" -2 [WRITE QUICK] [range(1, -1, 1, "RM delete")] "keyspace" Data(keys::del, EachKey(Sum)),
        "Deletes keys.";
    "exists" -2 [READONLY FAST] [range(1, -1, 1, "RO")] "keyspace" Data(keys::exists, EachKey(Sum)),
        "Counts the given keys that exist.";
    "expire" -3 [WRITE FAST] [UPDATE] "keyspace" Data(expiry::expire, Together),
        "Sets a deadline, in seconds from now.";
    "expireat" -3 [WRITE FAST] [UPDATE] "keyspace" Data(expiry::expireat, Together),
        "Sets a deadline, in Unix seconds.";
    "expiretime" 2 [READONLY FAST] [READ] "keyspace" Data(expiry::expiretime, Together),
        "Returns a deadline, in Unix seconds.";
    "flushall" -1 [WRITE] [] "keyspace dangerous" Data(databases::flushall, EachShard(First)),
        "Empties every database.";
    "flushdb" -1 [WRITE] [] "keyspace dangerous" Data(databases::flushdb, EachShard(First)),
        "Empties the database.";
    "keys" 2 [READONLY] [] "keyspace dangerous" Data(databases::keys, EachShard(Concatenate)),
        "Lists the keys that match a pattern.";
    "persist" 2 [WRITE FAST] [UPDATE] "keyspace" Data(expiry::persist, Together),
        "Removes a deadline.";
    "pexpire" -3 [WRITE FAST] [UPDATE] "keyspace" Data(expiry::pexpire, Together),
        "Sets a deadline, in milliseconds from now.";
    "pexpireat" -3 [WRITE FAST] [UPDATE] "keyspace" Data(expiry::pexpireat, Together),
        "Sets a deadline, in Unix milliseconds.";
    "pexpiretime" 2 [READONLY FAST] [READ] "keyspace" Data(expiry::pexpiretime, Together),
        "Returns a deadline, in Unix milliseconds.";
    "pttl" 2 [READONLY FAST] [READ] "keyspace" Data(expiry::pttl, Together),
        "Returns the milliseconds that a key has left.";
    "rename" 3 [WRITE] [TAKE, key(2, "OW update")] "keyspace" Data(moving::rename, Together),
        "Moves a value to another key.";
    "renamenx" 3 [WRITE FAST] [TAKE, key(2, "OW insert")] "keyspace" Data(moving::renamenx, Together),
        "Moves a value to another key, unless that exists.";
    "scan" -2 [READONLY] [] "keyspace" Data(databases::scan, Cursor),
        "Lists keys, a few on each call.";
    "touch" -2 [READONLY FAST] [range(1, -1, 1, "RO")] "keyspace" Data(keys::touch, EachKey(Sum)),
        "Marks keys as used, and counts those that exist.";
    "ttl" 2 [READONLY FAST] [READ] "keyspace" Data(expiry::ttl, Together),
        "Returns the seconds that a key has left.";
    "type" 2 [READONLY FAST] [key(1, "RO")] "keyspace" Data(keys::type_of, Together),
        "Returns the type of a key's value.";
    "unlink" -2 [WRITE FAST] [range(1, -1, 1, "RM delete")] "keyspace" Data(keys::del, EachKey(Sum)),
        "Deletes keys.";

    "copy" -3 [WRITE DENYOOM] [READ, key(2, "OW update")] "keyspace" Data(moving::copy, Together),
        "Gives another key the same value.";
    "dump" 2 [READONLY] [READ] "keyspace" Data(dump::dump, Together),
        "Returns a value in the form that RESTORE takes.";
    "move" 3 [WRITE FAST] [EDIT] "keyspace" Data(moving::move_to_db, Together),
        "Moves a key to another database.";
    "randomkey" 1 [READONLY] [] "keyspace" Data(databases::randomkey, EverywhereIf(|_| true)),
        "Returns any key.";
    "restore" -4 [WRITE DENYOOM UNEVEN] [key(1, "OW update")] "keyspace dangerous" Data(dump::restore, Together),
        "Stores a value that DUMP returned.";
    "sort" -2 [WRITE DENYOOM MOVABLEKEYS] [READ, after("STORE", 2, "OW update")]
        "set sortedset list dangerous" Data(sort::sort, EverywhereIf(sort::has_patterns)),
        "Sorts a list, a set or a sorted set, and can store the result.";
    "sort_ro" -2 [READONLY MOVABLEKEYS] [READ]
        "set sortedset list dangerous" Data(sort::sort_ro, EverywhereIf(sort::has_patterns)),
        "Sorts a list, a set or a sorted set.";
    "swapdb" 3 [WRITE FAST] [] "keyspace dangerous" Data(databases::swapdb, EverywhereIf(|_| true)),
        "Exchanges two databases.";
    "object" -2 [] [] "" Container,
        "Tells how a key is held." {
        "object|encoding" 3 [READONLY] [key(2, "RO")] "keyspace" Data(object::encoding, Together),
            "Names the form that the value is in.";
        "object|freq" 3 [READONLY] [key(2, "RO")] "keyspace" Data(object::freq, Together),
            "Returns the key's counter of uses.";
        "object|help" 2 [LOADING STALE] [] "keyspace" HELP,
            "Lists the subcommands.";
        "object|idletime" 3 [READONLY] [key(2, "RO")] "keyspace" Data(object::idletime, Together),
            "Returns the seconds since the key was used.";
        "object|refcount" 3 [READONLY] [key(2, "RO")] "keyspace" Data(object::refcount, Together),
            "Returns 1, since no value is shared.";
    };
};
