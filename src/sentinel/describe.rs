//! What a sentinel reports of its nodes, under Redis's field names.

use super::daemon::Daemon;
use super::machine::{Common, Group, Kind, Millis, Node};
use crate::resp::{Args, Reply};
use std::fmt::Display;

#[derive(Default)]
pub struct Fields(pub Vec<(String, String)>);

impl Fields {
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        self.0.push((name.to_string(), value.to_string()));
    }
}

pub fn describe_node(node: &Node, group: &Group, common: &Common, reply: &mut Reply) {
    let (mut fields, address, is_primary) =
        (Fields::default(), common.announced(&node.address), node.kind == Kind::Primary);
    let age = |then: Millis| common.now - then;
    let agreed_down_since = group.agreed_down_since.filter(|_| is_primary);
    let failover_state = group.failover_state().filter(|_| is_primary);
    let flags = [
        ("s_down", node.down_since.is_some()),
        ("o_down", agreed_down_since.is_some()),
        (node.kind.name(), true),
        ("disconnected", !node.is_connected()),
        ("master_down", node.opinion.said_down_at.is_some() && group.primary.down_since.is_some()),
        ("failover_in_progress", failover_state.is_some()),
    ];
    fields.add("name", if is_primary { group.name.clone() } else { node.name() });
    fields.add("ip", address.host);
    fields.add("port", address.port);
    fields.add("runid", &node.run_id);
    fields.add("flags", Vec::from_iter(flags.iter().filter(|flag| flag.1).map(|flag| flag.0)).join(","));
    fields.add("link-pending-commands", node.pending_count());
    fields.add("link-refcount", 1);
    failover_state.inspect(|state| fields.add("failover-state", state));
    fields.add("last-ping-sent", node.suspect_since.map_or(0, age));
    fields.add("last-ok-ping-reply", age(node.alive_at.unwrap_or(node.added_at)));
    fields.add("last-ping-reply", age(node.answered_at.unwrap_or(node.added_at)));
    node.down_since.inspect(|since| fields.add("s-down-time", age(*since)));
    agreed_down_since.inspect(|since| fields.add("o-down-time", age(*since)));
    fields.add("down-after-milliseconds", group.options.down_after);
    if node.kind != Kind::Sentinel {
        let reported = |_| if node.reports_primary_role() { Kind::Primary } else { Kind::Replica };
        fields.add("info-refresh", age(node.reported_at));
        fields.add("role-reported", node.report.as_ref().map_or(node.kind, reported).name());
        fields.add("role-reported-time", age(node.role_since));
    }
    match node.kind {
        Kind::Primary => add_group_fields(group, &mut fields),
        Kind::Replica => add_replica_fields(node, &mut fields),
        Kind::Sentinel => {
            let (leader, epoch) = node.opinion.vote.clone().unwrap_or(("?".into(), 0));
            fields.add("last-hello-message", age(node.hello_heard_at));
            fields.add("voted-leader", leader);
            fields.add("voted-leader-epoch", epoch);
        }
    }
    reply.map(fields.0.len());
    fields.0.iter().for_each(|(name, value)| reply.named(name).bulk(value));
}

fn add_group_fields(group: &Group, fields: &mut Fields) {
    let options = &group.options;
    fields.add("config-epoch", group.config_epoch);
    fields.add("num-slaves", group.replicas.len());
    fields.add("num-other-sentinels", group.sentinels.len());
    fields.add("quorum", options.quorum);
    fields.add("failover-timeout", options.failover_timeout);
    fields.add("parallel-syncs", options.parallel_syncs);
    let scripts = [
        ("notification-script", &options.notification_script),
        ("client-reconfig-script", &options.client_reconfig_script),
    ];
    for (name, path) in scripts.into_iter().filter(|(_, path)| !path.is_empty()) {
        fields.add(name, String::from_utf8_lossy(path));
    }
}

fn add_replica_fields(node: &Node, fields: &mut Fields) {
    let (report, followed) = (node.report.as_ref(), node.followed());
    let cut_off_for = report.and_then(|report| report.cut_off_for());
    fields.add("master-link-down-time", cut_off_for.unwrap_or(0));
    fields.add("master-link-status", if followed.is_some() && cut_off_for.is_none() { "ok" } else { "err" });
    fields.add("master-host", followed.map_or("?", |primary| &primary.host));
    fields.add("master-port", followed.map_or(0, |primary| primary.port));
    fields.add("slave-priority", node.priority);
    fields.add("slave-repl-offset", report.map_or(0, |report| report.offset));
    fields.add("replica-announced", u8::from(node.is_announced()));
}

impl Daemon {
    pub fn describe_cached_info(&self, args: Args, reply: &mut Reply) {
        let is_named = |group: &&Group| args.len() == 2 || args.rest(2).any(|name| name == group.name.as_bytes());
        reply.array(2 * self.machine.groups().filter(is_named).count());
        for group in self.machine.groups().filter(is_named) {
            reply.bulk(&group.name);
            reply.array(1 + group.replicas.len());
            for node in [&group.primary].into_iter().chain(&group.replicas) {
                reply.array(2);
                reply.integer(self.machine.common.now - node.reported_at);
                reply.bulk_or_null(node.report.as_ref().map(|_| &node.info));
            }
        }
    }
}
