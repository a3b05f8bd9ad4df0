//! A snapshot as it was cut, and which of the waiting replicas can take it.

use super::Follower;
use super::readers::Readers;
use crate::config::RdbVersion;
use crate::rdb::{Contents, Plan, Style};
use crate::replication::{Position, ReplicationId};
use std::time::Instant;
use tracing::warn;

pub struct Cut {
    pub position: Position,
    pub style: Style,
    pub contents: Contents,
    /// `rdb-version`.
    pub forced: Option<RdbVersion>,
}

impl Cut {
    /// `None` if its style cannot hold the data. Then nobody takes it.
    pub fn plan(&self) -> Option<Plan> {
        self.plan_for(self.style.version).ok()
    }

    /// Gives it to the replica if it is the version that this one should have, and returns whether it did.
    pub(super) fn offer<C>(
        &self,
        follower: &mut Follower<C>,
        end_mark: Option<ReplicationId>,
        readers: &mut Readers,
        now: Instant,
    ) -> bool {
        let ceiling = self.forced.unwrap_or(follower.ceiling);
        match self.plan_for(ceiling) {
            Ok(own)
                if self.plan().is_some_and(|plan| plan.version == own.version)
                    && (follower.product().trailers() == self.style.trailers
                        || !self.contents.depends_on_trailers())
                    && (self.forced.is_none() || ceiling == self.style.version) =>
            {
                own.omission
                    .inspect(|what| warn!("Replica {follower} gets RDB version {}, without {what}", own.version as u8));
                follower.begin_snapshot(self.position, end_mark, own.version, now);
                return true;
            }
            Ok(_) => {}
            Err(_) if self.forced.is_none() && follower.is_tool() && ceiling < RdbVersion::V13 => {
                follower.ceiling = RdbVersion::V13;
            }
            Err(cause) => {
                follower.refuse(&cause, now);
                readers.note_refusal(&follower.address, now);
            }
        }
        false
    }

    fn plan_for(&self, ceiling: RdbVersion) -> Result<Plan, String> {
        self.contents.plan(ceiling).map(|plan| Plan { version: self.forced.unwrap_or(plan.version), ..plan })
    }
}
