//! The directives that have an effect.

use super::directives::{Access, Directive, Trait};
use super::values;
use super::{BULK_BYTES_MAX, Config, DisklessLoad, Fsync, LogLevel, Permission, Policy, SHARDS_MAX};
use super::{Candidates, Events, Ranking, RdbVersion};
use crate::resp::Limits;
use std::time::Duration;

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
const PERMISSIONS: &[(&str, Permission)] =
    &[("no", Permission::No), ("yes", Permission::Yes), ("local", Permission::Local)];
const CHANNEL_DEFAULTS: &[(&str, bool)] = &[("allchannels", true), ("resetchannels", false)];
const FSYNC: &[(&str, Fsync)] = &[("everysec", Fsync::EverySecond), ("always", Fsync::Always), ("no", Fsync::Never)];
const SUPERVISORS: &[(&str, &str)] = &[("systemd", "systemd"), ("auto", "auto"), ("no", "no")];
const DISKLESS_LOAD: &[(&str, DisklessLoad)] = &[
    ("disabled", DisklessLoad::Disabled),
    ("on-empty-db", DisklessLoad::OnEmptyDb),
    ("swapdb", DisklessLoad::Swapdb),
    ("flush-before-load", DisklessLoad::FlushBeforeLoad),
];
const POLICIES: &[(&str, Policy)] = &[("auto", Policy::Auto), ("yes", Policy::Yes), ("no", Policy::No)];
const BACKENDS: &[(&str, Policy)] = &[("auto", Policy::Auto), ("uring", Policy::Yes), ("epoll", Policy::No)];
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

pub(super) static EFFECTIVE: &[Directive] = &[
    directive!("port" => port, integer 0..=65535).with(Trait::FIXED),
    directive!("unixsocket" => unixsocket, text).with(Trait::FIXED),
    directive!("unixsocketperm" => unixsocketperm, |words, _| values::file_mode(words)?, |mode| format!("{mode:o}"))
        .with(Trait::FIXED),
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
    directive!("io-backend" => io_backend, choice BACKENDS).with(Trait::FIXED),
    directive!("pin-shards" => pin_shards, choice POLICIES).with(Trait::FIXED),
    directive!("server-cpulist" | "server_cpulist" => server_cpulist, |words, _| values::cpu_list(words)?,
        |cpus| cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(","))
    .with(Trait::FIXED),
    directive!("dedicated-coordinator" => dedicated_coordinator, choice POLICIES).with(Trait::FIXED),
    directive!("disable-thp" => disable_thp, yes_or_no).with(Trait::FIXED),
    directive!("daemonize" => daemonize, yes_or_no).with(Trait::FIXED),
    directive!("supervised" => supervised, choice SUPERVISORS).with(Trait::FIXED),
    directive!("dir" => dir, text).with(Trait::PROTECTED),
    directive!("logfile" => logfile, text).with(Trait::FIXED),
    directive!("loglevel" => loglevel, choice LOG_LEVELS),
    directive!("enable-debug-command" => enable_debug_command, choice PERMISSIONS).with(Trait::FIXED),
    directive!("enable-protected-configs" => enable_protected_configs, choice PERMISSIONS).with(Trait::FIXED),
    directive!("shutdown-timeout" => shutdown_timeout, seconds 0..=INT_MAX),
    directive!("shutdown-on-sigterm" => shutdown_on_sigterm,
        |words, _| values::shutdown_options(words)?, |options| values::show_shutdown_options(*options))
    .with(Trait::WORDS),
    directive!("shutdown-on-sigint" => shutdown_on_sigint,
        |words, _| values::shutdown_options(words)?, |options| values::show_shutdown_options(*options))
    .with(Trait::WORDS),
    directive!("proto-max-bulk-len" => proto_max_bulk_len, size MIB..=BULK_BYTES_MAX as i64),
    directive!("client-query-buffer-limit" => client_query_buffer_limit, size MIB..=Limits::REQUEST_BYTES_MAX as i64),
    directive!("client-output-pause-size" => client_output_pause_size, size MIB..=i64::MAX),
    directive!("client-output-buffer-limit" => output_limits,
        |words, old| values::output_limits(words, *old)?, |limits| values::show_output_limits(*limits))
    .with(Trait::WORDS),
    directive!("replicaof" | "slaveof" => replicaof, |words, _| values::primary(words)?,
        |primary| primary.as_ref().map_or(String::new(), |primary| format!("{} {}", primary.host, primary.port)))
    .with(Trait::FIXED.union(Trait::WORDS)),
    directive!("masterauth" | "primaryauth" => masterauth, text).with(Trait::SECRET),
    directive!("masteruser" | "primaryuser" => masteruser, text).with(Trait::SECRET),
    directive!("replica-serve-stale-data" | "slave-serve-stale-data" => replica_serve_stale_data, yes_or_no),
    directive!("replica-priority" | "slave-priority" => replica_priority, integer 0..=INT_MAX),
    directive!("min-replicas-to-write" | "min-slaves-to-write" => min_replicas_to_write, integer 0..=INT_MAX),
    directive!("min-replicas-max-lag" | "min-slaves-max-lag" => min_replicas_max_lag, seconds 0..=INT_MAX),
    directive!("repl-backlog-size" => repl_backlog_size,
        |words, _| values::size(words, 1..=i64::MAX)?.max(BACKLOG_BYTES_MIN) as u64, |size| size.to_string()),
    directive!("repl-backlog-disk-size" => repl_backlog_disk_size,
        |words, _| values::size_or_auto(words)?, |size| size.map_or("auto".into(), |size| size.to_string())),
    directive!("repl-backlog-spill-threshold" => repl_backlog_spill_threshold, size MIB..=i64::MAX),
    directive!("repl-timeout" => repl_timeout, seconds 1..=INT_MAX),
    directive!("repl-ping-replica-period" | "repl-ping-slave-period" => repl_ping_replica_period, seconds 1..=INT_MAX),
    directive!("repl-diskless-sync-delay" => repl_diskless_sync_delay, seconds 0..=INT_MAX),
    directive!("repl-diskless-sync-max-replicas" => repl_diskless_sync_max_replicas, integer 0..=INT_MAX),
    directive!("repl-diskless-sync" => repl_diskless_sync, yes_or_no),
    directive!("repl-diskless-load" => repl_diskless_load, |words, _| Some(values::choice(words, DISKLESS_LOAD)?),
        |policy| values::name_of_choice(policy.unwrap_or(DisklessLoad::Disabled), DISKLESS_LOAD)),
    directive!("repl-backlog-ttl" => repl_backlog_ttl, seconds 0..=i64::MAX),
    directive!("repl-disable-tcp-nodelay" => repl_disable_tcp_nodelay, yes_or_no),
    directive!("replica-read-only" | "slave-read-only" => replica_read_only, yes_or_no),
    directive!("replica-refuse-empty-primary" => replica_refuse_empty_primary, yes_or_no),
    directive!("replica-announce-ip" | "slave-announce-ip" => replica_announce_ip,
        |words, _| values::host_or_nothing(words)?, |host| host.clone()),
    directive!("replica-announce-port" | "slave-announce-port" => replica_announce_port, integer 0..=65535),
    directive!("replica-announced" => replica_announced, yes_or_no),
    directive!("save" => persistence.save, |words, _| values::save_rules(words)?, |rules| values::show_save_rules(rules))
        .with(Trait::WORDS.union(Trait::CUMULATIVE)),
    directive!("dbfilename" => persistence.dbfilename, |words, _| values::not_empty(words)?, |name| name.clone())
        .with(Trait::PROTECTED),
    directive!("stop-writes-on-bgsave-error" => persistence.stop_writes_on_bgsave_error, yes_or_no),
    directive!("rdb-del-sync-files" => persistence.rdb_del_sync_files, yes_or_no),
    directive!("appendonly" => persistence.appendonly, yes_or_no),
    directive!("appendfilename" => persistence.appendfilename, |words, _| values::file_name(words)?, |name| name.clone())
        .with(Trait::FIXED),
    directive!("appenddirname" => persistence.appenddirname, |words, _| values::file_name(words)?, |name| name.clone())
        .with(Trait::FIXED),
    directive!("appendfsync" => persistence.appendfsync, choice FSYNC),
    directive!("auto-aof-rewrite-percentage" => persistence.auto_aof_rewrite_percentage, integer 0..=INT_MAX),
    directive!("auto-aof-rewrite-min-size" => persistence.auto_aof_rewrite_min_size, size 0..=i64::MAX),
    directive!("aof-load-truncated" => persistence.aof_load_truncated, yes_or_no),
    directive!("rdb-key-save-delay" => persistence.rdb_key_save_delay_micros, integer 0..=INT_MAX),
    directive!("key-load-delay" => persistence.key_load_delay_micros, integer 0..=INT_MAX),
    directive!("repl-zero-copy" => repl_zero_copy, choice POLICIES),
    directive!("rdbcompression" => rdbcompression, yes_or_no),
    directive!("rdb-version" => tuning.rdb_version, choice RDB_VERSIONS),
    directive!("pidfile" => pidfile, text).with(Trait::FIXED),
    directive!("maxmemory" => tuning.eviction.bytes_max, size 0..=i64::MAX),
    Directive {
        names: &["maxmemory-policy"],
        traits: Trait::empty(),
        access: Access::Field {
            get: |config| config.eviction_policy_name().into(),
            set: |Config { tuning, .. }, words| {
                (tuning.eviction.candidates, tuning.eviction.ranking) = values::choice(words, EVICTION_POLICIES)?;
                Ok(())
            },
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
    directive!("aclfile" => aclfile, text).with(Trait::FIXED),
    directive!("acl-pubsub-default" => grants_all_channels, choice CHANNEL_DEFAULTS),
    directive!("acllog-max-len" => tuning.acllog_max_len, integer 0..=i64::MAX),
    directive!("busy-reply-threshold" | "lua-time-limit" => tuning.busy_after_millis, integer 0..=i64::MAX),
    directive!("tracking-table-max-keys" => tuning.tracked_keys_max, integer 0..=i64::MAX),
    directive!("slowlog-log-slower-than" | "commandlog-execution-slower-than" => tuning.timing.slow_micros,
        integer -1..=i64::MAX),
    directive!("slowlog-max-len" | "commandlog-slow-execution-max-len" => tuning.timing.slow_log_len,
        integer 0..=i64::MAX),
    directive!("latency-monitor-threshold" => tuning.timing.spike_millis, integer 0..=i64::MAX),
    directive!("latency-tracking" => tuning.timing.keeps_histograms, yes_or_no),
    directive!("latency-tracking-info-percentiles" => percentiles, |words, _| values::percentiles(words)?,
        |list| list.iter().map(f64::to_string).collect::<Vec<_>>().join(" "))
    .with(Trait::WORDS),
    directive!("metrics-port" => metrics_port, integer 0..=65535).with(Trait::FIXED),
    only!("cluster-enabled" => "no", "this server is not a Redis Cluster node"),
    only!("replica-ignore-maxmemory" | "slave-ignore-maxmemory" => "yes", "a replica never evicts by itself"),
    only!("rdma-port" => "0", "this server has no RDMA"),
    only!("bind-source-addr" => "", "the system chooses the address of an outgoing connection"),
    only!("unixsocketgroup" => "", "the socket has the server's own group"),
    only!("import-mode" => "no", "a primary always expires its keys"),
];
