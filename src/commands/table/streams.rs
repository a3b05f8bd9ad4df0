//! Streams.

use super::*;
use crate::commands::streams::{self, add, claim, delete, groups, info, pending, producers, read};

pub const COMMANDS: &[Command] = commands! {
    "xack" -4 [WRITE FAST] [UPDATE] "stream" Data(delete::xack, Together),
        "Marks a group's entries as dealt with.";
    "xackdel" -6 [WRITE FAST UNEVEN] [key(1, "RW update delete")] "stream" Data(delete::xackdel, Together),
        "Marks a group's entries as dealt with, and deletes them.";
    "xadd" -5 [WRITE DENYOOM FAST UNEVEN] [UPDATE] "stream" Data(add::xadd, Together),
        "Adds an entry.";
    "xautoclaim" -6 [WRITE FAST] [key(1, "RW delete")] "stream" Data(claim::xautoclaim, Together),
        "Hands a consumer the entries that others have left pending.";
    "xcfgset" -2 [WRITE FAST] [UPDATE] "stream" Data(producers::xcfgset, Together),
        "Sets how much a stream remembers of idempotent producers.";
    "xclaim" -6 [WRITE FAST] [UPDATE] "stream" Data(claim::xclaim, Together),
        "Hands a consumer the given pending entries.";
    "xdel" -3 [WRITE FAST] [key(1, "RW delete")] "stream" Data(delete::xdel, Together),
        "Deletes entries.";
    "xdelex" -5 [WRITE FAST UNEVEN] [key(1, "RW delete")] "stream" Data(delete::xdelex, Together),
        "Deletes entries, with a say on the groups that need them.";
    "xidmprecord" 5 [WRITE DENYOOM FAST] [UPDATE] "stream" Data(producers::xidmprecord, Together),
        "Notes which producer's request an entry came from.";
    "xlen" 2 [READONLY FAST] [key(1, "RO")] "stream" Data(streams::xlen, Together),
        "Counts the entries.";
    "xpending" -3 [READONLY] [READ] "stream" Data(pending::xpending, Together),
        "Lists a group's entries that are not yet dealt with.";
    "xrange" -4 [READONLY] [READ] "stream" Data(streams::xrange, Together),
        "Lists the entries between two ids.";
    "xread" -4 [READONLY BLOCKING MOVABLEKEYS] [after_streams(1)] "stream" Data(read::xread, Together),
        "Returns the entries after some ids, or waits for some.";
    "xreadgroup" -7 [WRITE BLOCKING MOVABLEKEYS] [after_streams(4)] "stream" Data(read::xreadgroup, Together),
        "Hands a consumer its group's next entries, or waits for some.";
    "xrevrange" -4 [READONLY] [READ] "stream" Data(streams::xrevrange, Together),
        "Lists the entries between two ids, newest first.";
    "xsetid" -3 [WRITE DENYOOM FAST] [UPDATE] "stream" Data(streams::xsetid, Together),
        "Sets a stream's last id and its counters.";
    "xtrim" -4 [WRITE UNEVEN] [key(1, "RW delete")] "stream" Data(add::xtrim, Together),
        "Removes the oldest entries.";
    "xgroup" -2 [] [] "" Container,
        "Manages consumer groups." {
        "xgroup|create" -5 [WRITE DENYOOM] [key(2, "RW insert")] "stream" Data(groups::create, Together),
            "Makes a group.";
        "xgroup|createconsumer" 5 [WRITE DENYOOM] [key(2, "RW insert")] "stream" Data(groups::createconsumer, Together),
            "Adds a consumer to a group.";
        "xgroup|delconsumer" 5 [WRITE] [key(2, "RW delete")] "stream" Data(groups::delconsumer, Together),
            "Removes a consumer, and forgets what it had pending.";
        "xgroup|destroy" 4 [WRITE] [key(2, "RW delete")] "stream" Data(groups::destroy, Together),
            "Removes a group.";
        "xgroup|help" 2 [LOADING STALE] [] "stream" HELP,
            "Lists the subcommands.";
        "xgroup|setid" -5 [WRITE] [key(2, "RW update")] "stream" Data(groups::setid, Together),
            "Sets how far a group has read.";
    };
    "xinfo" -2 [] [] "" Container,
        "Describes a stream." {
        "xinfo|consumers" 4 [READONLY] [key(2, "RO access")] "stream" Data(info::consumers, Together),
            "Describes a group's consumers.";
        "xinfo|groups" 3 [READONLY] [key(2, "RO access")] "stream" Data(info::groups, Together),
            "Describes the groups.";
        "xinfo|help" 2 [LOADING STALE] [] "stream" HELP,
            "Lists the subcommands.";
        "xinfo|stream" -3 [READONLY] [key(2, "RO access")] "stream" Data(info::stream, Together),
            "Describes the stream itself.";
    };
};
