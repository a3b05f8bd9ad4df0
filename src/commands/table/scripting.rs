//! Scripts and functions.

use super::*;
use crate::commands::{functions, scripts};
use crate::lua::Dialect;

const WRITABLE: KeySpec = counted(2, 1, "RW access update");
const READABLE: KeySpec = counted(2, 1, "RO access");

pub const COMMANDS: &[Command] = commands! {
    "eval" -3 [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLEKEYS RUNS_LUA MAY_REPLICATE] [WRITABLE]
        "scripting" Data(scripts::eval, Script),
        "Runs a script.";
    "eval_ro" -3 [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLEKEYS RUNS_LUA] [READABLE]
        "scripting" Data(scripts::eval, Script),
        "Runs a script that may not write.";
    "evalsha" -3 [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLEKEYS RUNS_LUA MAY_REPLICATE] [WRITABLE]
        "scripting" Data(scripts::evalsha, Script),
        "Runs a cached script.";
    "evalsha_ro" -3 [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLEKEYS RUNS_LUA] [READABLE]
        "scripting" Data(scripts::evalsha, Script),
        "Runs a cached script that may not write.";
    "fcall" -3 [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLEKEYS RUNS_LUA MAY_REPLICATE] [WRITABLE]
        "scripting" Data(functions::fcall, Script),
        "Runs a function.";
    "fcall_ro" -3 [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MOVABLEKEYS RUNS_LUA] [READABLE]
        "scripting" Data(functions::fcall, Script),
        "Runs a function that may not write.";
    "script" -2 [] [] "" Container,
        "Manages the cache of scripts." {
        "script|debug" 3 [NOSCRIPT] [] "scripting" Action::Session(Session::ScriptDebug),
            "With SYNC, steps through the next EVAL. YES is refused.";
        "script|exists" -3 [NOSCRIPT] [] "scripting" Data(scripts::exists, Together),
            "Tells which scripts are cached.";
        "script|flush" -2 [NOSCRIPT MAY_REPLICATE] [] "scripting" Data(scripts::flush, Script),
            "Empties the cache.";
        "script|help" 2 [LOADING STALE] [] "scripting" HELP,
            "Lists the subcommands.";
        "script|kill" 2 [NOSCRIPT ALLOW_BUSY] [] "scripting" Action::Session(Session::Kill(Dialect::Script)),
            "Ends a busy script that has not written.";
        "script|load" 3 [NOSCRIPT STALE MAY_REPLICATE RUNS_LUA] [] "scripting" Data(scripts::load, Script),
            "Caches a script, and returns its name.";
    };
    "function" -2 [] [] "" Container,
        "Manages libraries of functions." {
        "function|delete" 3 [WRITE NOSCRIPT RUNS_LUA] [] "scripting" Data(functions::delete, Together),
            "Removes a library.";
        "function|dump" 2 [NOSCRIPT] [] "scripting" Data(functions::dump, Together),
            "Returns all libraries in one payload.";
        "function|flush" -2 [WRITE NOSCRIPT] [] "scripting" Data(functions::flush, Together),
            "Removes all libraries.";
        "function|help" 2 [LOADING STALE] [] "scripting" HELP,
            "Lists the subcommands.";
        "function|kill" 2 [NOSCRIPT ALLOW_BUSY] [] "scripting" Action::Session(Session::Kill(Dialect::Function)),
            "Ends a busy function that has not written.";
        "function|list" -2 [NOSCRIPT RUNS_LUA] [] "scripting" Data(functions::list, Together),
            "Lists the libraries.";
        "function|load" -3 [WRITE DENYOOM NOSCRIPT RUNS_LUA] [] "scripting" Data(functions::load, Together),
            "Adds a library.";
        "function|restore" -3 [WRITE DENYOOM NOSCRIPT RUNS_LUA] [] "scripting" Data(functions::restore, Together),
            "Adds the libraries in a payload.";
        "function|stats" 2 [NOSCRIPT ALLOW_BUSY RUNS_LUA] [] "scripting" Data(functions::stats, Together),
            "Describes the running function, and counts the libraries.";
    };
};
