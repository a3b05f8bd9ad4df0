//! The table of directives.

use super::values::{self, Parsed, Word};
use super::{BULK_BYTES_MAX, Config, DebugAccess, DisklessLoad, LogLevel, Policy, SHARDS_MAX};
use super::{Candidates, Events, Ranking, RdbVersion};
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
    ($($name:literal)|+ => $($field:ident).+, yes_or_no) => {
        directive!($($name)|+ => $($field).+, |words, _| values::yes_or_no(words)?, |on| if *on { "yes" } else { "no" })
    };
    ($($name:literal)|+ => $($field:ident).+, text) => {
        directive!($($name)|+ => $($field).+, |words, _| values::only(words)?.into(), |text| text.clone())
    };
    ($($name:literal)|+ => $($field:ident).+, seconds $range:expr) => {
        directive!($($name)|+ => $($field).+,
            |words, _| Duration::from_secs(values::integer(words, $range)? as u64), |time| time.as_secs().to_string())
    };
    ($($name:literal)|+ => $($field:ident).+, choice $choices:expr) => {
        directive!($($name)|+ => $($field).+,
            |words, _| values::choice(words, $choices)?, |value| values::name_of_choice(*value, $choices))
    };
    ($($name:literal)|+ => $($field:ident).+, |$words:ident, $old:pat_param| $read:expr, |$value:ident| $show:expr) => {
        Directive {
            names: &[$($name),+],
            traits: Trait::empty(),
            get: |config| {
                let $value = &config.$($field).+;
                $show.into()
            },
            set: |config, $words| {
                let $old = &config.$($field).+;
                config.$($field).+ = $read;
                Ok(())
            },
        }
    };
    ($($name:literal)|+ => $($field:ident).+, $number:ident $range:expr) => {
        directive!($($name)|+ => $($field).+, |words, _| values::$number(words, $range)? as _, |number| number.to_string())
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

/// A directive that is accepted, so that existing config files load, and has no effect. The closure
/// checks its words and gives the value to show.
macro_rules! idle {
    ($name:literal $(| $older:literal)* => $default:literal, yes_or_no) => {
        idle!($name $(| $older)* => $default, |words| if values::yes_or_no(words)? { "yes" } else { "no" })
    };
    ($name:literal $(| $older:literal)* => $default:literal, integer) => {
        idle!($name $(| $older)* => $default, |words| values::integer(words, 0..=i64::MAX)?.to_string())
    };
    ($name:literal $(| $older:literal)* => $default:literal, one_of $choices:expr) => {
        idle!($name $(| $older)* => $default, |words| values::choice(words, &$choices.map(|name| (name, name)))?)
    };
    ($name:literal $(| $older:literal)* => $default:literal, |$words:ident| $read:expr) => {
        Directive {
            names: &[$name $(, $older)*],
            traits: Trait::NO_EFFECT,
            get: |config| config.idle_values.get($name).map_or($default.into(), Vec::clone),
            set: |config, $words| {
                config.idle_values.insert($name, $read.into());
                Ok(())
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
const RDB_VERSIONS: &[(&str, Option<RdbVersion>)] = &[
    ("auto", None),
    ("9", Some(RdbVersion::V9)),
    ("10", Some(RdbVersion::V10)),
    ("11", Some(RdbVersion::V11)),
    ("12", Some(RdbVersion::V12)),
    ("13", Some(RdbVersion::V13)),
    ("80", Some(RdbVersion::Valkey80)),
];
const EVICTION_POLICIES: &[(&str, (Candidates, Ranking))] = &[
    ("volatile-lru", (Candidates::Volatile, Ranking::Recency)),
    ("volatile-lfu", (Candidates::Volatile, Ranking::Frequency)),
    ("volatile-random", (Candidates::Volatile, Ranking::Random)),
    ("volatile-ttl", (Candidates::Volatile, Ranking::Deadline)),
    ("volatile-lrm", (Candidates::Volatile, Ranking::Modification)),
    ("allkeys-lru", (Candidates::All, Ranking::Recency)),
    ("allkeys-lfu", (Candidates::All, Ranking::Frequency)),
    ("allkeys-random", (Candidates::All, Ranking::Random)),
    ("allkeys-lrm", (Candidates::All, Ranking::Modification)),
    ("noeviction", (Candidates::None, Ranking::Recency)),
];

impl Config {
    pub fn eviction_policy_name(&self) -> &'static str {
        values::name_of_choice((self.tuning.eviction.candidates, self.tuning.eviction.ranking), EVICTION_POLICIES)
    }
}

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
    directive!("min-replicas-to-write" | "min-slaves-to-write" => min_replicas_to_write, integer 0..=INT_MAX),
    directive!("min-replicas-max-lag" | "min-slaves-max-lag" => min_replicas_max_lag, seconds 0..=INT_MAX),
    directive!("repl-backlog-size" => repl_backlog_size,
        |words, _| values::size(words, 1..=i64::MAX)?.max(BACKLOG_BYTES_MIN) as u64, |size| size.to_string()),
    directive!("repl-timeout" => repl_timeout, seconds 1..=INT_MAX),
    directive!("repl-ping-replica-period" | "repl-ping-slave-period" => repl_ping_replica_period, seconds 1..=INT_MAX),
    directive!("repl-diskless-sync-delay" => repl_diskless_sync_delay, seconds 0..=INT_MAX),
    directive!("repl-diskless-sync-max-replicas" => repl_diskless_sync_max_replicas, integer 0..=INT_MAX),
    directive!("repl-diskless-load" => repl_diskless_load, choice DISKLESS_LOAD),
    directive!("repl-zero-copy" => repl_zero_copy, choice POLICIES),
    directive!("rdbcompression" => rdbcompression, yes_or_no),
    directive!("rdb-version" => tuning.rdb_version, choice RDB_VERSIONS),
    directive!("pidfile" => pidfile, text).with(Trait::FIXED),
    directive!("maxmemory" => tuning.eviction.bytes_max, size 0..=i64::MAX),
    Directive {
        names: &["maxmemory-policy"],
        traits: Trait::empty(),
        get: |config| config.eviction_policy_name().into(),
        set: |Config { tuning, .. }, words| {
            (tuning.eviction.candidates, tuning.eviction.ranking) = values::choice(words, EVICTION_POLICIES)?;
            Ok(())
        },
    },
    directive!("maxmemory-samples" => tuning.eviction.samples, integer 1..=64),
    directive!("lfu-log-factor" => tuning.eviction.lfu_log_factor, integer 0..=INT_MAX),
    directive!("lfu-decay-time" => tuning.eviction.lfu_decay_minutes, integer 0..=INT_MAX),
    directive!("notify-keyspace-events" => tuning.events,
        |words, _| Events::parse(values::only(words)?).ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?,
        |events| events.letters()),
    directive!("hash-max-listpack-entries" | "hash-max-ziplist-entries" => tuning.packing.hash.entries,
        integer 0..=i64::MAX),
    directive!("hash-max-listpack-value" | "hash-max-ziplist-value" => tuning.packing.hash.value_bytes,
        size 0..=i64::MAX),
    directive!("set-max-intset-entries" => tuning.packing.integer_set_entries, integer 0..=i64::MAX),
    directive!("set-max-listpack-entries" => tuning.packing.set.entries, integer 0..=i64::MAX),
    directive!("set-max-listpack-value" => tuning.packing.set.value_bytes, size 0..=i64::MAX),
    directive!("zset-max-listpack-entries" | "zset-max-ziplist-entries" => tuning.packing.sorted_set.entries,
        integer 0..=i64::MAX),
    directive!("zset-max-listpack-value" | "zset-max-ziplist-value" => tuning.packing.sorted_set.value_bytes,
        size 0..=i64::MAX),
    directive!("list-max-listpack-size" | "list-max-ziplist-size" => tuning.packing.list_size,
        integer i32::MIN.into()..=INT_MAX),
    directive!("stream-node-max-entries" => tuning.packing.stream_block_entries, integer 0..=i64::MAX),
    directive!("stream-node-max-bytes" => tuning.packing.stream_block_bytes, size 0..=i64::MAX),
    directive!("hll-sparse-max-bytes" => tuning.packing.sparse_sketch_bytes, size 0..=i64::MAX),
    idle!("repl-diskless-sync" => "yes", yes_or_no),
    idle!("save" => "", |words| values::save_rules(words)?).with(Trait::WORDS),
    idle!("dbfilename" => "dump.rdb", |words| values::only(words)?).with(Trait::FIXED),
    idle!("appendfilename" => "appendonly.aof", |words| values::only(words)?).with(Trait::FIXED),
    idle!("appendfsync" => "everysec", one_of ["everysec", "always", "no"]),
    idle!("no-appendfsync-on-rewrite" => "no", yes_or_no),
    idle!("aof-use-rdb-preamble" => "yes", yes_or_no),
    idle!("shutdown-on-sigterm" => "default", one_of ["default", "nosave", "force"]),
    idle!("list-compress-depth" => "0", integer),
    idle!("activerehashing" => "yes", yes_or_no),
    idle!("lazyfree-lazy-eviction" => "no", yes_or_no),
    idle!("lazyfree-lazy-expire" => "no", yes_or_no),
    idle!("lazyfree-lazy-server-del" => "no", yes_or_no),
    idle!("lazyfree-lazy-user-del" => "no", yes_or_no),
    idle!("lazyfree-lazy-user-flush" => "no", yes_or_no),
    idle!("propagation-error-behavior" => "ignore", one_of ["ignore", "panic", "panic-on-replicas"]),
    idle!("latency-monitor-threshold" => "0", integer),
    idle!("always-show-logo" => "no", yes_or_no).with(Trait::FIXED),
    idle!("enable-protected-configs" => "no", one_of ["no", "yes", "local"]).with(Trait::FIXED),
    idle!("enable-module-command" => "no", one_of ["no", "yes", "local"]).with(Trait::FIXED),
    idle!("unixsocket" => "", |words| values::only(words)?).with(Trait::FIXED),
    only!("appendonly" => "no", "this server keeps no data on disk"),
    only!("daemonize" => "no", "run it under a service manager"),
    only!("cluster-enabled" => "no", "this server is not a Redis Cluster node"),
    only!("replica-ignore-maxmemory" | "slave-ignore-maxmemory" => "yes", "a replica never evicts by itself"),
    only!("replica-read-only" | "slave-read-only" => "yes", "a replica takes writes from its primary alone"),
];
