//! Puts right a server that is not where the configuration has it, such as an old primary that returns.

use super::gossip::HELLO_PERIOD;
use super::link::Topic;
use super::probing::INFO_PERIOD;
use super::{Common, Group, Millis};

/// It may be this sentinel that is out of date, and by then a hello would have said so.
const STRAY_PRIMARY_WAIT: Millis = 4 * HELLO_PERIOD;

impl Group {
    /// For a replica that has just reported.
    pub(super) fn repair(&mut self, index: usize, common: &mut Common) {
        let (primary, node) = (&self.primary, &mut self.replicas[index]);
        let is_in_doubt =
            common.settings.resolve_hostnames && node.followed().is_some_and(|it| !common.can_compare(it));
        let is_primary_sound = primary.down_since.is_none()
            && primary.reports_primary_role()
            && common.now - primary.reported_at < 2 * INFO_PERIOD;
        // One server under two addresses must not be made its own replica.
        let is_in_place = node.follows(&primary.address, common) || node.run_id == primary.run_id;
        if is_in_place || is_in_doubt || !is_primary_sound || self.failover.is_some() || common.tilted_at.is_some() {
            return node.misplaced_since = None;
        }
        // Another sentinel may be repointing replicas a few at a time.
        let (wait, channel) = match node.followed() {
            None => (STRAY_PRIMARY_WAIT, "+convert-to-slave"),
            Some(_) => (STRAY_PRIMARY_WAIT.max(self.options.failover_timeout), "+fix-slave-config"),
        };
        if common.now - *node.misplaced_since.get_or_insert(common.now) > wait {
            node.misplaced_since = None;
            // It would refuse a new primary.
            if node.report.as_ref().is_some_and(|report| report.is_handing_over) {
                self.send(1 + index, Topic::Nothing, &["FAILOVER", "ABORT"], common);
            }
            self.send_slaveof(index, Some(self.primary.address.clone()), common);
            self.notice(channel, &self.replicas[index], common);
        }
    }
}
