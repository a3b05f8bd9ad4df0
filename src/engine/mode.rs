//! The server's state as far as it decides which commands may run, and how.

use crate::commands::{Error, Expiry, Flag, Outcome};
use crate::config::Tuning;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Availability {
    #[default]
    Ready,
    Loading,
    /// The link to the primary is down, and `replica-serve-stale-data` is off.
    Stale,
}

/// Which batches' replies wait for the AOF.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Hold {
    #[default]
    None,
    Writes,
    /// So that no reply tells of a write that a crash would undo.
    All,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum DiskFault {
    Rdb,
    Aof { os_error: i32 },
}

/// Checked as a command runs, not as it is parsed: a write may be parsed on a primary and get its
/// ticket on a replica.
#[derive(Clone, Copy, Default)]
pub struct Mode {
    pub is_replica: bool,
    /// As a replica, it takes writes from its own clients too.
    pub is_writable: bool,
    pub has_backlog: bool,
    pub has_aof: bool,
    /// The AOF is being read, and its commands are no news to anyone.
    pub is_replaying: bool,
    pub hold: Hold,
    pub disk_fault: Option<DiskFault>,
    pub is_shutting_down: bool,
    /// The data must stand still: clients are paused, or files are being read.
    pub is_still: bool,
    /// A FAILOVER has fixed the last offset.
    pub is_handing_over: bool,
    /// Fewer than `min-replicas-to-write` are keeping up.
    pub lacks_replicas: bool,
    /// By DEBUG SET-ACTIVE-EXPIRE.
    pub is_sweep_paused: bool,
    pub availability: Availability,
    pub tuning: Tuning,
}

impl Mode {
    /// Whether a client may run a command that has these flags.
    #[inline]
    pub fn admit(&self, flags: Flag) -> Outcome {
        let is_write = flags.contains(Flag::WRITE);
        match self.availability {
            _ if is_write && ((self.is_replica && !self.is_writable) || self.is_handing_over) => Err(Error::READ_ONLY),
            _ if is_write && self.is_shutting_down => Err(Error::SHUTTING_DOWN),
            _ if is_write && let Some(fault) = self.disk_fault => Err(fault.into()),
            _ if is_write && self.lacks_replicas && !self.is_replica => Err(Error::NO_REPLICAS),
            Availability::Stale if !flags.contains(Flag::STALE) => Err(Error::STALE),
            Availability::Loading if !flags.contains(Flag::LOADING) => Err(Error::LOADING),
            _ => Ok(()),
        }
    }

    pub(super) fn admits_all(&self) -> bool {
        self.owns_keys()
            && !self.lacks_replicas
            && !self.is_handing_over
            && self.disk_fault.is_none()
            && self.availability == Availability::Ready
    }

    /// Whether the server may remove keys of its own accord.
    #[inline]
    pub fn owns_keys(&self) -> bool {
        !self.is_replica && !self.is_shutting_down && !self.is_still
    }

    /// A replica's backlog is its primary's bytes.
    pub(super) fn wants_effects(&self) -> bool {
        (self.has_aof || (self.has_backlog && !self.is_replica)) && !self.is_replaying
    }

    /// What a passed deadline means to clients that read.
    #[inline]
    pub(super) fn expiry(&self) -> Expiry {
        if self.owns_keys() { Expiry::Delete } else { Expiry::Hide }
    }
}

impl From<DiskFault> for Error {
    fn from(fault: DiskFault) -> Self {
        match fault {
            DiskFault::Rdb => Self::CANNOT_SAVE,
            DiskFault::Aof { os_error } => Self::cannot_append(os_error),
        }
    }
}
