//! This process: its signals, limits, use of the machine, and the scripts that it runs.

use nix::sys::resource::{Resource, UsageWho, getrlimit, getrusage, setrlimit};
use nix::sys::time::{TimeVal, TimeValLike};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

/// Catches SIGTERM and SIGINT from its creation on.
pub struct StopSignals(Signals);

impl StopSignals {
    pub fn catch() -> io::Result<Self> {
        Signals::new([SIGTERM, SIGINT]).map(Self)
    }

    /// Blocks until the next one, and returns its name.
    pub fn wait(&mut self) -> &'static str {
        if self.0.forever().next() == Some(SIGINT) { "SIGINT" } else { "SIGTERM" }
    }
}

/// Makes a write past the limit on a file's size an error, as on a full disk, and not the process's end.
pub fn survive_size_limit() -> io::Result<()> {
    signal_hook::flag::register(
        signal_hook::consts::SIGXFSZ,
        std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false)),
    )
    .map(drop)
}

/// A panic on one thread would leave the others waiting for its tickets for ever.
pub fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        // Standard error may lead nowhere.
        let (thread, cause) = (std::thread::current(), panic.to_string());
        tracing::error!(
            "Tributary {} crashed in thread {}: {}",
            crate::VERSION,
            thread.name().unwrap_or("?"),
            cause.escape_debug()
        );
        std::process::abort();
    }));
}

/// Raises the soft limits on descriptors and locked memory to the hard ones.
pub fn raise_limits() {
    for resource in [Resource::RLIMIT_NOFILE, Resource::RLIMIT_MEMLOCK] {
        // If this fails, the lower limit shows as an error where it is met.
        let _ = getrlimit(resource).and_then(|(_, hard)| setrlimit(resource, hard, hard));
    }
}

pub struct Usage {
    pub user_time: Duration,
    pub system_time: Duration,
    pub resident_bytes: u64,
}

pub fn usage() -> Usage {
    let duration = |time: TimeVal| Duration::from_micros(time.num_microseconds() as u64);
    let times = getrusage(UsageWho::RUSAGE_SELF).map(|used| (duration(used.user_time()), duration(used.system_time())));
    let (user_time, system_time) = times.unwrap_or_default();
    Usage { user_time, system_time, resident_bytes: resident_bytes().unwrap_or(0) }
}

pub fn system_memory_bytes() -> u64 {
    nix::sys::sysinfo::sysinfo().map_or(0, |system| system.ram_total())
}

fn resident_bytes() -> Option<u64> {
    let pages: u64 = std::fs::read_to_string("/proc/self/statm").ok()?.split(' ').nth(1)?.parse().ok()?;
    Some(pages * nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE).ok()?? as u64)
}

pub fn operating_system() -> String {
    nix::sys::utsname::uname().map_or_else(
        |_| std::env::consts::OS.to_owned(),
        |name| format!("{} {} {}", name.sysname().display(), name.release().display(), name.machine().display()),
    )
}

pub fn executable() -> io::Result<std::path::PathBuf> {
    std::env::current_exe()
}

/// An operator's program. It shares this process's output, and outlives it.
pub struct Script(Child);

/// One of them is zero.
pub struct Ending {
    pub signal: i32,
    pub code: i32,
}

impl Script {
    /// The first word is its path, which is not looked for on PATH.
    pub fn start(words: &[Vec<u8>]) -> io::Result<Self> {
        let mut command = Command::new(std::path::absolute(OsStr::from_bytes(&words[0]))?);
        command.args(words[1..].iter().map(|word| OsStr::from_bytes(word))).stdin(Stdio::null()).spawn().map(Self)
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    /// `None` while it runs.
    pub fn ending(&mut self) -> Option<Ending> {
        let status = self.0.try_wait().ok()??;
        Some(Ending { signal: status.signal().unwrap_or(0), code: status.code().unwrap_or(0) })
    }

    pub fn kill(&mut self) {
        // It fails only if it has ended already.
        let _ = self.0.kill();
    }
}
