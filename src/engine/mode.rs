//! The server's state as far as it decides which commands may run, and how.

use crate::commands::{Command, Error, Expiry, Flag, Outcome};
use crate::config::Tuning;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Availability {
    #[default]
    Ready,
    Loading,
    /// The link to the primary is down, and `replica-serve-stale-data` is off.
    Stale,
}

/// Checked as a command runs, not as it is parsed: a write may be parsed on a primary and get its
/// ticket on a replica.
#[derive(Clone, Copy, Default)]
pub struct Mode {
    pub is_replica: bool,
    /// There is a backlog, so effects are wanted.
    pub is_recording: bool,
    pub is_shutting_down: bool,
    /// Fewer than `min-replicas-to-write` are keeping up.
    pub lacks_replicas: bool,
    /// By DEBUG SET-ACTIVE-EXPIRE.
    pub is_sweep_paused: bool,
    pub availability: Availability,
    pub tuning: Tuning,
}

impl Mode {
    /// Whether a client may run `command`.
    #[inline]
    pub fn admit(&self, command: &Command) -> Outcome {
        let is_write = command.flags.contains(Flag::WRITE);
        match self.availability {
            _ if is_write && self.is_replica => Err(Error::READ_ONLY),
            _ if is_write && self.is_shutting_down => Err(Error::SHUTTING_DOWN),
            _ if is_write && self.lacks_replicas => Err(Error::NO_REPLICAS),
            Availability::Stale if !command.flags.contains(Flag::STALE) => Err(Error::STALE),
            Availability::Loading if !command.flags.contains(Flag::LOADING) => Err(Error::LOADING),
            _ => Ok(()),
        }
    }

    pub(super) fn admits_all(&self) -> bool {
        self.owns_keys() && !self.lacks_replicas && self.availability == Availability::Ready
    }

    /// Whether the server may remove keys of its own accord.
    #[inline]
    pub fn owns_keys(&self) -> bool {
        !self.is_replica && !self.is_shutting_down
    }

    /// What a passed deadline means to clients.
    #[inline]
    pub(super) fn expiry(&self) -> Expiry {
        if self.owns_keys() { Expiry::Delete } else { Expiry::Hide }
    }
}
