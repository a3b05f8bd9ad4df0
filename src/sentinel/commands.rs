//! The SENTINEL command.

use super::daemon::Daemon;
use super::describe::describe_node;
use super::machine::{Common, Group, Refusal, is_id, parse_epoch};
use super::settings::{Options, Settings};
use crate::commands::{Error, Outcome, integer, matches_glob};
use crate::config::{Directive, Endpoint, find_directive, rewrite_directive};
use crate::resp::{Args, Reply, printable};
use crate::server::log;
use std::ops::RangeInclusive;

const ANY: usize = usize::MAX;
/// Each with how many arguments follow it, and what they are.
const SUBCOMMANDS: [(&str, RangeInclusive<usize>, &str); 19] = [
    ("ckquorum", 1..=1, "<name>"),
    ("config", 2..=ANY, "GET <pattern> ... | SET <setting> <value> ..."),
    ("failover", 1..=1, "<name>"),
    ("flushconfig", 0..=0, ""),
    ("get-master-addr-by-name", 1..=1, "<name>"),
    ("help", 0..=0, ""),
    ("info-cache", 0..=ANY, "[<name> ...]"),
    ("is-master-down-by-addr", 4..=4, "<ip> <port> <epoch> <id>|*"),
    ("master", 1..=1, "<name>"),
    ("masters", 0..=0, ""),
    ("monitor", 4..=4, "<name> <ip> <port> <quorum>"),
    ("myid", 0..=0, ""),
    ("pending-scripts", 0..=0, ""),
    ("remove", 1..=1, "<name>"),
    ("replicas", 1..=1, "<name>"),
    ("reset", 1..=1, "<pattern>"),
    ("sentinels", 1..=1, "<name>"),
    ("set", 3..=ANY, "<name> <option> <value> ..."),
    ("slaves", 1..=1, "<name>"),
];
const LOG_LEVEL: &str = "loglevel";
const NO_SUCH_GROUP: Error = Error::fixed("ERR No such master with that name");

impl Daemon {
    pub fn sentinel_command(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let (name, counts, _) = (SUBCOMMANDS.iter().find(|(name, ..)| args.is(1, name)))
            .ok_or_else(|| Error::quoting("ERR unknown subcommand '", &args[1], "'. Try SENTINEL HELP."))?;
        if !counts.contains(&(args.len() - 2)) {
            return Err(Error::arity(&format!("sentinel|{name}")));
        }
        let (machine, common) = (&self.machine, &self.machine.common);
        let group = || machine.group(&args[2]).ok_or(NO_SUCH_GROUP);
        match *name {
            "myid" => reply.bulk(&common.id),
            "masters" => {
                reply.array(machine.groups().len());
                machine.groups().for_each(|group| describe_node(&group.primary, group, common, reply));
            }
            "master" => group().map(|group| describe_node(&group.primary, group, common, reply))?,
            "replicas" | "slaves" | "sentinels" => {
                let group = group()?;
                let nodes = if *name == "sentinels" { &group.sentinels } else { &group.replicas };
                let shown = nodes.iter().filter(|node| node.is_announced());
                reply.array(shown.clone().count());
                shown.for_each(|node| describe_node(node, group, common, reply));
            }
            "get-master-addr-by-name" => match group().map(|group| common.announced(&group.primary.address)) {
                Ok(Endpoint { host, port }) => reply.bulks([host, port.to_string()]),
                Err(_) => reply.null_array(),
            },
            "ckquorum" => reply.status(&check_quorum(group()?)?),
            "info-cache" => self.describe_cached_info(args, reply),
            "pending-scripts" => self.scripts.describe(common.now, reply),
            "help" => {
                reply.array(1 + SUBCOMMANDS.len());
                reply.status("SENTINEL <subcommand> [<arg> [value] [opt] ...]. Subcommands are:");
                for (name, _, rest) in &SUBCOMMANDS {
                    reply.status(format!("SENTINEL {} {rest}", name.to_uppercase()).trim_end());
                }
            }
            "config" if args.is(2, "GET") => {
                let all = Settings::NAMES.into_iter().zip(common.settings.values()).take(Settings::CHANGEABLE_COUNT);
                let all = all.chain([(LOG_LEVEL, log_level().get(&self.config))]);
                let is_named =
                    |name: &str| args.rest(3).any(|it| matches_glob(&it.to_ascii_lowercase(), name.as_bytes()));
                let named: Vec<_> = all.filter(|(name, _)| is_named(name)).collect();
                reply.map(named.len());
                named.into_iter().for_each(|(name, value)| reply.named(name).bulk(value));
            }
            "is-master-down-by-addr" => self.give_opinion(args, reply)?,
            "reset" => {
                let count = self.machine.reset(|name| matches_glob(&args[2], name.as_bytes()));
                self.save().map_err(cannot_save)?;
                reply.integer(count);
            }
            _ => self.change(name, args).and_then(|()| self.save().map_err(cannot_save)).map(|()| reply.ok())?,
        }
        Ok(())
    }

    fn change(&mut self, subcommand: &str, args: Args) -> Outcome {
        match subcommand {
            "flushconfig" => Ok(()),
            "config" if args.is(2, "SET") => self.configure(args),
            "config" => Err(Error::fixed("ERR Only SENTINEL CONFIG GET and SENTINEL CONFIG SET are supported.")),
            "monitor" => (self.machine.monitor_by_words(&Vec::from_iter(args.rest(2).map(Vec::from))))
                .map_err(|problem| Error::new(format!("ERR {problem}"))),
            "remove" => self.machine.remove(&args[2]).then_some(()).ok_or(NO_SUCH_GROUP),
            _ => match self.machine.group_mut(&args[2]).ok_or(NO_SUCH_GROUP)? {
                (group, common) if subcommand == "set" => set_options(args, group, common),
                (group, common) => group.force_failover(common).map_err(|refusal| {
                    Error::fixed(match refusal {
                        Refusal::InProgress => "INPROG Failover already in progress",
                        Refusal::NoGoodReplica => "NOGOODSLAVE No suitable replica to promote",
                        Refusal::Tilted => "ERR This sentinel is in TILT mode, and takes no action",
                    })
                }),
            },
        }
    }

    fn give_opinion(&mut self, args: Args, reply: &mut Reply) -> Outcome {
        let (port, epoch) = (integer(&args[3])?, str::from_utf8(&args[4]).ok().and_then(parse_epoch));
        let primary = port.try_into().ok().and_then(|port| Endpoint::new(&args[2], port));
        let (epoch, candidate) =
            (epoch.ok_or(Error::NOT_INTEGER)?, str::from_utf8(&args[5]).ok().filter(|id| is_id(id)));
        if let Some((primary, candidate)) = primary.as_ref().zip(candidate) {
            self.machine.handle_vote_request(primary, epoch, candidate);
            self.save_if_due();
        }
        let (is_down, vote) = primary.map_or((false, None), |primary| self.machine.opinion_on(&primary));
        let (leader, epoch) = vote.filter(|_| candidate.is_some()).unwrap_or(("*", 0));
        reply.array(3);
        reply.integer(u8::from(is_down));
        reply.bulk(leader);
        reply.integer(epoch);
        Ok(())
    }

    fn configure(&mut self, args: Args) -> Outcome {
        let (mut settings, mut config) = (self.machine.common.settings.clone(), self.config.clone());
        for index in (3..args.len()).step_by(2) {
            let name = Settings::NAMES[..Settings::CHANGEABLE_COUNT]
                .iter()
                .chain(&[LOG_LEVEL])
                .find(|name| args.is(index, name));
            let name =
                name.ok_or_else(|| Error::quoting("ERR Invalid argument '", &args[index], "' to SENTINEL CONFIG SET"))?;
            if (3..index).step_by(2).any(|earlier| args.is(earlier, name)) {
                return Err(Error::new(format!("ERR Duplicate argument '{name}' to SENTINEL CONFIG SET")));
            }
            let value =
                args.get(index + 1).ok_or_else(|| Error::new(format!("ERR Missing argument '{name}' value")))?;
            let invalid =
                |_| Error::quoting("ERR Invalid value '", value, &format!("' to SENTINEL CONFIG SET '{name}'"));
            let words = [value.into()];
            let outcome =
                if *name == LOG_LEVEL { log_level().apply(&mut config, &words) } else { settings.set(name, &words) };
            outcome.map_err(invalid)?;
        }
        let needed = |host| Error::new(format!("ERR resolve-hostnames is needed for {host}, which has no address yet"));
        self.machine.reconfigure(settings).map_err(needed)?;
        if std::mem::replace(&mut self.config, config).loglevel != self.config.loglevel {
            log::set_level(self.config.loglevel);
            rewrite_directive(log_level(), &self.config, &self.path).map_err(cannot_save)?;
        }
        Ok(())
    }
}

fn log_level() -> &'static Directive {
    find_directive(LOG_LEVEL.as_bytes()).expect("the server has it")
}

fn cannot_save(error: std::io::Error) -> Error {
    Error::new(format!("ERR Failed to save config file: {error}"))
}

/// All of them, or none.
fn set_options(args: Args, group: &mut Group, common: &mut Common) -> Outcome {
    let (mut options, mut changes, mut index) = (group.options.clone(), Vec::new(), 3);
    while index < args.len() {
        let count = if args.is(index, "rename-command") { 2 } else { 1 };
        let name = Options::NAMES.iter().find(|name| args.is(index, name) && index + count < args.len());
        let unknown =
            || Error::quoting("ERR Unknown option or number of arguments for SENTINEL SET '", &args[index], "'");
        let (name, values) =
            (name.ok_or_else(unknown)?, Vec::from_iter(args.rest(index + 1).take(count).map(Vec::from)));
        if name.ends_with("-script") && common.settings.deny_scripts_reconfig {
            return Err(Error::fixed(
                "ERR Reconfiguration of scripts path is denied for security reasons. Check the deny-scripts-reconfig \
                 configuration directive in your Sentinel configuration",
            ));
        }
        let invalid = |_| match *name {
            "notification-script" => Error::fixed("ERR Notification script seems non existing or non executable"),
            "client-reconfig-script" => {
                Error::fixed("ERR Client reconfiguration script seems non existing or non executable")
            }
            _ => Error::quoting("ERR Invalid argument '", &values[0], &format!("' for SENTINEL SET '{name}'")),
        };
        options.set(name, &values).map_err(invalid)?;
        let shown = if *name == "auth-pass" { "******".into() } else { printable(&values.join(&b' ')) };
        changes.push(format!(" {name} {shown}"));
        index += 1 + count;
    }
    if (&options.auth_user, &options.auth_pass) != (&group.options.auth_user, &group.options.auth_pass) {
        group.hang_up(common);
    }
    (group.options, common.is_unsaved) = (options, true);
    changes.iter().for_each(|change| group.warn_with("+set", &group.primary, change, common));
    Ok(())
}

fn check_quorum(group: &Group) -> Outcome<String> {
    let usable = group.usable_sentinel_count();
    let goals = [
        (group.options.quorum, "the specified quorum for this master"),
        (group.majority(), "the majority and authorize a failover"),
    ];
    let missed = goals.iter().filter(|(needed, _)| usable < *needed);
    match &missed.map(|(_, goal)| format!("Not enough available Sentinels to reach {goal}")).collect::<Vec<_>>()[..] {
        [] => Ok(format!("OK {usable} usable Sentinels. Quorum and failover authorization can be reached")),
        problems => Err(Error::new(format!("NOQUORUM {usable} usable Sentinels. {}", problems.join(". ")))),
    }
}
