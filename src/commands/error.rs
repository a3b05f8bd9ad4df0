//! Error replies, worded as Redis 7.2's.

use crate::resp::Args;
use std::borrow::Cow;

/// The text of an error reply, beginning with its code. It may quote a client's raw bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(Cow<'static, [u8]>);

pub type Outcome<T = ()> = Result<T, Error>;

impl Error {
    pub const SYNTAX: Self = Self::fixed("ERR syntax error");
    pub const NOT_INTEGER: Self = Self::fixed("ERR value is not an integer or out of range");
    pub const NOT_INT32: Self = Self::fixed("ERR value is out of range, value must between -2147483648 and 2147483647");
    pub const NOT_FLOAT: Self = Self::fixed("ERR value is not a valid float");
    pub const NOT_FINITE: Self = Self::fixed("ERR increment would produce NaN or Infinity");
    pub const OVERFLOW: Self = Self::fixed("ERR increment or decrement would overflow");
    pub const NO_SUCH_KEY: Self = Self::fixed("ERR no such key");
    pub const NO_SUCH_DB: Self = Self::fixed("ERR DB index is out of range");
    pub const BAD_FOOTER: Self = Self::fixed("ERR DUMP payload version or checksum are wrong");
    pub const WRONG_TYPE: Self = Self::fixed("WRONGTYPE Operation against a key holding the wrong kind of value");
    pub const OUT_OF_MEMORY: Self = Self::fixed("OOM command not allowed when used memory > 'maxmemory'.");
    pub const NO_REPLICAS: Self = Self::fixed("NOREPLICAS Not enough good replicas to write.");
    pub const READ_ONLY: Self = Self::fixed("READONLY You can't write against a read only replica.");
    pub const LOADING: Self = Self::fixed("LOADING Redis is loading the dataset in memory");
    pub const STALE: Self =
        Self::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
    pub const CANNOT_SAVE: Self = Self::fixed(
        "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk. Writes are \
         refused until a save succeeds, as stop-writes-on-bgsave-error asks. The log has the cause.",
    );
    pub const ROLE_CHANGED: Self =
        Self::fixed("UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)");
    pub const SHUTTING_DOWN: Self = Self::fixed("ERR the server is shutting down and takes no more writes");

    pub const fn fixed(text: &'static str) -> Self {
        Self(Cow::Borrowed(text.as_bytes()))
    }

    pub fn new(text: impl Into<Vec<u8>>) -> Self {
        Self(Cow::Owned(text.into()))
    }

    pub fn quoting(before: &str, argument: &[u8], after: &str) -> Self {
        Self::new([before.as_bytes(), quotable(argument, usize::MAX), after.as_bytes()].concat())
    }

    pub fn cannot_append(os_error: i32) -> Self {
        let cause = std::io::Error::from_raw_os_error(os_error).to_string();
        Self::new(format!(
            "MISCONF Errors writing to the AOF file: {}",
            cause.split(" (os error").next().unwrap_or(&cause)
        ))
    }

    pub fn arity(command: &str) -> Self {
        Self::new(format!("ERR wrong number of arguments for '{command}' command"))
    }

    /// For a request that begins with a command and its subcommand.
    pub fn subcommand_syntax(args: Args) -> Self {
        let advice = format!("'. Try {} HELP.", String::from_utf8_lossy(&args[0]).to_uppercase());
        Self::quoting("ERR unknown subcommand or wrong number of arguments for '", quotable(&args[1], 128), &advice)
    }

    pub fn text(&self) -> &[u8] {
        &self.0
    }
}

/// As much of an argument as Redis quotes: up to `len_max` bytes, and up to the first NUL.
pub fn quotable(argument: &[u8], len_max: usize) -> &[u8] {
    &argument[..argument.iter().take(len_max).take_while(|byte| **byte != 0).count()]
}
