//! Which replica to promote.

use super::probing::INFO_PERIOD;
use super::{Common, Group, Millis, Node};
use std::cmp::Reverse;

/// A replica that was cut off for longer than this many `down-after-milliseconds` is too far behind.
const CUT_OFF_FACTOR: Millis = 10;
const SIGN_OF_LIFE_AGE_MAX: Millis = 5000;

impl Group {
    /// Its place among the replicas.
    pub(super) fn best_replica(&self, common: &Common) -> Option<usize> {
        let cut_off_at = |node: &Node| Some(node.reported_at - node.report.as_ref()?.cut_off_for()?);
        let lost_at = match self.primary.followed() {
            Some(_) => Some(self.primary.role_since),
            None => self.primary.suspect_since,
        };
        // If this sentinel did not see it go, the replica that lost it last knows best when that was.
        let was_seen = self.primary.alive_at.is_some() && self.primary.followed().is_none();
        let by_replicas =
            self.replicas.iter().filter(|node| !was_seen && node.is_usable()).filter_map(cut_off_at).max();
        let lost_at = lost_at.into_iter().chain(by_replicas).min().unwrap_or(common.now);
        let rank = |node: &'_ Node| {
            let report = node.report.as_ref()?;
            let is_fit = node.is_usable()
                && node.priority != 0
                // If the primary has handed over to it, there is no better copy to wait for.
                && (!node.is_astray || self.primary.follows(&node.address, common))
                && node.alive_at.is_some_and(|then| common.now - then <= SIGN_OF_LIFE_AGE_MAX)
                && common.now - node.reported_at <= 3 * INFO_PERIOD
                && cut_off_at(node).is_none_or(|then| lost_at - then <= CUT_OFF_FACTOR * self.options.down_after);
            // Offsets can be compared only within one history.
            is_fit
                .then(|| (!node.has_followed, node.priority, Reverse(report.offset), node.run_id.to_ascii_lowercase()))
        };
        self.replicas.iter().zip(0..).filter_map(|(node, index)| Some((rank(node)?, index))).min().map(|best| best.1)
    }
}
