//! The `sentinel` lines of the config file, which hold both the settings and what must survive a restart.

use super::election::Vote;
use super::gossip::parse_epoch;
use super::group::NODES_MAX;
use super::node::{Kind, Node};
use super::report::is_id;
use super::{Action, Epoch, Sentinel};
use crate::config::values::{self, Parsed, WRONG_COUNT, Word};
use crate::config::{ConfigError, Endpoint, SentinelLine};
use crate::resp::printable;
use crate::sentinel::settings::{Options, Settings};

/// The order in which lines take effect, wherever they stand.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Pass {
    Settings,
    /// The file's own have the primaries' present addresses, which an include or a flag cannot know.
    OwnMonitors,
    OtherMonitors,
    Rest,
}

impl Sentinel {
    pub fn restore(&mut self, lines: &[SentinelLine]) -> Result<(), ConfigError> {
        let name_of = |line: &SentinelLine| {
            line.words.first().map(|name| String::from_utf8_lossy(name).to_ascii_lowercase()).unwrap_or_default()
        };
        let pass_of = |line: &SentinelLine| match &name_of(line)[..] {
            "monitor" if line.is_rewritten => Pass::OwnMonitors,
            "monitor" => Pass::OtherMonitors,
            name if Settings::NAMES.contains(&name) => Pass::Settings,
            _ => Pass::Rest,
        };
        let mut lines: Vec<_> = lines.iter().collect();
        lines.sort_by_key(|line| pass_of(line));
        for line in lines {
            let (name, words) = (name_of(line), line.words.get(1..).unwrap_or_default());
            let outcome = match pass_of(line) {
                Pass::Settings => self.common.settings.set(&name, words),
                Pass::OtherMonitors if words.first().is_some_and(|group| self.group(group).is_some()) => Ok(()),
                Pass::OwnMonitors | Pass::OtherMonitors => self.monitor_by_words(words),
                Pass::Rest => self.restore_line(&name, words),
            };
            outcome.map_err(|problem| line.error(format!("'sentinel {}': {problem}", printable(name.as_bytes()))))?;
        }
        let epochs = self.groups().flat_map(|group| [group.config_epoch, group.vote.epoch]);
        self.common.epoch = epochs.fold(self.common.epoch, Epoch::max);
        // Each replica's name must be known before its address is seen in an INFO.
        let nodes = self.groups.values_mut().flat_map(|group| group.nodes_mut());
        let hosts = nodes.map(|node| node.address.host.clone()).filter(|host| !self.common.names.knows(host));
        self.common.actions.extend(hosts.map(Action::Resolve));
        Ok(())
    }

    /// A name, a host, a port and a quorum. The errors are SENTINEL MONITOR's.
    pub fn monitor_by_words(&mut self, words: &[Word]) -> Parsed<()> {
        let [name, host, port, quorum] = words else { return Err(WRONG_COUNT.into()) };
        let mut options = Options::default();
        options.set("quorum", std::slice::from_ref(quorum)).map_err(|_| "Quorum must be 1 or greater.")?;
        let primary = self.address(host, port, 1)?;
        if self.group(name).is_some() {
            return Err("Duplicate master name.".into());
        }
        // It stands in hellos, events and INFO, between commas and spaces.
        let is_plain =
            |name: &&str| !name.is_empty() && !name.contains(|c: char| c.is_control() || c.is_whitespace() || c == ',');
        let name = str::from_utf8(name).ok().filter(is_plain);
        self.monitor(name.ok_or("A master name is text without spaces or commas.")?.into(), primary, options);
        Ok(())
    }

    fn address(&self, host: &[u8], port: &Word, port_min: i64) -> Parsed<Endpoint> {
        let port = values::integer(std::slice::from_ref(port), port_min..=65535).map_err(|_| "Invalid port number.")?;
        match Endpoint::new(host, port as u16) {
            Some(address) if self.common.settings.resolve_hostnames || self.common.names.knows(&address.host) => {
                Ok(address)
            }
            Some(_) => {
                Err("Invalid IP address or hostname specified: a name needs 'sentinel resolve-hostnames yes'".into())
            }
            None => Err("Invalid IP address or hostname specified".into()),
        }
    }

    fn restore_line(&mut self, name: &str, words: &[Word]) -> Parsed<()> {
        let epoch =
            |words| parse_epoch(&String::from_utf8_lossy(values::only(words)?)).ok_or(String::from("not an epoch"));
        let id = |word: &[u8]| {
            str::from_utf8(word).ok().filter(|id| is_id(id)).map(String::from).ok_or("an id has 40 letters and digits")
        };
        let is_state =
            ["config-epoch", "leader-epoch", "known-replica", "known-slave", "known-sentinel"].contains(&name);
        let (group, rest) = match (name, words) {
            ("myid", _) => return id(values::only(words)?).map(|id| self.common.id = id).map_err(String::from),
            ("current-epoch", _) => return epoch(words).map(|epoch| self.common.epoch = epoch),
            _ if !is_state && !Options::NAMES.contains(&name) => return Err("no such directive".into()),
            (_, [group, rest @ ..]) => (group, rest),
            (_, []) => return Err(WRONG_COUNT.into()),
        };
        let address = match rest {
            [host, port, ..] if name.starts_with("known-") => Some(self.address(host, port, 0)?),
            _ => None,
        };
        let (group, common) =
            self.group_mut(group).ok_or_else(|| format!("no 'sentinel monitor' line names '{}'", printable(group)))?;
        match (name, address, rest) {
            ("config-epoch", ..) => group.config_epoch = epoch(rest)?,
            ("leader-epoch", ..) => group.vote = Vote { epoch: epoch(rest)?, leader: None, is_saved: true },
            ("known-replica" | "known-slave", Some(address), [_, _]) => _ = group.add_replica(address, common),
            ("known-sentinel", Some(address), [_, _, run_id]) => {
                let run_id = id(run_id)?;
                let is_new = run_id != common.id && group.sentinels.iter().all(|node| node.run_id != run_id);
                if is_new && group.sentinels.len() < NODES_MAX {
                    group.sentinels.push(Node::new(Kind::Sentinel, address, run_id, common.now));
                }
            }
            // From before sentinels had lasting ids. Its next hello makes it known again.
            ("known-sentinel", Some(_), [_, _]) => {}
            _ if is_state => return Err(WRONG_COUNT.into()),
            _ => group.options.set(name, rest)?,
        }
        Ok(())
    }

    /// The words of each line, after `sentinel`.
    pub fn stored_lines(&self) -> Vec<Vec<Word>> {
        let line = |text: String| text.split(' ').map(Word::from).collect::<Vec<_>>();
        let mut lines =
            vec![line(format!("myid {}", self.common.id)), line(format!("current-epoch {}", self.common.epoch))];
        lines.extend(self.common.settings.changed());
        for group in self.groups() {
            let (name, place) = (&group.name, |node: &Node| format!("{} {}", node.address.host, node.address.port));
            lines.push(line(format!("monitor {name} {} {}", place(&group.primary), group.options.quorum)));
            lines.extend(group.options.changed().map(|mut words| {
                words.insert(1, name.as_bytes().into());
                words
            }));
            lines.push(line(format!("config-epoch {name} {}", group.config_epoch)));
            lines.push(line(format!("leader-epoch {name} {}", group.vote.epoch)));
            lines.extend(group.replicas.iter().map(|node| line(format!("known-replica {name} {}", place(node)))));
            let known = |node: &Node| line(format!("known-sentinel {name} {} {}", place(node), node.run_id));
            lines.extend(group.sentinels.iter().map(known));
        }
        lines
    }
}
