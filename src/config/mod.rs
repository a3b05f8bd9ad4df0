//! Settings, under Redis's names, from a file, the command line or CONFIG SET.

#[macro_use]
mod declare;
mod directives;
mod document;
mod load;
mod persistence;
mod rewrite;
mod table;
mod tls;
mod tuning;
pub mod values;

pub use directives::{Directive, Trait, directives, find_directive};
pub use document::Document;
#[cfg(any(test, feature = "stages"))]
pub use load::load_sentinel_text;
pub use load::{ConfigError, Loaded, SentinelLine, load};
pub use persistence::{Fsync, Persistence, SaveRule, ShutdownOptions};
pub use rewrite::{rewrite, rewrite_directive, rewrite_sentinel_lines};
pub use tls::Tls;
pub use tuning::{Candidates, Events, Eviction, Packing, Ranking, RdbVersion, Timing, Tuning};

use crate::runtime::files::path_of;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

pub const SHARDS_MAX: u16 = 1024;
/// The most that `proto-max-bulk-len` can be, and the longest string that a primary may send.
pub const BULK_BYTES_MAX: usize = 1 << 30;

/// Each field is the directive of the same name; `docs/configuration.md` says what they do.
#[derive(Clone)]
pub struct Config {
    pub file: Option<PathBuf>,
    /// The working folder at start-up, which relative includes are in.
    pub start_folder: PathBuf,
    pub port: u16,
    pub unixsocket: Vec<u8>,
    pub unixsocketperm: u32,
    pub daemonize: bool,
    pub supervised: &'static str,
    pub bind: Vec<String>,
    pub tcp_backlog: i32,
    pub tcp_keepalive: Duration,
    pub timeout: Duration,
    pub protected_mode: bool,
    pub requirepass: Vec<u8>,
    pub aclfile: Vec<u8>,
    /// `acl-pubsub-default`.
    pub grants_all_channels: bool,
    /// What follows `user` on each such line, with the line's place. They are read once, at start-up.
    pub user_lines: Vec<(Vec<values::Word>, String)>,
    /// From `rename-command`.
    pub renames: Vec<(values::Word, values::Word)>,
    /// `latency-tracking-info-percentiles`.
    pub percentiles: Vec<f64>,
    pub metrics_port: u16,
    pub maxclients: usize,
    pub databases: u16,
    pub shards: u16,
    /// Whether to use io_uring.
    pub io_backend: Policy,
    pub pin_shards: Policy,
    pub server_cpulist: Vec<usize>,
    pub dedicated_coordinator: Policy,
    pub disable_thp: bool,
    pub dir: Vec<u8>,
    pub logfile: Vec<u8>,
    pub loglevel: LogLevel,
    pub enable_debug_command: Permission,
    pub enable_protected_configs: Permission,
    pub shutdown_on_sigterm: ShutdownOptions,
    pub shutdown_on_sigint: ShutdownOptions,
    pub shutdown_timeout: Duration,
    pub proto_max_bulk_len: usize,
    pub client_query_buffer_limit: usize,
    pub client_output_pause_size: usize,
    pub output_limits: OutputLimits,
    pub replicaof: Option<Endpoint>,
    pub masterauth: Vec<u8>,
    pub masteruser: Vec<u8>,
    pub replica_serve_stale_data: bool,
    pub replica_priority: i32,
    pub min_replicas_to_write: usize,
    pub min_replicas_max_lag: Duration,
    pub repl_backlog_size: u64,
    /// `None` is `auto`.
    pub repl_backlog_disk_size: Option<u64>,
    pub repl_backlog_spill_threshold: u64,
    pub repl_timeout: Duration,
    pub repl_ping_replica_period: Duration,
    pub repl_diskless_sync_delay: Duration,
    pub repl_diskless_sync_max_replicas: usize,
    pub repl_diskless_sync: bool,
    /// `None` is `Disabled`, except that a server without persistence stores nothing.
    pub repl_diskless_load: Option<DisklessLoad>,
    pub repl_backlog_ttl: Duration,
    pub repl_disable_tcp_nodelay: bool,
    pub replica_read_only: bool,
    pub replica_refuse_empty_primary: bool,
    pub replica_announce_ip: String,
    pub replica_announce_port: u16,
    pub replica_announced: bool,
    pub persistence: Persistence,
    pub repl_zero_copy: Policy,
    pub rdbcompression: bool,
    pub tuning: Tuning,
    pub tls: Tls,
    pub pidfile: Vec<u8>,
    /// The values given to directives that have no effect, by name.
    pub ignored: BTreeMap<&'static str, Vec<u8>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            file: None,
            start_folder: PathBuf::new(),
            port: 6379,
            unixsocket: Vec::new(),
            unixsocketperm: 0,
            daemonize: false,
            supervised: "no",
            bind: vec!["*".into(), "-::*".into()],
            tcp_backlog: 511,
            tcp_keepalive: Duration::from_secs(300),
            timeout: Duration::ZERO,
            protected_mode: true,
            requirepass: Vec::new(),
            aclfile: Vec::new(),
            grants_all_channels: false,
            user_lines: Vec::new(),
            renames: Vec::new(),
            percentiles: vec![50.0, 99.0, 99.9],
            metrics_port: 0,
            maxclients: 10_000,
            databases: 16,
            shards: crate::runtime::executor::usable_cores().min(SHARDS_MAX.into()) as u16,
            io_backend: Policy::Auto,
            pin_shards: Policy::Auto,
            server_cpulist: Vec::new(),
            dedicated_coordinator: Policy::Auto,
            disable_thp: true,
            dir: b".".into(),
            logfile: Vec::new(),
            loglevel: LogLevel::Notice,
            enable_debug_command: Permission::Local,
            enable_protected_configs: Permission::No,
            shutdown_on_sigterm: ShutdownOptions::empty(),
            shutdown_on_sigint: ShutdownOptions::empty(),
            shutdown_timeout: Duration::from_secs(10),
            proto_max_bulk_len: 512 << 20,
            client_query_buffer_limit: 1 << 30,
            client_output_pause_size: 1 << 30,
            output_limits: OutputLimits {
                normal: OutputLimit::default(),
                replica: OutputLimit {
                    hard_bytes: 256 << 20,
                    soft_bytes: 64 << 20,
                    soft_time: Duration::from_secs(60),
                },
                pubsub: OutputLimit { hard_bytes: 32 << 20, soft_bytes: 8 << 20, soft_time: Duration::from_secs(60) },
            },
            replicaof: None,
            masterauth: Vec::new(),
            masteruser: Vec::new(),
            replica_serve_stale_data: true,
            replica_priority: 100,
            min_replicas_to_write: 0,
            min_replicas_max_lag: Duration::from_secs(10),
            repl_backlog_size: 1 << 20,
            repl_backlog_disk_size: None,
            repl_backlog_spill_threshold: 32 << 20,
            repl_timeout: Duration::from_secs(60),
            repl_ping_replica_period: Duration::from_secs(10),
            repl_diskless_sync_delay: Duration::from_secs(5),
            repl_diskless_sync_max_replicas: 0,
            repl_diskless_sync: true,
            repl_diskless_load: None,
            repl_backlog_ttl: Duration::from_secs(3600),
            repl_disable_tcp_nodelay: false,
            replica_read_only: true,
            replica_refuse_empty_primary: false,
            replica_announce_ip: String::new(),
            replica_announce_port: 0,
            replica_announced: true,
            persistence: Persistence::default(),
            repl_zero_copy: Policy::Auto,
            rdbcompression: true,
            tuning: Tuning::default(),
            tls: Tls::default(),
            pidfile: Vec::new(),
            ignored: BTreeMap::new(),
        }
    }
}

impl Config {
    /// How much of the stream stays in memory before older parts move to the disk.
    pub fn backlog_memory_bytes(&self) -> u64 {
        self.repl_backlog_size.max(self.repl_backlog_spill_threshold)
    }

    pub fn unixsocket_path(&self) -> Option<PathBuf> {
        (!self.unixsocket.is_empty()).then(|| path_of(&self.dir).join(path_of(&self.unixsocket)))
    }

    pub fn aclfile_path(&self) -> Option<PathBuf> {
        (!self.aclfile.is_empty()).then(|| path_of(&self.dir).join(path_of(&self.aclfile)))
    }

    /// A daemon always has one.
    pub fn pidfile_path(&self) -> Option<PathBuf> {
        let name =
            if self.pidfile.is_empty() { self.daemonize.then_some(&b"/var/run/redis.pid"[..])? } else { &self.pidfile };
        Some(path_of(&self.dir).join(path_of(name)))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// What REPLICAOF's two words name, which is nobody for NO ONE.
    pub fn of_primary(host: &[u8], port: &[u8]) -> Result<Option<Self>, &'static str> {
        if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            return Ok(None);
        }
        let port =
            crate::resp::parse_integer(port).and_then(|port| port.try_into().ok()).ok_or("Invalid master port")?;
        Self::new(host, port).ok_or("Invalid master host").map(Some)
    }

    pub fn is(&self, other: &Self) -> bool {
        self.port == other.port && self.host.eq_ignore_ascii_case(&other.host)
    }

    /// `None` unless `host` could be a host name or an address. It goes into logs and INFO as it is.
    pub fn new(host: &[u8], port: u16) -> Option<Self> {
        let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:%".contains(byte);
        let is_valid = (1..=255).contains(&host.len()) && host.iter().all(is_allowed);
        is_valid.then(|| Self { host: String::from_utf8_lossy(host).into(), port })
    }
}

impl std::fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}

#[derive(Clone, Copy)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

/// Zero bytes means no limit.
#[derive(Clone, Copy, Default)]
pub struct OutputLimit {
    pub hard_bytes: u64,
    pub soft_bytes: u64,
    pub soft_time: Duration,
}

impl OutputLimit {
    /// `over_soft_since` is the caller's memory of when the soft limit was passed.
    pub fn is_exceeded(
        &self,
        unsent_bytes: u64,
        over_soft_since: &mut Option<std::time::Instant>,
        now: std::time::Instant,
    ) -> bool {
        let is_over = |limit: u64| limit > 0 && unsent_bytes >= limit;
        *over_soft_since = is_over(self.soft_bytes).then(|| over_soft_since.unwrap_or(now));
        is_over(self.hard_bytes) || over_soft_since.is_some_and(|since| now - since > self.soft_time)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
    Nothing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Permission {
    No,
    Yes,
    Local,
}

impl Permission {
    pub fn covers(self, is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && is_local)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DisklessLoad {
    Disabled,
    OnEmptyDb,
    Swapdb,
    FlushBeforeLoad,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Policy {
    Auto,
    Yes,
    No,
}
