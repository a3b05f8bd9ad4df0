//! What the table declares about a command.

use super::{Call, Gather, KeySpec, Outcome};
use crate::lua::Dialect;
use crate::resp::Args;

pub type Handler = fn(&mut Call) -> Outcome;

bitflags::bitflags! {
    /// In lower case and in this order, all but the `INTERNAL` ones are what COMMAND reports.
    #[derive(Clone, Copy)]
    pub struct Flag: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const FAST = 1 << 11;
        const NO_AUTH = 1 << 12;
        const NO_MANDATORY_KEYS = 1 << 13;
        const NO_ASYNC_LOADING = 1 << 14;
        const NO_MULTI = 1 << 15;
        const MOVABLEKEYS = 1 << 16;
        const ALLOW_BUSY = 1 << 17;
        /// It counts as a read, and yet a primary may send it.
        const MAY_REPLICATE = 1 << 18;
        /// Not every supported server knows it, or all of its options.
        const UNEVEN = 1 << 19;
        /// It is in the string category.
        const ON_STRINGS = 1 << 20;
        /// It is not `FAST` to Redis, but each of its calls is as short.
        const QUICK = 1 << 21;
        /// It needs a large stack, and may pause.
        const RUNS_LUA = 1 << 22;
        const INTERNAL = u32::MAX << 18;
    }
}

#[derive(Clone, Copy)]
pub enum Action {
    /// Runs on the shards, in ticket order.
    Data(Handler, Spread),
    /// Runs on the connection's core as it is parsed.
    Session(SessionCommand),
    /// Runs on the control core, after the connection's earlier commands and before its later ones.
    Admin(AdminCommand),
    /// Runs on the control core as its ticket is merged, so messages keep the order of the stream.
    Publish(Channels),
    /// Opens, runs or ends the connection's transaction.
    Transaction(TransactionCommand),
    /// Its next argument picks one of `subcommands`.
    Container,
}

/// How a command reaches the shards that it needs.
#[derive(Clone, Copy)]
pub enum Spread {
    /// One call that sees all its keys, through a loan if they are on several shards. With no keys, it
    /// sees the first shard.
    Together,
    /// The same, but if the request passes this test, the call sees every shard.
    EverywhereIf(fn(Args) -> bool),
    /// One call for each key, as if the request had named only that one.
    EachKey(Gather),
    EachShard(Gather),
    /// One call that sees the shards which its cursor is about to reach.
    Cursor,
    /// One call on the first shard that sees every shard, unless its script is known to need fewer.
    Script,
}

/// The three separate kinds of subscription.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Channels {
    Plain,
    Patterns,
    Sharded,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TransactionCommand {
    Discard,
    Exec,
    Multi,
    Unwatch,
    Watch,
}

/// COMMAND and its subcommands, and any command's HELP.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Description {
    All,
    Count,
    Docs,
    Help,
    Info,
    Keys,
    KeysAndFlags,
    List,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AclCommand {
    Cat,
    DelUser,
    DryRun,
    GenPass,
    GetUser,
    List,
    Load,
    Log,
    Save,
    SetUser,
    Users,
}

/// What the server has noted of its own speed and size.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Diagnosis {
    LatencyDoctor,
    LatencyHistogram,
    LatencyHistory,
    LatencyLatest,
    LatencyReset,
    MemoryDoctor,
    MemoryPurge,
    MemoryStats,
    SlowLogGet,
    SlowLogLen,
    SlowLogReset,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SessionCommand {
    AclWhoAmI,
    Auth,
    ClientCaching,
    ClientGetName,
    ClientGetRedir,
    ClientId,
    ClientNoEvict,
    ClientNoTouch,
    ClientReply,
    ClientSetInfo,
    ClientSetName,
    ClientTrackingInfo,
    Describe(Description),
    Echo,
    Hello,
    Kill(Dialect),
    Ping,
    Quit,
    Replconf,
    Reset,
    ScriptDebug,
    Select,
    Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AdminCommand {
    Acl(AclCommand),
    BgRewriteAof,
    BgSave,
    ClientInfo,
    ClientKill,
    ClientList,
    ClientPause,
    ClientTracking,
    ClientUnblock,
    ClientUnpause,
    ConfigGet,
    ConfigResetStat,
    ConfigRewrite,
    ConfigSet,
    Debug,
    Diagnose(Diagnosis),
    Failover,
    Info,
    LastSave,
    Monitor,
    Psync,
    PubsubChannels(Channels),
    PubsubNumpat,
    PubsubNumsub(Channels),
    ReplicaOf,
    /// The rest of the RESET of a connection that gets messages.
    ResetSubscriber,
    Role,
    Save,
    Shutdown,
    Subscribe(Channels),
    Sync,
    Unsubscribe(Channels),
    Wait,
    WaitAof,
}

pub struct Command {
    /// In lower case; `parent|name` for a subcommand.
    pub name: &'static str,
    /// The number of arguments with the name, or minus the least number.
    pub arity: i32,
    pub flags: Flag,
    pub keys: &'static [KeySpec],
    /// ACL categories, besides those that follow from the flags.
    pub categories: &'static str,
    pub summary: &'static str,
    pub action: Action,
    pub subcommands: &'static [Command],
}

impl Command {
    #[inline]
    pub fn accepts(&self, arg_count: usize) -> bool {
        let least = self.arity.unsigned_abs() as usize;
        arg_count == least || (self.arity < 0 && arg_count > least)
    }

    /// The name without its parent's.
    pub fn own_name(&self) -> &'static str {
        self.name.split_once('|').map_or(self.name, |(_, own)| own)
    }

    pub fn find_subcommand(&self, name: &[u8]) -> Option<&'static Command> {
        self.subcommands.iter().find(|command| name.eq_ignore_ascii_case(command.own_name().as_bytes()))
    }

    /// The family that COMMAND DOCS files it under.
    pub fn group(&self) -> &'static str {
        match self.categories.split(' ').next().unwrap_or_default() {
            _ if self.name.starts_with("command") => "server",
            _ if self.name.starts_with("sort") => "generic",
            _ if self.flags.contains(Flag::PUBSUB) || self.name.starts_with("pubsub") => "pubsub",
            "" if matches!(self.action, Action::Container) => self.subcommands[0].group(),
            "keyspace" => "generic",
            "sortedset" => "sorted-set",
            "transaction" => "transactions",
            "" | "admin" | "dangerous" => "server",
            family => family,
        }
    }

    pub fn all_categories() -> impl Iterator<Item = &'static str> {
        "keyspace read write set sortedset list hash string bitmap hyperloglog geo stream pubsub admin fast slow \
         blocking dangerous connection transaction scripting"
            .split(' ')
    }

    /// All its ACL categories, in Redis's order.
    pub fn acl_categories(&self) -> impl Iterator<Item = &'static str> {
        Self::all_categories().filter(|category| {
            let is_implied = match *category {
                "read" => self.flags.contains(Flag::READONLY) && self.categories != "scripting",
                "write" => self.flags.contains(Flag::WRITE),
                "admin" | "dangerous" => self.flags.contains(Flag::ADMIN),
                "pubsub" => self.flags.contains(Flag::PUBSUB),
                "blocking" => self.flags.contains(Flag::BLOCKING),
                "fast" => self.flags.contains(Flag::FAST),
                "slow" => !self.flags.contains(Flag::FAST),
                _ => false,
            };
            is_implied || self.categories.split(' ').any(|declared| declared == *category)
        })
    }
}
