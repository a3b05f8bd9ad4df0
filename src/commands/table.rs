//! Every command, declared once. Dispatch, routing, COMMAND and `docs/commands.md` derive from here.

use super::spec::{Action, AdminCommand as Admin, Command, Flag, KeyRange, SessionCommand as Session};
use super::spec::{Action::Container, Action::Data, Gather::*, Spread::*};
use super::{expiry, keys, lcs, numbers, set, strings};

/// A row is: name, arity, [flags], [key ranges], ACL categories, action, summary, and any subcommands.
macro_rules! commands {
    ($($name:literal $arity:literal [$($flag:ident)*] [$($keys:expr),*] $categories:literal $action:expr,
        $summary:literal $({ $($subcommands:tt)* })?;)*) => {
        &[$(Command {
            name: $name,
            arity: $arity,
            flags: Flag::empty()$(.union(Flag::$flag))*,
            keys: &[$($keys),*],
            categories: $categories,
            summary: $summary,
            action: $action,
            subcommands: commands!($($($subcommands)*)?),
        }),*]
    };
}

const fn key(index: usize, usage: &'static str) -> KeyRange {
    KeyRange { first: index, last: index as isize, step: 1, usage }
}

const fn every(step: usize, usage: &'static str) -> KeyRange {
    KeyRange { first: 1, last: -1, step, usage }
}

const READ: KeyRange = key(1, "RO access");
const EDIT: KeyRange = key(1, "RW access update");
const TAKE: KeyRange = key(1, "RW access delete");
const UPDATE: KeyRange = key(1, "RW update");

pub static COMMANDS: &[Command] = commands! {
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
    "lcs" -3 [READONLY] [KeyRange { last: 2, ..READ }] "string" Data(lcs::lcs, Together),
        "Compares two values by their longest common subsequence.";
    "mget" -2 [READONLY FAST] [every(1, "RO access")] "string" Data(strings::mget, EachKey(Concatenate)),
        "Returns several values from one instant.";
    "mset" -3 [WRITE DENYOOM] [every(2, "OW update")] "string" Data(set::mset, EachKey(First)),
        "Stores several values at one instant.";
    "msetnx" -3 [WRITE DENYOOM] [every(2, "OW insert")] "string" Data(set::msetnx, Together),
        "Stores several values, unless any of the keys exists.";
    "psetex" 4 [WRITE DENYOOM] [key(1, "OW update")] "string" Data(set::psetex, Together),
        "Stores a value for some milliseconds.";
    "set" -3 [WRITE DENYOOM] [key(1, "RW access update variable_flags")] "string" Data(set::set, Together),
        "Stores a value.";
    "setex" 4 [WRITE DENYOOM] [key(1, "OW update")] "string" Data(set::setex, Together),
        "Stores a value for some seconds.";
    "setnx" 3 [WRITE DENYOOM FAST] [key(1, "OW insert")] "string" Data(set::msetnx, Together),
        "Stores a value, unless the key exists.";
    "setrange" 4 [WRITE DENYOOM] [UPDATE] "string" Data(strings::setrange, Together),
        "Overwrites part of a value.";
    "strlen" 2 [READONLY FAST] [key(1, "RO")] "string" Data(strings::strlen, Together),
        "Returns a value's length.";
    "substr" 4 [READONLY] [READ] "string" Data(strings::getrange, Together),
        "The old name of GETRANGE.";

    "dbsize" 1 [READONLY FAST] [] "keyspace" Data(keys::dbsize, EachShard(Sum)),
        "Counts the database's keys.";
    "del" -2 [WRITE] [every(1, "RM delete")] "keyspace" Data(keys::del, EachKey(Sum)),
        "Deletes keys.";
    "exists" -2 [READONLY FAST] [every(1, "RO")] "keyspace" Data(keys::exists, EachKey(Sum)),
        "Counts the given keys that exist.";
    "expire" -3 [WRITE FAST] [UPDATE] "keyspace" Data(expiry::expire, Together),
        "Sets a deadline, in seconds from now.";
    "expireat" -3 [WRITE FAST] [UPDATE] "keyspace" Data(expiry::expireat, Together),
        "Sets a deadline, in Unix seconds.";
    "expiretime" 2 [READONLY FAST] [READ] "keyspace" Data(expiry::expiretime, Together),
        "Returns a deadline, in Unix seconds.";
    "flushall" -1 [WRITE] [] "keyspace dangerous" Data(keys::flushall, EachShard(First)),
        "Empties every database.";
    "flushdb" -1 [WRITE] [] "keyspace dangerous" Data(keys::flushdb, EachShard(First)),
        "Empties the database.";
    "keys" 2 [READONLY] [] "keyspace dangerous" Data(keys::keys, EachShard(Concatenate)),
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
    "rename" 3 [WRITE] [TAKE, key(2, "OW update")] "keyspace" Data(keys::rename, Together),
        "Moves a value to another key.";
    "renamenx" 3 [WRITE FAST] [TAKE, key(2, "OW insert")] "keyspace" Data(keys::renamenx, Together),
        "Moves a value to another key, unless that exists.";
    "scan" -2 [READONLY] [] "keyspace" Data(keys::scan, Cursor),
        "Lists keys, a few on each call.";
    "touch" -2 [READONLY FAST] [every(1, "RO")] "keyspace" Data(keys::exists, EachKey(Sum)),
        "Counts the given keys that exist.";
    "ttl" 2 [READONLY FAST] [READ] "keyspace" Data(expiry::ttl, Together),
        "Returns the seconds that a key has left.";
    "type" 2 [READONLY FAST] [key(1, "RO")] "keyspace" Data(keys::type_of, Together),
        "Returns the type of a key's value.";
    "unlink" -2 [WRITE FAST] [every(1, "RM delete")] "keyspace" Data(keys::del, EachKey(Sum)),
        "Deletes keys.";

    "auth" -2 [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [] "connection" Action::Session(Session::Auth),
        "Gives the password.";
    "echo" 2 [LOADING STALE FAST] [] "connection" Action::Session(Session::Echo),
        "Returns its argument.";
    "hello" -1 [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [] "connection" Action::Session(Session::Hello),
        "Chooses RESP2 or RESP3, and describes the server.";
    "ping" -1 [FAST] [] "connection" Action::Session(Session::Ping),
        "Checks that the server answers.";
    "quit" -1 [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [] "connection" Action::Session(Session::Quit),
        "Ends the connection.";
    "reset" 1 [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [] "connection" Action::Session(Session::Reset),
        "Makes the connection as new.";
    "select" 2 [LOADING STALE FAST] [] "connection" Action::Session(Session::Select),
        "Chooses the connection's database.";
    "client" -2 [] [] "" Container,
        "Looks at and manages connections." {
        "client|getname" 2 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientGetName),
            "Returns this connection's name.";
        "client|help" 2 [LOADING STALE] [] "connection" Action::Session(Session::Help),
            "Lists the subcommands.";
        "client|id" 2 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientId),
            "Returns this connection's id.";
        "client|info" 2 [NOSCRIPT LOADING STALE] [] "connection" Action::Admin(Admin::ClientInfo),
            "Describes this connection.";
        "client|kill" -3 [ADMIN NOSCRIPT LOADING STALE] [] "connection" Action::Admin(Admin::ClientKill),
            "Closes the connections that match.";
        "client|list" -2 [ADMIN NOSCRIPT LOADING STALE] [] "connection" Action::Admin(Admin::ClientList),
            "Describes connections.";
        "client|setinfo" 4 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientSetInfo),
            "Records the client library's name or version.";
        "client|setname" 3 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientSetName),
            "Names this connection.";
    };

    "command" -1 [LOADING STALE] [] "connection" Action::Session(Session::Command),
        "Describes every command." {
        "command|count" 2 [LOADING STALE] [] "connection" Action::Session(Session::CommandCount),
            "Counts the commands.";
        "command|docs" -2 [LOADING STALE] [] "connection" Action::Session(Session::CommandDocs),
            "Returns summaries of commands.";
        "command|getkeys" -3 [LOADING STALE] [] "connection" Action::Session(Session::CommandGetKeys),
            "Picks the keys out of a request.";
        "command|help" 2 [LOADING STALE] [] "connection" Action::Session(Session::Help),
            "Lists the subcommands.";
        "command|info" -2 [LOADING STALE] [] "connection" Action::Session(Session::CommandInfo),
            "Describes commands.";
        "command|list" -2 [LOADING STALE] [] "connection" Action::Session(Session::CommandList),
            "Lists the commands' names.";
    };
    "config" -2 [] [] "" Container,
        "Reads and changes settings." {
        "config|get" -3 [ADMIN NOSCRIPT LOADING STALE] [] "" Action::Session(Session::ConfigGet),
            "Returns the settings whose names match.";
        "config|help" 2 [LOADING STALE] [] "" Action::Session(Session::Help),
            "Lists the subcommands.";
        "config|resetstat" 2 [ADMIN NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::ConfigResetStat),
            "Zeroes the counters in INFO.";
        "config|set" -4 [ADMIN NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::ConfigSet),
            "Changes settings, all of them or none.";
    };
    "debug" -2 [ADMIN NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::Debug),
        "With DIGEST, returns a checksum of all the data.";
    "info" -1 [LOADING STALE] [] "dangerous" Action::Admin(Admin::Info),
        "Reports the server's state and counters.";
    "psync" -3 [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] "" Action::Admin(Admin::Psync),
        "Asks for the replication stream, from an offset if possible.";
    "replconf" -1 [ADMIN NOSCRIPT LOADING STALE ALLOW_BUSY] [] "" Action::Session(Session::Replconf),
        "Tells a primary about its replica.";
    "replicaof" 3 [ADMIN NOSCRIPT STALE NO_ASYNC_LOADING] [] "" Action::Admin(Admin::ReplicaOf),
        "Follows a primary, or with NO ONE becomes one.";
    "role" 1 [NOSCRIPT LOADING STALE FAST] [] "admin dangerous" Action::Admin(Admin::Role),
        "Reports the replication role and offsets.";
    "shutdown" -1 [ADMIN NOSCRIPT LOADING STALE NO_MULTI ALLOW_BUSY] [] "" Action::Admin(Admin::Shutdown),
        "Stops the server once its replicas have caught up.";
    "slaveof" 3 [ADMIN NOSCRIPT STALE NO_ASYNC_LOADING] [] "" Action::Admin(Admin::ReplicaOf),
        "The old name of REPLICAOF.";
    "sync" 1 [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] "" Action::Admin(Admin::Sync),
        "Asks for a snapshot and the stream after it.";
    "time" 1 [LOADING STALE FAST] [] "" Action::Session(Session::Time),
        "Returns the server's clock.";
};
