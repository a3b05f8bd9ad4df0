//! What the table declares about a command.

use super::{Call, Outcome};

pub type Handler = fn(&mut Call) -> Outcome;

bitflags::bitflags! {
    /// In lower case and in this order, these are what COMMAND reports.
    #[derive(Clone, Copy)]
    pub struct Flag: u16 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const NOSCRIPT = 1 << 4;
        const LOADING = 1 << 5;
        const STALE = 1 << 6;
        const FAST = 1 << 7;
        const NO_AUTH = 1 << 8;
        const NO_ASYNC_LOADING = 1 << 9;
        const NO_MULTI = 1 << 10;
        const ALLOW_BUSY = 1 << 11;
    }
}

/// A run of key arguments.
pub struct KeyRange {
    pub first: usize,
    /// Negative counts from the end.
    pub last: isize,
    pub step: usize,
    /// How the keys are used, in COMMAND's words.
    pub usage: &'static str,
}

#[derive(Clone, Copy)]
pub enum Action {
    /// Runs on the shards, in ticket order.
    Data(Handler, Spread),
    /// Runs on the connection's core as it is parsed.
    Session(SessionCommand),
    /// Runs on the control core, after the connection's earlier commands and before its later ones.
    Admin(AdminCommand),
    /// Its next argument picks one of `subcommands`.
    Container,
}

/// How a command reaches the shards that it needs.
#[derive(Clone, Copy)]
pub enum Spread {
    /// One call that sees all its keys, through a loan if they are on several shards.
    Together,
    /// One call for each key, as if the request had named only that one.
    EachKey(Gather),
    EachShard(Gather),
    /// One call that sees the shards which its cursor is about to reach.
    Cursor,
}

/// How the replies of several calls become one. The first error, if any, stands for all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gather {
    First,
    Sum,
    Concatenate,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SessionCommand {
    Auth,
    ClientGetName,
    ClientId,
    ClientSetInfo,
    ClientSetName,
    Command,
    CommandCount,
    CommandDocs,
    CommandGetKeys,
    CommandInfo,
    CommandList,
    ConfigGet,
    Echo,
    Hello,
    Help,
    Ping,
    Quit,
    Replconf,
    Reset,
    Select,
    Time,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AdminCommand {
    ClientInfo,
    ClientKill,
    ClientList,
    ConfigResetStat,
    ConfigSet,
    Debug,
    Info,
    Psync,
    ReplicaOf,
    Role,
    Shutdown,
    Sync,
}

pub struct Command {
    /// In lower case; `parent|name` for a subcommand.
    pub name: &'static str,
    /// The number of arguments with the name, or minus the least number.
    pub arity: i32,
    pub flags: Flag,
    pub keys: &'static [KeyRange],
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

    /// The indexes of the key arguments.
    pub fn key_positions(&self, arg_count: usize) -> impl Iterator<Item = usize> {
        self.keys.iter().flat_map(move |keys| {
            let last = usize::try_from(keys.last).unwrap_or_else(|_| arg_count - keys.last.unsigned_abs());
            (keys.first..=last).step_by(keys.step)
        })
    }

    /// The family that COMMAND DOCS files it under.
    pub fn group(&self) -> &'static str {
        match self.categories.split(' ').next() {
            _ if self.name.starts_with("command") => "server",
            Some("string") => "string",
            Some("keyspace") => "generic",
            Some("connection") => "connection",
            _ if self.name == "client" => "connection",
            _ => "server",
        }
    }

    /// All its ACL categories, in Redis's order.
    pub fn acl_categories(&self) -> impl Iterator<Item = &'static str> {
        let all = ["keyspace", "read", "write", "string", "admin", "fast", "slow", "dangerous", "connection"];
        all.into_iter().filter(|category| {
            let is_implied = match *category {
                "read" => self.flags.contains(Flag::READONLY),
                "write" => self.flags.contains(Flag::WRITE),
                "admin" | "dangerous" => self.flags.contains(Flag::ADMIN),
                "fast" => self.flags.contains(Flag::FAST),
                "slow" => !self.flags.contains(Flag::FAST),
                _ => false,
            };
            is_implied || self.categories.split(' ').any(|declared| declared == *category)
        })
    }
}
