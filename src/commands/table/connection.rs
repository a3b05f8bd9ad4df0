//! What a connection keeps: its settings, its transaction and its subscriptions.

use super::*;
use crate::commands::{Channels::*, TransactionCommand as Transaction};

pub const COMMANDS: &[Command] = commands! {
    "auth" -2 [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY] [] "connection" Action::Session(Session::Auth),
        "Logs in as a user.";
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
        "client|caching" 3 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientCaching),
            "Says whether the next command's keys are tracked.";
        "client|getname" 2 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientGetName),
            "Returns this connection's name.";
        "client|getredir" 2 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientGetRedir),
            "Returns the connection that gets this one's invalidations.";
        "client|help" 2 [LOADING STALE] [] "connection" HELP,
            "Lists the subcommands.";
        "client|id" 2 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientId),
            "Returns this connection's id.";
        "client|info" 2 [NOSCRIPT LOADING STALE] [] "connection" Action::Admin(Admin::ClientInfo),
            "Describes this connection.";
        "client|kill" -3 [ADMIN NOSCRIPT LOADING STALE] [] "connection" Action::Admin(Admin::ClientKill),
            "Closes the connections that match.";
        "client|list" -2 [ADMIN NOSCRIPT LOADING STALE] [] "connection" Action::Admin(Admin::ClientList),
            "Describes connections.";
        "client|no-evict" 3 [ADMIN NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientNoEvict),
            "Only sets a flag, since no connection is ever evicted.";
        "client|no-touch" 3 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientNoTouch),
            "Keeps this connection's commands from counting as uses of keys.";
        "client|pause" -3 [ADMIN NOSCRIPT LOADING STALE] [] "connection" Action::Admin(Admin::ClientPause),
            "Holds back all commands, or all writes, for a time.";
        "client|reply" 3 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientReply),
            "Turns this connection's replies off or on.";
        "client|setinfo" 4 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientSetInfo),
            "Records the client library's name or version.";
        "client|setname" 3 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientSetName),
            "Names this connection.";
        "client|tracking" -3 [NOSCRIPT LOADING STALE] [] "connection" Action::Admin(Admin::ClientTracking),
            "Asks to be told when keys that the client has cached change.";
        "client|trackinginfo" 2 [NOSCRIPT LOADING STALE] [] "connection" Action::Session(Session::ClientTrackingInfo),
            "Describes this connection's tracking.";
        "client|unblock" -3 [ADMIN NOSCRIPT LOADING STALE] [] "connection" Action::Admin(Admin::ClientUnblock),
            "Ends another connection's wait.";
        "client|unpause" 2 [ADMIN NOSCRIPT LOADING STALE] [] "connection" Action::Admin(Admin::ClientUnpause),
            "Ends a CLIENT PAUSE.";
    };

    "discard" 1 [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [] "transaction" Action::Transaction(Transaction::Discard),
        "Drops the queued commands.";
    "exec" 1 [NOSCRIPT LOADING STALE SKIP_SLOWLOG] [] "transaction" Action::Transaction(Transaction::Exec),
        "Runs the queued commands as one.";
    "multi" 1 [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [] "transaction" Action::Transaction(Transaction::Multi),
        "Begins to queue commands.";
    "unwatch" 1 [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [] "transaction" Action::Transaction(Transaction::Unwatch),
        "Stops watching keys.";
    "watch" -2 [NOSCRIPT LOADING STALE FAST ALLOW_BUSY] [range(1, -1, 1, "RO")]
        "transaction" Action::Transaction(Transaction::Watch),
        "Makes the next EXEC fail if one of some keys changes.";

    "psubscribe" -2 [PUBSUB NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::Subscribe(Patterns)),
        "Listens to the channels that match some patterns.";
    "publish" 3 [PUBSUB LOADING STALE FAST] [] "" Action::Publish(Plain),
        "Sends a message to a channel's listeners, here and on replicas.";
    "punsubscribe" -1 [PUBSUB NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::Unsubscribe(Patterns)),
        "Stops listening to patterns.";
    "spublish" 3 [PUBSUB LOADING STALE FAST] [key(1, "not_key")] "" Action::Publish(Sharded),
        "Sends a message to a shard channel's listeners, here and on replicas.";
    "ssubscribe" -2 [PUBSUB NOSCRIPT LOADING STALE] [range(1, -1, 1, "not_key")]
        "" Action::Admin(Admin::Subscribe(Sharded)),
        "Listens to shard channels.";
    "subscribe" -2 [PUBSUB NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::Subscribe(Plain)),
        "Listens to channels.";
    "sunsubscribe" -1 [PUBSUB NOSCRIPT LOADING STALE] [range(1, -1, 1, "not_key")]
        "" Action::Admin(Admin::Unsubscribe(Sharded)),
        "Stops listening to shard channels.";
    "unsubscribe" -1 [PUBSUB NOSCRIPT LOADING STALE] [] "" Action::Admin(Admin::Unsubscribe(Plain)),
        "Stops listening to channels.";
    "pubsub" -2 [] [] "" Container,
        "Tells who listens." {
        "pubsub|channels" -2 [PUBSUB LOADING STALE] [] "" Action::Admin(Admin::PubsubChannels(Plain)),
            "Lists the channels that have listeners.";
        "pubsub|help" 2 [LOADING STALE] [] "" HELP,
            "Lists the subcommands.";
        "pubsub|numpat" 2 [PUBSUB LOADING STALE] [] "" Action::Admin(Admin::PubsubNumpat),
            "Counts the patterns that have listeners.";
        "pubsub|numsub" -2 [PUBSUB LOADING STALE] [] "" Action::Admin(Admin::PubsubNumsub(Plain)),
            "Counts channels' listeners.";
        "pubsub|shardchannels" -2 [PUBSUB LOADING STALE] [] "" Action::Admin(Admin::PubsubChannels(Sharded)),
            "Lists the shard channels that have listeners.";
        "pubsub|shardnumsub" -2 [PUBSUB LOADING STALE] [] "" Action::Admin(Admin::PubsubNumsub(Sharded)),
            "Counts shard channels' listeners.";
    };
};
