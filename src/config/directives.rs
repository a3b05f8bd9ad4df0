//! The table of directives.

use super::values::{self, Parsed, Word};
use super::{BULK_BYTES_MAX, Config, DebugAccess, DisklessLoad, LogLevel, Policy, SHARDS_MAX};
use crate::resp::{Limits, split_words};
use std::time::Duration;

bitflags::bitflags! {
    #[derive(Clone, Copy)]
    pub struct Trait: u8 {
        /// CONFIG SET cannot change it.
        const FIXED = 1;
        /// Its value is several words, which may also come as one.
        const WORDS = 2;
        const NO_EFFECT = 4;
        /// Its value never shows in an error.
        const SECRET = 8;
    }
}

pub struct Directive {
    /// The current name, then older ones.
    pub names: &'static [&'static str],
    pub traits: Trait,
    pub get: fn(&Config) -> Vec<u8>,
    set: fn(&mut Config, &[Word]) -> Parsed<()>,
}

impl Directive {
    pub fn apply(&self, config: &mut Config, words: &[Word]) -> Parsed<()> {
        match words {
            [joined] if self.traits.contains(Trait::WORDS) => {
                (self.set)(config, &split_words(joined).ok_or("unbalanced quotes")?)
            }
            _ => (self.set)(config, words),
        }
    }

    const fn with(self, traits: Trait) -> Self {
        Self { traits: self.traits.union(traits), ..self }
    }
}

pub fn find_directive(name: &[u8]) -> Option<&'static Directive> {
    DIRECTIVES.iter().find(|directive| directive.names.iter().any(|known| name.eq_ignore_ascii_case(known.as_bytes())))
}

/// `directive!(names => field, kind)`, or with closures that read the words and print the value.
macro_rules! directive {
    ($($name:literal)|+ => $field:ident, yes_or_no) => {
        directive!($($name)|+ => $field, |words, _| values::yes_or_no(words)?, |on| if *on { "yes" } else { "no" })
    };
    ($($name:literal)|+ => $field:ident, text) => {
        directive!($($name)|+ => $field, |words, _| values::only(words)?.into(), |text| text.clone())
    };
    ($($name:literal)|+ => $field:ident, seconds $range:expr) => {
        directive!($($name)|+ => $field,
            |words, _| Duration::from_secs(values::integer(words, $range)? as u64), |time| time.as_secs().to_string())
    };
    ($($name:literal)|+ => $field:ident, choice $choices:expr) => {
        directive!($($name)|+ => $field,
            |words, _| values::choice(words, $choices)?, |value| values::name_of_choice(*value, $choices))
    };
    ($($name:literal)|+ => $field:ident, |$words:ident, $old:pat_param| $read:expr, |$value:ident| $show:expr) => {
        Directive {
            names: &[$($name),+],
            traits: Trait::empty(),
            get: |Config { $field: $value, .. }| $show.into(),
            set: |config, $words| {
                let $old = &config.$field;
                config.$field = $read;
                Ok(())
            },
        }
    };
    ($($name:literal)|+ => $field:ident, $number:ident $range:expr) => {
        directive!($($name)|+ => $field, |words, _| values::$number(words, $range)? as _, |number| number.to_string())
    };
}

/// A directive whose other values would promise something that this server does not do.
macro_rules! only {
    ($($name:literal)|+ => $value:literal, $reason:literal) => {
        Directive {
            names: &[$($name),+],
            traits: Trait::empty(),
            get: |_| $value.into(),
            set: |_, words| match values::only(words)?.eq_ignore_ascii_case($value.as_bytes()) {
                true => Ok(()),
                false => Err(concat!("only '", $value, "' is supported: ", $reason).into()),
            },
        }
    };
}

const INT_MAX: i64 = i32::MAX as i64;
const MIB: i64 = 1 << 20;
const BACKLOG_BYTES_MIN: i64 = 16 * 1024;

const LOG_LEVELS: &[(&str, LogLevel)] = &[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
];
const DEBUG_ACCESS: &[(&str, DebugAccess)] =
    &[("no", DebugAccess::No), ("yes", DebugAccess::Yes), ("local", DebugAccess::Local)];
const DISKLESS_LOAD: &[(&str, DisklessLoad)] = &[
    ("disabled", DisklessLoad::Disabled),
    ("on-empty-db", DisklessLoad::OnEmptyDb),
    ("swapdb", DisklessLoad::Swapdb),
    ("flush-before-load", DisklessLoad::FlushBeforeLoad),
];
const POLICIES: &[(&str, Policy)] = &[("auto", Policy::Auto), ("yes", Policy::Yes), ("no", Policy::No)];

pub static DIRECTIVES: &[Directive] = &[
    directive!("port" => port, integer 1..=65535).with(Trait::FIXED),
    directive!("bind" => bind, |words, _| values::addresses(words)?, |list| list.join(" "))
        .with(Trait::FIXED.union(Trait::WORDS)),
    directive!("tcp-backlog" => tcp_backlog, integer 0..=INT_MAX).with(Trait::FIXED),
    directive!("tcp-keepalive" => tcp_keepalive, seconds 0..=32767),
    directive!("timeout" => timeout, seconds 0..=INT_MAX),
    directive!("protected-mode" => protected_mode, yes_or_no),
    directive!("requirepass" => requirepass, text).with(Trait::SECRET),
    directive!("maxclients" => maxclients, integer 1..=u32::MAX.into()),
    directive!("databases" => databases, integer 1..=u16::MAX.into()).with(Trait::FIXED),
    directive!("shards" => shards, integer 1..=SHARDS_MAX.into()).with(Trait::FIXED),
    directive!("pin-shards" => pin_shards, choice POLICIES).with(Trait::FIXED),
    directive!("disable-thp" => disable_thp, yes_or_no).with(Trait::FIXED),
    directive!("dir" => dir, text).with(Trait::FIXED),
    directive!("logfile" => logfile, text).with(Trait::FIXED),
    directive!("loglevel" => loglevel, choice LOG_LEVELS),
    directive!("enable-debug-command" => enable_debug_command, choice DEBUG_ACCESS).with(Trait::FIXED),
    directive!("shutdown-timeout" => shutdown_timeout, seconds 0..=INT_MAX),
    directive!("proto-max-bulk-len" => proto_max_bulk_len, size MIB..=BULK_BYTES_MAX as i64),
    directive!("client-query-buffer-limit" => client_query_buffer_limit, size MIB..=Limits::REQUEST_BYTES_MAX as i64),
    directive!("client-output-buffer-limit" => output_limits,
        |words, old| values::output_limits(words, *old)?, |limits| values::show_output_limits(*limits))
    .with(Trait::WORDS),
    directive!("replicaof" | "slaveof" => replicaof, |words, _| values::primary(words)?,
        |primary| primary.as_ref().map_or(String::new(), |primary| format!("{} {}", primary.host, primary.port)))
    .with(Trait::FIXED.union(Trait::WORDS)),
    directive!("masterauth" | "primaryauth" => masterauth, text).with(Trait::SECRET),
    directive!("masteruser" | "primaryuser" => masteruser, text),
    directive!("replica-serve-stale-data" | "slave-serve-stale-data" => replica_serve_stale_data, yes_or_no),
    directive!("replica-priority" | "slave-priority" => replica_priority, integer 0..=INT_MAX),
    directive!("repl-backlog-size" => repl_backlog_size,
        |words, _| values::size(words, 1..=i64::MAX)?.max(BACKLOG_BYTES_MIN) as u64, |size| size.to_string()),
    directive!("repl-timeout" => repl_timeout, seconds 1..=INT_MAX),
    directive!("repl-ping-replica-period" | "repl-ping-slave-period" => repl_ping_replica_period, seconds 1..=INT_MAX),
    directive!("repl-diskless-sync-delay" => repl_diskless_sync_delay, seconds 0..=INT_MAX),
    directive!("repl-diskless-sync-max-replicas" => repl_diskless_sync_max_replicas, integer 0..=INT_MAX),
    directive!("repl-diskless-load" => repl_diskless_load, choice DISKLESS_LOAD),
    directive!("repl-zero-copy" => repl_zero_copy, choice POLICIES),
    directive!("rdbcompression" => rdbcompression, yes_or_no),
    directive!("repl-diskless-sync" => repl_diskless_sync, yes_or_no).with(Trait::NO_EFFECT),
    directive!("save" => save, |words, _| values::save_rules(words)?, |rules| rules.clone())
        .with(Trait::NO_EFFECT.union(Trait::WORDS)),
    directive!("dbfilename" => dbfilename, text).with(Trait::NO_EFFECT.union(Trait::FIXED)),
    only!("appendonly" => "no", "this server keeps no data on disk"),
    only!("daemonize" => "no", "run it under a service manager"),
    only!("cluster-enabled" => "no", "this server is not a Redis Cluster node"),
    only!("maxmemory" => "0", "this server does not evict keys"),
    only!("replica-read-only" | "slave-read-only" => "yes", "a replica takes writes from its primary alone"),
];
