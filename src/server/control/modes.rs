//! Works out, from the server's state, the mode that the shards must be in.

use super::Control;
use super::startup::Stage;
use crate::config::Fsync;
use crate::engine::{Availability, DiskFault, Hold};
use crate::persistence::AofState;
use crate::server::context::Context;

impl Control {
    /// Tells the shards, if anything has changed.
    pub(super) fn update_mode(&mut self, context: &mut Context) {
        if self.derive_mode(context) {
            self.fence(context, |_, _| {});
        }
    }

    /// Returns whether that changed it. Settings that commands read go along with any barrier.
    pub(super) fn derive_mode(&mut self, context: &Context) -> bool {
        let (config, mut has_changed) = (&context.config, false);
        let has_aof = self.aof.state != AofState::Off;
        let hold = match config.persistence.appendfsync {
            _ if !has_aof => Hold::None,
            Fsync::Always => Hold::All,
            Fsync::EverySecond | Fsync::Never => Hold::Writes,
        };
        let cannot_save = self.saving.has_failed()
            && config.persistence.stop_writes_on_bgsave_error
            && !config.persistence.save.is_empty();
        let aof_fault = self.aof_fault(context).map(|os_error| DiskFault::Aof { os_error });
        let good_replicas = self.primary.good_replica_count(config, context.now);
        let is_replaying = self.restoring.as_ref().is_some_and(|restoring| restoring.source.is_aof());
        let is_starting = self.startup.stage != Stage::Done;
        let availability = match &self.upstream {
            _ if is_starting || is_replaying => Availability::Loading,
            Some(upstream) => upstream.availability(config),
            None => Availability::Ready,
        };
        let is_still = self.pauses.is_active() || (is_starting && self.startup.stage != Stage::Expiring);
        let mode = &mut self.mode;
        set(&mut mode.availability, availability, &mut has_changed);
        set(&mut mode.is_writable, !config.replica_read_only, &mut has_changed);
        set(&mut mode.has_aof, has_aof, &mut has_changed);
        set(&mut mode.hold, hold, &mut has_changed);
        set(&mut mode.disk_fault, aof_fault.or(cannot_save.then_some(DiskFault::Rdb)), &mut has_changed);
        set(
            &mut mode.lacks_replicas,
            good_replicas.is_some_and(|count| count < config.min_replicas_to_write),
            &mut has_changed,
        );
        set(&mut mode.is_replaying, is_replaying, &mut has_changed);
        set(&mut mode.is_still, is_still, &mut has_changed);
        mode.tuning = config.tuning;
        has_changed
    }
}

fn set<T: PartialEq>(field: &mut T, value: T, has_changed: &mut bool) {
    *has_changed |= *field != value;
    *field = value;
}
