//! Administration and replication.

use super::*;

pub const COMMANDS: &[Command] = commands! {
    "bgrewriteaof" 1 [ADMIN NOSCRIPT NO_ASYNC_LOADING] [] "" Action::Admin(Admin::BgRewriteAof),
        "Starts to replace the AOF with a snapshot.";
    "bgsave" -1 [ADMIN NOSCRIPT NO_ASYNC_LOADING] [] "" Action::Admin(Admin::BgSave),
        "Starts to write the RDB file.";
    "command" -1 [LOADING STALE] [] "connection" describe(Description::All),
        "Describes every command." {
        "command|count" 2 [LOADING STALE] [] "connection" describe(Description::Count),
            "Counts the commands.";
        "command|docs" -2 [LOADING STALE] [] "connection" describe(Description::Docs),
            "Returns summaries of commands.";
        "command|getkeys" -3 [LOADING STALE] [] "connection" describe(Description::Keys),
            "Picks the keys out of a request.";
        "command|getkeysandflags" -3 [LOADING STALE] [] "connection" describe(Description::KeysAndFlags),
            "Picks the keys out of a request, with how it uses each.";
        "command|help" 2 [LOADING STALE] [] "connection" HELP,
            "Lists the subcommands.";
        "command|info" -2 [LOADING STALE] [] "connection" describe(Description::Info),
            "Describes commands.";
        "command|list" -2 [LOADING STALE] [] "connection" describe(Description::List),
            "Lists the commands' names.";
    };
    "config" -2 [] [] "" Container,
        "Reads and changes settings." {
        "config|get" -3 [ADMIN NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::ConfigGet),
            "Returns the settings whose names match.";
        "config|help" 2 [LOADING STALE] [] "" HELP,
            "Lists the subcommands.";
        "config|resetstat" 2 [ADMIN NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::ConfigResetStat),
            "Zeroes the counters in INFO.";
        "config|rewrite" 2 [ADMIN NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::ConfigRewrite),
            "Brings the config file in line with the settings.";
        "config|set" -4 [ADMIN NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::ConfigSet),
            "Changes settings, all of them or none.";
    };
    "debug" -2 [ADMIN NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::Debug),
        "Aids for tests, such as a checksum of all the data.";
    "failover" -1 [ADMIN NOSCRIPT STALE] [] "" Action::Admin(Admin::Failover),
        "Trades roles with a replica once that has every write.";
    "info" -1 [LOADING STALE] [] "dangerous" Action::Admin(Admin::Info),
        "Reports the server's state and counters.";
    "lastsave" 1 [LOADING STALE FAST] [] "admin dangerous" Action::Admin(Admin::LastSave),
        "Returns when the RDB file was last written.";
    "psync" -3 [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] "" Action::Admin(Admin::Psync),
        "Asks for the replication stream, from an offset if possible.";
    "replconf" -1 [ADMIN NOSCRIPT LOADING STALE ALLOW_BUSY] [] "" Action::Session(Session::Replconf),
        "Tells a primary about its replica.";
    "replicaof" 3 [ADMIN NOSCRIPT STALE NO_ASYNC_LOADING] [] "" Action::Admin(Admin::ReplicaOf),
        "Follows a primary, or with NO ONE becomes one.";
    "role" 1 [NOSCRIPT LOADING STALE FAST] [] "admin dangerous" Action::Admin(Admin::Role),
        "Reports the replication role and offsets.";
    "save" 1 [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] "" Action::Admin(Admin::Save),
        "Writes the RDB file, and answers when it is on disk.";
    "shutdown" -1 [ADMIN NOSCRIPT LOADING STALE NO_MULTI ALLOW_BUSY] [] "" Action::Admin(Admin::Shutdown),
        "Stops the server once its replicas have caught up.";
    "slaveof" 3 [ADMIN NOSCRIPT STALE NO_ASYNC_LOADING] [] "" Action::Admin(Admin::ReplicaOf),
        "The old name of REPLICAOF.";
    "sync" 1 [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI] [] "" Action::Admin(Admin::Sync),
        "Asks for a snapshot and the stream after it.";
    "time" 1 [LOADING STALE FAST] [] "" Action::Session(Session::Time),
        "Returns the server's clock.";
    "wait" 3 [] [] "connection" Action::Admin(Admin::Wait),
        "Waits until some replicas have this connection's writes.";
    "waitaof" 4 [NOSCRIPT] [] "connection" Action::Admin(Admin::WaitAof),
        "Waits until this connection's writes are on disk, here or on some replicas.";
};
