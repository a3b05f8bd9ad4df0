//! Sorted sets, and the places that they can hold.

use super::*;
use crate::commands::geo::{self, search};
use crate::commands::sorted_sets::{self, add, algebra, pop, ranges};

pub const COMMANDS: &[Command] = commands! {
    "zadd" -4 [WRITE DENYOOM FAST] [UPDATE] "sortedset" Data(add::zadd, Together),
        "Adds members, or changes their scores.";
    "zincrby" 4 [WRITE DENYOOM FAST] [EDIT] "sortedset" Data(add::zincrby, Together),
        "Adds a number to a member's score.";
    "zcard" 2 [READONLY FAST] [key(1, "RO")] "sortedset" Data(sorted_sets::zcard, Together),
        "Counts the members.";
    "zmscore" -3 [READONLY FAST] [READ] "sortedset" Data(sorted_sets::zmscore, Together),
        "Returns several members' scores.";
    "zrandmember" -2 [READONLY] [READ] "sortedset" Data(sorted_sets::zrandmember, Together),
        "Picks members at random.";
    "zrank" -3 [READONLY FAST] [READ] "sortedset" Data(sorted_sets::zrank, Together),
        "Returns a member's rank, from the lowest.";
    "zrem" -3 [WRITE FAST] [key(1, "RW delete")] "sortedset" Data(sorted_sets::zrem, Together),
        "Removes members.";
    "zrevrank" -3 [READONLY FAST] [READ] "sortedset" Data(sorted_sets::zrevrank, Together),
        "Returns a member's rank, from the highest.";
    "zscan" -3 [READONLY] [READ] "sortedset" Data(sorted_sets::zscan, Together),
        "Lists members, a few on each call.";
    "zscore" 3 [READONLY FAST] [READ] "sortedset" Data(sorted_sets::zscore, Together),
        "Returns a member's score.";
    "bzmpop" -5 [WRITE BLOCKING MOVABLEKEYS] [counted(2, 1, "RW access delete")]
        "sortedset" Data(pop::bzmpop, Together),
        "ZMPOP, which waits for a member.";
    "bzpopmax" -3 [WRITE BLOCKING FAST] [range(1, -2, 1, "RW access delete")] "sortedset" Data(pop::bzpopmax, Together),
        "Takes the highest member of one of some sorted sets, or waits for one.";
    "bzpopmin" -3 [WRITE BLOCKING FAST] [range(1, -2, 1, "RW access delete")] "sortedset" Data(pop::bzpopmin, Together),
        "Takes the lowest member of one of some sorted sets, or waits for one.";
    "zmpop" -4 [WRITE MOVABLEKEYS] [counted(1, 1, "RW access delete")] "sortedset" Data(pop::zmpop, Together),
        "Takes members from the first of some sorted sets that has any.";
    "zpopmax" -2 [WRITE FAST] [TAKE] "sortedset" Data(pop::zpopmax, Together),
        "Takes the highest members.";
    "zpopmin" -2 [WRITE FAST] [TAKE] "sortedset" Data(pop::zpopmin, Together),
        "Takes the lowest members.";
    "zcount" 4 [READONLY FAST] [READ] "sortedset" Data(ranges::zcount, Together),
        "Counts the members between two scores.";
    "zlexcount" 4 [READONLY FAST] [READ] "sortedset" Data(ranges::zlexcount, Together),
        "Counts the members between two names.";
    "zrange" -4 [READONLY] [READ] "sortedset" Data(ranges::zrange, Together),
        "Lists the members between two ranks, scores or names.";
    "zrangebylex" -4 [READONLY] [READ] "sortedset" Data(ranges::zrangebylex, Together),
        "Lists the members between two names.";
    "zrangebyscore" -4 [READONLY] [READ] "sortedset" Data(ranges::zrangebyscore, Together),
        "Lists the members between two scores.";
    "zrangestore" -5 [WRITE DENYOOM] [key(1, "OW update"), key(2, "RO access")]
        "sortedset" Data(ranges::zrangestore, Together),
        "Stores what ZRANGE lists.";
    "zremrangebylex" 4 [WRITE] [key(1, "RW delete")] "sortedset" Data(ranges::zremrangebylex, Together),
        "Removes the members between two names.";
    "zremrangebyrank" 4 [WRITE] [key(1, "RW delete")] "sortedset" Data(ranges::zremrangebyrank, Together),
        "Removes the members between two ranks.";
    "zremrangebyscore" 4 [WRITE] [key(1, "RW delete")] "sortedset" Data(ranges::zremrangebyscore, Together),
        "Removes the members between two scores.";
    "zrevrange" -4 [READONLY] [READ] "sortedset" Data(ranges::zrevrange, Together),
        "Lists the members between two ranks, highest first.";
    "zrevrangebylex" -4 [READONLY] [READ] "sortedset" Data(ranges::zrevrangebylex, Together),
        "Lists the members between two names, highest first.";
    "zrevrangebyscore" -4 [READONLY] [READ] "sortedset" Data(ranges::zrevrangebyscore, Together),
        "Lists the members between two scores, highest first.";
    "zdiff" -3 [READONLY MOVABLEKEYS] [counted(1, 1, "RO access")] "sortedset" Data(algebra::zdiff, Together),
        "Lists the members of one sorted set that others lack.";
    "zdiffstore" -4 [WRITE DENYOOM MOVABLEKEYS] [key(1, "OW update"), counted(2, 1, "RO access")]
        "sortedset" Data(algebra::zdiffstore, Together),
        "Stores what ZDIFF lists.";
    "zinter" -3 [READONLY MOVABLEKEYS] [counted(1, 1, "RO access")] "sortedset" Data(algebra::zinter, Together),
        "Lists the members that some sorted sets share.";
    "zintercard" -3 [READONLY MOVABLEKEYS] [counted(1, 1, "RO access")] "sortedset" Data(algebra::zintercard, Together),
        "Counts what ZINTER lists.";
    "zinterstore" -4 [WRITE DENYOOM MOVABLEKEYS] [key(1, "OW update"), counted(2, 1, "RO access")]
        "sortedset" Data(algebra::zinterstore, Together),
        "Stores what ZINTER lists.";
    "zunion" -3 [READONLY MOVABLEKEYS] [counted(1, 1, "RO access")] "sortedset" Data(algebra::zunion, Together),
        "Lists the members of any of some sorted sets.";
    "zunionstore" -4 [WRITE DENYOOM MOVABLEKEYS] [key(1, "OW update"), counted(2, 1, "RO access")]
        "sortedset" Data(algebra::zunionstore, Together),
        "Stores what ZUNION lists.";

    "geoadd" -5 [WRITE DENYOOM] [UPDATE] "geo" Data(geo::geoadd, Together),
        "Adds places.";
    "geodist" -4 [READONLY] [READ] "geo" Data(geo::geodist, Together),
        "Returns the distance between two places.";
    "geohash" -2 [READONLY] [READ] "geo" Data(geo::geohash, Together),
        "Returns places' geohashes.";
    "geopos" -2 [READONLY] [READ] "geo" Data(geo::geopos, Together),
        "Returns places' coordinates.";
    "georadius" -6 [WRITE DENYOOM MOVABLEKEYS] [READ, after("STORE", 6, "OW update"), after("STOREDIST", 6, "OW update")]
        "geo" Data(search::georadius, Together),
        "Finds the places near a point, and can store them.";
    "georadius_ro" -6 [READONLY] [READ] "geo" Data(search::georadius, Together),
        "Finds the places near a point.";
    "georadiusbymember" -5 [WRITE DENYOOM MOVABLEKEYS] [READ, after("STORE", 5, "OW update"), after("STOREDIST", 5, "OW update")]
        "geo" Data(search::georadiusbymember, Together),
        "Finds the places near a place, and can store them.";
    "georadiusbymember_ro" -5 [READONLY] [READ] "geo" Data(search::georadiusbymember, Together),
        "Finds the places near a place.";
    "geosearch" -7 [READONLY] [READ] "geo" Data(search::geosearch, Together),
        "Finds the places in a circle, a box or a polygon.";
    "geosearchstore" -8 [WRITE DENYOOM UNEVEN] [key(1, "OW update"), key(2, "RO access")]
        "geo" Data(search::geosearchstore, Together),
        "Stores what GEOSEARCH finds.";
};
