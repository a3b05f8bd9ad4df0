//! Reads what a group's nodes answer.

use super::link::{LinkId, Topic};
use super::node::Kind;
use super::report::Report;
use super::{Action, Common, Group, Millis};
use crate::resp::{Value, printable};

impl Group {
    /// Returns a hello, which may be about any group.
    pub(super) fn handle_reply(&mut self, id: LinkId, reply: Value, common: &mut Common) -> Option<Vec<u8>> {
        let index = self.nodes_mut().position(|node| node.link(id).is_some())?;
        let link = self.node_mut(index).link(id)?;
        link.heard_at = common.now;
        let Some((topic, asked_at)) = link.pending.pop_front() else {
            link.note_success();
            let [kind, _, hello] = reply.items() else { return None };
            return hello.text().filter(|_| kind.text() == Some(b"message")).map(Vec::from);
        };
        match (topic, &reply) {
            (Topic::Hello, Value::Integer(_)) => link.note_success(),
            (Topic::Ping, _) => self.handle_pong(index, &reply, common),
            (Topic::Opinion, _) => self.handle_opinion(index, &reply, asked_at, common),
            (Topic::Handover, _) => self.handle_handover_reply(&reply, common),
            (Topic::Auth, Value::Error(error)) => {
                // The rest may quote the password.
                let code = error.split(|byte| *byte == b' ').next().unwrap_or_default();
                self.complain(index, "refuses the password", code, common)
            }
            (Topic::Reconfiguration, Value::Error(error)) => self.complain(index, "cannot be set up", error, common),
            (Topic::Info, Value::Text(info)) => {
                let info = String::from_utf8_lossy(info).into_owned();
                match Report::parse(&info) {
                    Ok(report) => self.handle_report(index, (report, info), asked_at, common),
                    Err(cause) => self.complain(index, "sent a malformed INFO", cause.as_bytes(), common),
                }
            }
            _ => {}
        }
        None
    }

    fn complain(&mut self, index: usize, problem: &str, cause: &[u8], common: &mut Common) {
        let complaint = format!("{} {problem}: {}", self.describe(self.node(index), common), printable(cause));
        if std::mem::replace(&mut self.node_mut(index).last_complaint, complaint.clone()) != complaint {
            common.actions.push(Action::Warn(complaint));
        }
    }

    fn handle_pong(&mut self, index: usize, reply: &Value, common: &mut Common) {
        let node = self.node_mut(index);
        node.answered_at = Some(common.now);
        match reply {
            Value::Text(text) if text == b"PONG" => node.rebooted_at = None,
            Value::Error(error) if error.starts_with(b"LOADING") || error.starts_with(b"MASTERDOWN") => {}
            Value::Error(error) if error.starts_with(b"BUSY") => {
                if node.down_since.is_some() {
                    self.send(index, Topic::Nothing, &["SCRIPT", "KILL"], common);
                }
                return;
            }
            Value::Error(error) => {
                // The password may be right on a later try.
                node.commands.close(common);
                return self.complain(index, "refuses PING", error, common);
            }
            _ => return,
        }
        (node.suspect_since, node.alive_at) = (None, Some(common.now));
        node.commands.note_success();
    }

    fn handle_report(&mut self, index: usize, (report, info): (Report, String), asked_at: Millis, common: &mut Common) {
        let (primary, node) = (self.primary.address.clone(), self.node_mut(index));
        let has_rebooted = !node.run_id.is_empty() && node.run_id != report.run_id;
        let was_primary = node.report.as_ref().map_or(node.kind == Kind::Primary, |old| old.primary().is_none());
        let (is_primary, priority, listed) = (report.primary().is_none(), report.priority(), report.replicas.clone());
        node.is_owed_abort &= report.is_handing_over;
        (node.run_id, node.report, node.info, node.reported_at) = (report.run_id.clone(), Some(report), info, asked_at);
        if has_rebooted {
            (node.rebooted_at, node.has_followed) = (Some(common.now), false);
        }
        node.is_astray = is_primary && node.kind == Kind::Replica && (node.is_astray || has_rebooted);
        node.has_followed |= node.follows(&primary, common);
        node.priority = priority.unwrap_or(node.priority);
        if is_primary != was_primary {
            (node.role_since, node.misplaced_since) = (common.now, None);
            let channel = if is_primary == (node.kind == Kind::Primary) { "+role-change" } else { "-role-change" };
            let role = if is_primary { Kind::Primary } else { Kind::Replica }.name();
            common.announce(
                channel,
                format!("{} new reported role is {role}", self.describe(self.node(index), common)),
                false,
            );
        }
        if has_rebooted {
            self.notice("+reboot", self.node(index), common);
        }
        if self.node(index).is_owed_abort {
            self.send(index, Topic::Nothing, &["FAILOVER", "ABORT"], common);
        }
        if index > 0 {
            return self.repair(index - 1, common);
        }
        for address in listed {
            if !common.can_compare(&address) {
                self.complain(0, "lists a replica by a name that is not resolved", address.host.as_bytes(), common);
            } else if self.add_replica(address, common) {
                self.notice("+slave", self.replicas.last().expect("just added"), common);
            }
        }
    }
}
