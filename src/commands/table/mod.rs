//! Every command, declared once. Dispatch, routing, COMMAND and `docs/commands.md` derive from here.

use super::spec::{Action, AdminCommand as Admin, Command, Description, Flag, SessionCommand as Session};
use super::spec::{Action::Container, Action::Data, Spread::*};
use super::{Finder, Gather::*, KeySpec};

/// A row is: name, arity, [flags], [key ranges], ACL categories, action, summary, and any subcommands.
macro_rules! commands {
    ($($name:literal $arity:literal [$($flag:ident)*] [$($keys:expr),*] $categories:literal $action:expr,
        $summary:literal $({ $($subcommands:tt)* })?;)*) => {
        &[$(Command {
            name: $name,
            arity: $arity,
            flags: (if matches!($categories.as_bytes(), b"string") { Flag::ON_STRINGS } else { Flag::empty() })$(.union(Flag::$flag))*,
            keys: &[$($keys),*],
            categories: $categories,
            summary: $summary,
            action: $action,
            subcommands: commands!($($($subcommands)*)?),
        }),*]
    };
}

mod access;
mod collections;
mod connection;
mod diagnosis;
mod keys;
mod scripting;
mod server;
mod sorted_sets;
mod streams;
mod strings;

static PARTS: [&[Command]; 10] = [
    strings::COMMANDS,
    keys::COMMANDS,
    collections::COMMANDS,
    sorted_sets::COMMANDS,
    streams::COMMANDS,
    connection::COMMANDS,
    scripting::COMMANDS,
    access::COMMANDS,
    server::COMMANDS,
    diagnosis::COMMANDS,
];

pub fn commands() -> impl Iterator<Item = &'static Command> {
    PARTS.into_iter().flatten()
}

const fn key(index: usize, usage: &'static str) -> KeySpec {
    range(index, index as isize, 1, usage)
}

const fn range(first: usize, last: isize, step: usize, usage: &'static str) -> KeySpec {
    KeySpec { finder: Finder::Range { first, last, step }, usage }
}

const fn counted(at: usize, step: usize, usage: &'static str) -> KeySpec {
    KeySpec { finder: Finder::Counted { at, step }, usage }
}

const fn after(keyword: &'static str, from: usize, usage: &'static str) -> KeySpec {
    KeySpec { finder: Finder::After { keyword, from }, usage }
}

const fn after_streams(from: usize) -> KeySpec {
    KeySpec { finder: Finder::Streams { from }, usage: "RO access" }
}

const fn describe(which: Description) -> Action {
    Action::Session(Session::Describe(which))
}

const HELP: Action = describe(Description::Help);
const READ: KeySpec = key(1, "RO access");
const EDIT: KeySpec = key(1, "RW access update");
const TAKE: KeySpec = key(1, "RW access delete");
const UPDATE: KeySpec = key(1, "RW update");
