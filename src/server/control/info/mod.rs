//! INFO.

mod backlog;
mod commands;
mod counters;
mod memory;
mod persistence;
mod replication;

use super::admin::Caller;
use super::survey::Survey;
use crate::commands::Outcome;
use crate::resp::{Args, printable};
use crate::runtime::{clock, process};
use crate::server::context::Context;
use std::fmt::{Display, Write};
use std::os::unix::ffi::OsStrExt;

type Section = fn(&Survey, &mut Fields);

const SECTIONS: [(&str, Section); 14] = [
    ("Server", server),
    ("Clients", counters::clients),
    ("Memory", memory::section),
    ("Persistence", persistence::section),
    ("Stats", counters::stats),
    ("Replication", replication::section),
    ("CPU", cpu),
    ("Modules", |_, _| {}),
    ("Commandstats", commands::calls),
    ("Errorstats", commands::errors),
    ("Latencystats", commands::latencies),
    ("Cluster", |_, fields| fields.add("cluster_enabled", 0)),
    ("Shards", counters::shards),
    ("Keyspace", keyspace),
];
/// They are long, and come only when asked for.
const UNUSUAL: [&str; 3] = ["Commandstats", "Latencystats", "Shards"];

#[derive(Default)]
struct Fields(String);

impl Fields {
    fn add(&mut self, name: impl Display, value: impl Display) {
        write!(self.0, "{name}:{value}\r\n").expect("a string takes any text");
    }
}

pub fn info(args: Args, caller: Caller, context: &mut Context) -> Outcome {
    let is_named = |name: &str| (1..args.len()).any(|index| args.is(index, name));
    let (wants_all, wants_usual) = (is_named("all") || is_named("everything"), args.len() == 1 || is_named("default"));
    let is_wanted = |title: &str| wants_all || is_named(title) || (wants_usual && !UNUSUAL.contains(&title));
    let titles: Vec<_> = SECTIONS.into_iter().map(|(title, _)| title).filter(|title| is_wanted(title)).collect();
    Survey::take(context, titles.contains(&"Latencystats"), move |survey| {
        caller.reply(survey.context, |reply| reply.text(&text(survey, |title| titles.contains(&title))));
    });
    Ok(())
}

/// What a plain INFO gives.
pub fn usual_text(survey: &Survey) -> String {
    text(survey, |title| !UNUSUAL.contains(&title))
}

fn text(survey: &Survey, is_wanted: impl Fn(&str) -> bool) -> String {
    let texts = SECTIONS.iter().filter(|(title, _)| is_wanted(title)).map(|(title, section)| {
        let mut fields = Fields(format!("# {title}\r\n"));
        section(survey, &mut fields);
        fields.0
    });
    texts.collect::<Vec<_>>().join("\r\n")
}

fn server(Survey { control, context, .. }: &Survey, fields: &mut Fields) {
    let uptime = (context.now - control.started_at).as_secs();
    let path = |path: Option<std::path::PathBuf>| printable(path.unwrap_or_default().as_os_str().as_bytes());
    fields.add("redis_version", crate::REDIS_VERSION);
    fields.add("server_name", "tributary");
    fields.add("tributary_version", crate::VERSION);
    fields.add("redis_mode", "standalone");
    fields.add("os", process::operating_system());
    fields.add("arch_bits", usize::BITS);
    fields.add("multiplexing_api", if crate::runtime::is_on_io_uring() { "io_uring" } else { "epoll" });
    fields.add("process_id", std::process::id());
    fields.add("run_id", control.run_id);
    fields.add("tcp_port", context.config.main_port());
    fields.add("server_time_usec", clock::unix_micros());
    fields.add("uptime_in_seconds", uptime);
    fields.add("uptime_in_days", uptime / 86_400);
    fields.add("executable", path(process::executable().ok()));
    fields.add("config_file", path(context.config.file.clone()));
    fields.add("shards", context.config.shards);
}

fn cpu(_: &Survey, fields: &mut Fields) {
    let usage = process::usage();
    fields.add("used_cpu_sys", format_args!("{:.6}", usage.system_time.as_secs_f64()));
    fields.add("used_cpu_user", format_args!("{:.6}", usage.user_time.as_secs_f64()));
    // The server never forks.
    fields.add("used_cpu_sys_children", "0.000000");
    fields.add("used_cpu_user_children", "0.000000");
}

fn keyspace(survey: &Survey, fields: &mut Fields) {
    for (db, totals) in survey.databases.iter().enumerate().filter(|(_, totals)| totals.keys > 0) {
        let mean_deadline = totals.deadline_sum.checked_div(totals.deadlines as i128).unwrap_or(0);
        let mean_ttl = (mean_deadline - i128::from(survey.context.unix_millis)).max(0);
        fields.add(
            format_args!("db{db}"),
            format_args!("keys={},expires={},avg_ttl={mean_ttl}", totals.keys, totals.deadlines),
        );
    }
}
