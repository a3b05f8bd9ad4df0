//! Strings, bitmaps and HyperLogLogs.

use super::*;
use crate::commands::bitmaps::{self, fields, logic};
use crate::commands::hyperloglog;
use crate::commands::strings::{self, conditions, lcs, numbers, set};

pub const COMMANDS: &[Command] = commands! {
    "append" 3 [WRITE DENYOOM FAST] [key(1, "RW insert")] "string" Data(strings::append, Together),
        "Adds bytes to the end of a value.";
    "decr" 2 [WRITE DENYOOM FAST] [EDIT] "string" Data(numbers::decr, Together),
        "Takes one from an integer.";
    "decrby" 3 [WRITE DENYOOM FAST] [EDIT] "string" Data(numbers::decrby, Together),
        "Takes a number from an integer.";
    "get" 2 [READONLY FAST] [READ] "string" Data(strings::get, Together),
        "Returns a value.";
    "getdel" 2 [WRITE FAST] [TAKE] "string" Data(strings::getdel, Together),
        "Returns a value and deletes its key.";
    "getex" -2 [WRITE FAST] [EDIT] "string" Data(set::getex, Together),
        "Returns a value and changes its deadline.";
    "getrange" 4 [READONLY] [READ] "string" Data(strings::getrange, Together),
        "Returns part of a value.";
    "getset" 3 [WRITE DENYOOM FAST] [EDIT] "string" Data(set::getset, Together),
        "Stores a value and returns the old one.";
    "incr" 2 [WRITE DENYOOM FAST] [EDIT] "string" Data(numbers::incr, Together),
        "Adds one to an integer.";
    "incrby" 3 [WRITE DENYOOM FAST] [EDIT] "string" Data(numbers::incrby, Together),
        "Adds a number to an integer.";
    "incrbyfloat" 3 [WRITE DENYOOM FAST] [EDIT] "string" Data(numbers::incrbyfloat, Together),
        "Adds a number to a decimal.";
    "lcs" -3 [READONLY] [range(1, 2, 1, "RO access")] "string" Data(lcs::lcs, Together),
        "Compares two values by their longest common subsequence.";
    "mget" -2 [READONLY FAST] [range(1, -1, 1, "RO access")] "string" Data(strings::mget, EachKey(Concatenate)),
        "Returns several values from one instant.";
    "mset" -3 [WRITE DENYOOM QUICK] [range(1, -1, 2, "OW update")] "string" Data(set::mset, EachKey(First)),
        "Stores several values at one instant.";
    "msetnx" -3 [WRITE DENYOOM] [range(1, -1, 2, "OW insert")] "string" Data(set::msetnx, Together),
        "Stores several values, unless any of the keys exists.";
    "psetex" 4 [WRITE DENYOOM QUICK] [key(1, "OW update")] "string" Data(set::psetex, Together),
        "Stores a value for some milliseconds.";
    "set" -3 [WRITE DENYOOM UNEVEN QUICK] [key(1, "RW access update variable_flags")] "string" Data(set::set, Together),
        "Stores a value.";
    "setex" 4 [WRITE DENYOOM QUICK] [key(1, "OW update")] "string" Data(set::setex, Together),
        "Stores a value for some seconds.";
    "setnx" 3 [WRITE DENYOOM FAST] [key(1, "OW insert")] "string" Data(set::msetnx, Together),
        "Stores a value, unless the key exists.";
    "setrange" 4 [WRITE DENYOOM] [UPDATE] "string" Data(strings::setrange, Together),
        "Overwrites part of a value.";
    "strlen" 2 [READONLY FAST] [key(1, "RO")] "string" Data(strings::strlen, Together),
        "Returns a value's length.";
    "substr" 4 [READONLY] [READ] "string" Data(strings::getrange, Together),
        "The old name of GETRANGE.";
    "delex" -2 [WRITE FAST UNEVEN] [key(1, "RW delete variable_flags")] "string" Data(conditions::delex, Together),
        "Deletes a key, if its value meets a condition.";
    "delifeq" 3 [WRITE FAST] [key(1, "RM delete")] "string" Data(conditions::delifeq, Together),
        "Deletes a key, if it has the given value.";
    "digest" 2 [READONLY FAST] [READ] "string" Data(conditions::digest, Together),
        "Returns a hash of a value.";
    "msetex" -4 [WRITE DENYOOM MOVABLEKEYS UNEVEN] [counted(1, 2, "OW update")] "string" Data(set::msetex, Together),
        "Stores several values with one deadline.";

    "bitcount" -2 [READONLY] [READ] "bitmap" Data(bitmaps::bitcount, Together),
        "Counts the bits that are set.";
    "bitfield" -2 [WRITE DENYOOM] [key(1, "RW access update variable_flags")] "bitmap" Data(fields::bitfield, Together),
        "Reads and changes integers of any width inside a value.";
    "bitfield_ro" -2 [READONLY FAST] [READ] "bitmap" Data(fields::bitfield_ro, Together),
        "Reads integers of any width inside a value.";
    "bitop" -4 [WRITE DENYOOM UNEVEN] [key(2, "OW update"), range(3, -1, 1, "RO access")]
        "bitmap" Data(logic::bitop, Together),
        "Combines values bit by bit, and stores the result.";
    "bitpos" -3 [READONLY] [READ] "bitmap" Data(bitmaps::bitpos, Together),
        "Finds the first bit that is set, or clear.";
    "getbit" 3 [READONLY FAST] [READ] "bitmap" Data(bitmaps::getbit, Together),
        "Returns one bit.";
    "setbit" 4 [WRITE DENYOOM] [EDIT] "bitmap" Data(bitmaps::setbit, Together),
        "Sets or clears one bit.";

    "pfadd" -2 [WRITE DENYOOM FAST] [key(1, "RW insert")] "hyperloglog" Data(hyperloglog::pfadd, Together),
        "Counts elements into a sketch.";
    "pfcount" -2 [READONLY MAY_REPLICATE] [range(1, -1, 1, "RW access")]
        "hyperloglog" Data(hyperloglog::pfcount, Together),
        "Estimates how many different elements some sketches have seen.";
    "pfdebug" 3 [WRITE DENYOOM ADMIN] [key(2, "RW access")] "hyperloglog" Data(hyperloglog::pfdebug, Together),
        "Shows a sketch's registers, or makes it dense.";
    "pfmerge" -2 [WRITE DENYOOM] [key(1, "RW access insert"), range(2, -1, 1, "RO access")]
        "hyperloglog" Data(hyperloglog::pfmerge, Together),
        "Adds sketches to the first.";
};
