//! Hashes, lists and sets.

use super::*;
use crate::commands::hashes::{self, deadlines};
use crate::commands::lists::{self, pop};
use crate::commands::sets::{self, algebra};

pub const COMMANDS: &[Command] = commands! {
    "hdel" -3 [WRITE FAST] [key(1, "RW delete")] "hash" Data(hashes::hdel, Together),
        "Removes fields.";
    "hexists" 3 [READONLY FAST] [key(1, "RO")] "hash" Data(hashes::hexists, Together),
        "Says whether a field exists.";
    "hget" 3 [READONLY FAST] [READ] "hash" Data(hashes::hget, Together),
        "Returns a field's value.";
    "hgetall" 2 [READONLY] [READ] "hash" Data(hashes::hgetall, Together),
        "Returns every field and its value.";
    "hincrby" 4 [WRITE DENYOOM FAST] [EDIT] "hash" Data(hashes::hincrby, Together),
        "Adds a number to a field's integer.";
    "hincrbyfloat" 4 [WRITE DENYOOM FAST] [EDIT] "hash" Data(hashes::hincrbyfloat, Together),
        "Adds a number to a field's decimal.";
    "hkeys" 2 [READONLY] [READ] "hash" Data(hashes::hkeys, Together),
        "Lists the fields.";
    "hlen" 2 [READONLY FAST] [key(1, "RO")] "hash" Data(hashes::hlen, Together),
        "Counts the fields.";
    "hmget" -3 [READONLY FAST] [READ] "hash" Data(hashes::hmget, Together),
        "Returns several fields' values.";
    "hmset" -4 [WRITE DENYOOM FAST] [UPDATE] "hash" Data(hashes::hmset, Together),
        "The old form of HSET.";
    "hrandfield" -2 [READONLY] [READ] "hash" Data(hashes::hrandfield, Together),
        "Picks fields at random.";
    "hscan" -3 [READONLY] [READ] "hash" Data(hashes::hscan, Together),
        "Lists fields, a few on each call.";
    "hset" -4 [WRITE DENYOOM FAST] [UPDATE] "hash" Data(hashes::hset, Together),
        "Stores fields.";
    "hsetnx" 4 [WRITE DENYOOM FAST] [key(1, "RW insert")] "hash" Data(hashes::hsetnx, Together),
        "Stores a field, unless it exists.";
    "hstrlen" 3 [READONLY FAST] [key(1, "RO")] "hash" Data(hashes::hstrlen, Together),
        "Returns the length of a field's value.";
    "hvals" 2 [READONLY] [READ] "hash" Data(hashes::hvals, Together),
        "Lists the values.";
    "hexpire" -6 [WRITE FAST UNEVEN] [UPDATE] "hash" Data(deadlines::hexpire, Together),
        "Gives fields a deadline, in seconds from now.";
    "hexpireat" -6 [WRITE FAST UNEVEN] [UPDATE] "hash" Data(deadlines::hexpireat, Together),
        "Gives fields a deadline, in Unix seconds.";
    "hexpiretime" -5 [READONLY FAST] [READ] "hash" Data(deadlines::hexpiretime, Together),
        "Returns fields' deadlines, in Unix seconds.";
    "hgetdel" -5 [WRITE FAST UNEVEN] [TAKE] "hash" Data(deadlines::hgetdel, Together),
        "Returns fields' values and removes them.";
    "hgetex" -5 [WRITE FAST UNEVEN] [EDIT] "hash" Data(deadlines::hgetex, Together),
        "Returns fields' values and changes their deadlines.";
    "hpersist" -5 [WRITE FAST UNEVEN] [UPDATE] "hash" Data(deadlines::hpersist, Together),
        "Removes fields' deadlines.";
    "hpexpire" -6 [WRITE FAST UNEVEN] [UPDATE] "hash" Data(deadlines::hpexpire, Together),
        "Gives fields a deadline, in milliseconds from now.";
    "hpexpireat" -6 [WRITE FAST UNEVEN] [UPDATE] "hash" Data(deadlines::hpexpireat, Together),
        "Gives fields a deadline, in Unix milliseconds.";
    "hpexpiretime" -5 [READONLY FAST] [READ] "hash" Data(deadlines::hpexpiretime, Together),
        "Returns fields' deadlines, in Unix milliseconds.";
    "hpttl" -5 [READONLY FAST] [READ] "hash" Data(deadlines::hpttl, Together),
        "Returns the milliseconds that fields have left.";
    "hsetex" -6 [WRITE DENYOOM FAST UNEVEN] [UPDATE] "hash" Data(deadlines::hsetex, Together),
        "Stores fields with a deadline.";
    "httl" -5 [READONLY FAST] [READ] "hash" Data(deadlines::httl, Together),
        "Returns the seconds that fields have left.";

    "blmove" 6 [WRITE DENYOOM BLOCKING] [TAKE, key(2, "RW insert")] "list" Data(pop::blmove, Together),
        "LMOVE, which waits for an element.";
    "blmpop" -5 [WRITE BLOCKING MOVABLEKEYS] [counted(2, 1, "RW access delete")] "list" Data(pop::blmpop, Together),
        "LMPOP, which waits for an element.";
    "blpop" -3 [WRITE BLOCKING] [range(1, -2, 1, "RW access delete")] "list" Data(pop::blpop, Together),
        "Takes the first element of one of some lists, or waits for one.";
    "brpop" -3 [WRITE BLOCKING] [range(1, -2, 1, "RW access delete")] "list" Data(pop::brpop, Together),
        "Takes the last element of one of some lists, or waits for one.";
    "brpoplpush" 4 [WRITE DENYOOM BLOCKING] [TAKE, key(2, "RW insert")] "list" Data(pop::brpoplpush, Together),
        "RPOPLPUSH, which waits for an element.";
    "lmove" 5 [WRITE DENYOOM] [TAKE, key(2, "RW insert")] "list" Data(pop::lmove, Together),
        "Moves an element from an end of one list to an end of another.";
    "lmpop" -4 [WRITE MOVABLEKEYS] [counted(1, 1, "RW access delete")] "list" Data(pop::lmpop, Together),
        "Takes elements from the first of some lists that has any.";
    "lpop" -2 [WRITE FAST] [TAKE] "list" Data(pop::lpop, Together),
        "Takes the first elements.";
    "rpop" -2 [WRITE FAST] [TAKE] "list" Data(pop::rpop, Together),
        "Takes the last elements.";
    "rpoplpush" 3 [WRITE DENYOOM] [TAKE, key(2, "RW insert")] "list" Data(pop::rpoplpush, Together),
        "Moves one list's last element to the front of another.";
    "lindex" 3 [READONLY] [READ] "list" Data(lists::lindex, Together),
        "Returns the element at an index.";
    "linsert" 5 [WRITE DENYOOM] [key(1, "RW insert")] "list" Data(lists::linsert, Together),
        "Adds an element before or after another.";
    "llen" 2 [READONLY FAST] [key(1, "RO")] "list" Data(lists::llen, Together),
        "Counts the elements.";
    "lpos" -3 [READONLY] [READ] "list" Data(lists::lpos, Together),
        "Finds the indexes of an element.";
    "lpush" -3 [WRITE DENYOOM FAST] [key(1, "RW insert")] "list" Data(lists::lpush, Together),
        "Adds elements at the front.";
    "lpushx" -3 [WRITE DENYOOM FAST] [key(1, "RW insert")] "list" Data(lists::lpushx, Together),
        "Adds elements at the front of a list that exists.";
    "lrange" 4 [READONLY] [READ] "list" Data(lists::lrange, Together),
        "Returns the elements between two indexes.";
    "lrem" 4 [WRITE] [key(1, "RW delete")] "list" Data(lists::lrem, Together),
        "Removes occurrences of an element.";
    "lset" 4 [WRITE DENYOOM] [UPDATE] "list" Data(lists::lset, Together),
        "Replaces the element at an index.";
    "ltrim" 4 [WRITE] [key(1, "RW delete")] "list" Data(lists::ltrim, Together),
        "Keeps only the elements between two indexes.";
    "rpush" -3 [WRITE DENYOOM FAST] [key(1, "RW insert")] "list" Data(lists::rpush, Together),
        "Adds elements at the back.";
    "rpushx" -3 [WRITE DENYOOM FAST] [key(1, "RW insert")] "list" Data(lists::rpushx, Together),
        "Adds elements at the back of a list that exists.";

    "sadd" -3 [WRITE DENYOOM FAST] [key(1, "RW insert")] "set" Data(sets::sadd, Together),
        "Adds members.";
    "scard" 2 [READONLY FAST] [key(1, "RO")] "set" Data(sets::scard, Together),
        "Counts the members.";
    "sismember" 3 [READONLY FAST] [key(1, "RO")] "set" Data(sets::sismember, Together),
        "Says whether something is a member.";
    "smembers" 2 [READONLY] [READ] "set" Data(sets::smembers, Together),
        "Lists the members.";
    "smismember" -3 [READONLY FAST] [READ] "set" Data(sets::smismember, Together),
        "Says which of several things are members.";
    "smove" 4 [WRITE FAST] [TAKE, key(2, "RW insert")] "set" Data(sets::smove, Together),
        "Moves a member to another set.";
    "spop" -2 [WRITE FAST] [TAKE] "set" Data(sets::spop, Together),
        "Takes members at random.";
    "srandmember" -2 [READONLY] [READ] "set" Data(sets::srandmember, Together),
        "Picks members at random.";
    "srem" -3 [WRITE FAST] [key(1, "RW delete")] "set" Data(sets::srem, Together),
        "Removes members.";
    "sscan" -3 [READONLY] [READ] "set" Data(sets::sscan, Together),
        "Lists members, a few on each call.";
    "sdiff" -2 [READONLY] [range(1, -1, 1, "RO access")] "set" Data(algebra::sdiff, Together),
        "Lists the members of one set that others lack.";
    "sdiffstore" -3 [WRITE DENYOOM] [key(1, "OW update"), range(2, -1, 1, "RO access")]
        "set" Data(algebra::sdiffstore, Together),
        "Stores what SDIFF lists.";
    "sinter" -2 [READONLY] [range(1, -1, 1, "RO access")] "set" Data(algebra::sinter, Together),
        "Lists the members that some sets share.";
    "sintercard" -3 [READONLY MOVABLEKEYS] [counted(1, 1, "RO access")] "set" Data(algebra::sintercard, Together),
        "Counts what SINTER lists.";
    "sinterstore" -3 [WRITE DENYOOM] [UPDATE, range(2, -1, 1, "RO access")] "set" Data(algebra::sinterstore, Together),
        "Stores what SINTER lists.";
    "sunion" -2 [READONLY] [range(1, -1, 1, "RO access")] "set" Data(algebra::sunion, Together),
        "Lists the members of any of some sets.";
    "sunionstore" -3 [WRITE DENYOOM] [key(1, "OW update"), range(2, -1, 1, "RO access")]
        "set" Data(algebra::sunionstore, Together),
        "Stores what SUNION lists.";
};
