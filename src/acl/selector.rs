//! A set of commands, keys and channels that may be used together.

use crate::commands::{
    Action, AdminCommand, Channels, Command, find_by_full_name, is_absent_command, matches_glob, sort_pattern_option,
    with_subcommands,
};
use crate::config::values::Word;
use crate::resp::{Args, Reply};
use std::collections::BTreeSet;

pub(super) const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";

#[derive(Clone, Copy)]
pub enum Denial<'a> {
    Command,
    Key(&'a [u8]),
    /// This option of SORT reads keys that no rule can be checked against.
    Pattern(&'static str),
    Channel(&'a [u8]),
}

impl<'a> Denial<'a> {
    /// A later argument lies further on in the request.
    pub(super) fn rank(self) -> (u8, usize) {
        match self {
            Self::Command => (0, 0),
            Self::Key(key) => (1, key.as_ptr().addr()),
            Self::Pattern(_) => (2, 0),
            Self::Channel(channel) => (3, channel.as_ptr().addr()),
        }
    }

    /// Only an administrator is told which key or channel it was.
    pub fn explain(self, user: &[u8], command: &Command, is_in_full: bool) -> Vec<u8> {
        let (verb, object, kind) = match self {
            Self::Command => ("run", command.name.as_bytes(), "command"),
            Self::Key(key) => ("access", key, "key"),
            Self::Channel(channel) => ("access", channel, "channel"),
            Self::Pattern(option) => {
                return format!("{option} option of SORT denied due to insufficient ACL permissions.").into();
            }
        };
        if !(is_in_full || matches!(self, Self::Command)) {
            return format!("No permissions to access a {kind}").into();
        }
        [b"User ", user, b" has no permissions to ", verb.as_bytes(), b" the '", object, b"' ", kind.as_bytes()]
            .concat()
    }
}

#[derive(Clone)]
struct KeyPattern {
    glob: Word,
    may_read: bool,
    may_write: bool,
}

#[derive(Clone)]
pub struct Selector {
    /// What `command_rules` start from.
    starts_with_all: bool,
    command_rules: Vec<String>,
    /// What the rules come to, by `address_of`.
    commands: BTreeSet<usize>,
    /// Commands that are allowed only with this first argument.
    first_args: Vec<(&'static Command, Word)>,
    /// `None` is all.
    keys: Option<Vec<KeyPattern>>,
    channels: Option<Vec<Word>>,
}

impl Selector {
    pub fn new(has_all_channels: bool) -> Self {
        let (command_rules, commands, first_args) = Default::default();
        let (keys, channels) = (Some(Vec::new()), (!has_all_channels).then(Vec::new));
        Self { starts_with_all: false, command_rules, commands, first_args, keys, channels }
    }

    pub fn is_unrestricted(&self) -> bool {
        self.has_all_commands() && self.keys.is_none() && self.channels.is_none()
    }

    pub fn has_all_commands(&self) -> bool {
        self.starts_with_all && self.command_rules.is_empty()
    }

    pub fn check<'a>(&self, command: &'static Command, args: Args<'a>) -> Result<(), Denial<'a>> {
        let is_listed = |(other, first): &(&Command, Word)| {
            std::ptr::eq(*other, command) && args.get(1).is_some_and(|arg| arg.eq_ignore_ascii_case(first))
        };
        if !(self.commands.contains(&address_of(command)) || self.first_args.iter().any(is_listed)) {
            return Err(Denial::Command);
        }
        if let Some(patterns) = &self.keys {
            check_keys(patterns, command, args)?;
        }
        let (count, is_pattern) = match command.action {
            Action::Publish(_) => (1, false),
            Action::Admin(AdminCommand::Subscribe(channels)) => (args.len(), channels == Channels::Patterns),
            _ => return Ok(()),
        };
        let denied = args.rest(1).take(count).find(|channel| !self.has_channel(channel, is_pattern));
        denied.map_or(Ok(()), |channel| Err(Denial::Channel(channel)))
    }

    /// A pattern to subscribe to must be one of the rules' own.
    pub fn has_channel(&self, channel: &[u8], is_pattern: bool) -> bool {
        let covers = |glob: &Word| if is_pattern { glob == channel } else { matches_glob(glob, channel) };
        self.channels.as_ref().is_none_or(|globs| globs.iter().any(covers))
    }

    pub fn apply(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            _ if has_spaces(rule) => return Err(SYNTAX),
            (b"allkeys" | b"~*", _) => self.keys = None,
            (b"resetkeys", _) => self.keys = Some(Vec::new()),
            (b"allchannels" | b"&*", _) => self.channels = None,
            (b"resetchannels", _) => self.channels = Some(Vec::new()),
            (b"allcommands" | b"+@all", _) => self.start_over(true),
            (b"nocommands" | b"-@all", _) => self.start_over(false),
            // Valkey writes it for a user who may use every database, as all may here.
            (b"alldbs", _) => {}
            (_, [b'~' | b'%', ..]) => self.add_keys(rule)?,
            (_, [b'&', glob @ ..]) => {
                let globs = self.channels.as_mut().ok_or(
                    "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any \
                     effect. Try 'resetchannels' to start with an empty list of channels",
                )?;
                globs.extend(globs.iter().all(|other| other != glob).then(|| glob.into()));
            }
            ([sign @ (b'+' | b'-'), name @ ..], _) => {
                self.change_commands(*sign == b'+', str::from_utf8(name).or(Err(UNKNOWN))?)?
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    pub fn rules(&self) -> Vec<Word> {
        let reset = self.channels.is_some().then(|| "resetchannels".into());
        self.key_rules().into_iter().chain(reset).chain(self.channel_rules()).chain(self.all_command_rules()).collect()
    }

    /// Three entries of a map.
    pub fn describe(&self, reply: &mut Reply) {
        for (name, rules) in
            [("commands", self.all_command_rules()), ("keys", self.key_rules()), ("channels", self.channel_rules())]
        {
            reply.named(name).bulk(rules.join(&b' '));
        }
    }

    fn all_command_rules(&self) -> Vec<Word> {
        let start = if self.starts_with_all { "+@all" } else { "-@all" };
        std::iter::once(start).chain(self.command_rules.iter().map(String::as_str)).map(Word::from).collect()
    }

    fn key_rules(&self) -> Vec<Word> {
        let rule = |pattern: &KeyPattern| match (pattern.may_read, pattern.may_write) {
            (true, true) => [b"~", &pattern.glob[..]].concat(),
            (true, false) => [b"%R~", &pattern.glob[..]].concat(),
            _ => [b"%W~", &pattern.glob[..]].concat(),
        };
        self.keys.as_ref().map_or_else(|| vec!["~*".into()], |patterns| patterns.iter().map(rule).collect())
    }

    fn channel_rules(&self) -> Vec<Word> {
        self.channels
            .as_ref()
            .map_or_else(|| vec!["&*".into()], |globs| globs.iter().map(|glob| [b"&", &glob[..]].concat()).collect())
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), &'static str> {
        let patterns = self.keys.as_mut().ok_or(
            "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. Try \
             'resetkeys' to start with an empty list of patterns",
        )?;
        let (letters, glob) = rule.split_at(memchr::memchr(b'~', rule).ok_or(SYNTAX)?);
        let (letters, glob) = (letters.get(1..).unwrap_or(b"RW").to_ascii_uppercase(), &glob[1..]);
        if letters.is_empty() || letters.iter().any(|letter| !b"RW".contains(letter)) {
            return Err(SYNTAX);
        }
        let index = patterns.iter().position(|pattern| pattern.glob == glob).unwrap_or_else(|| {
            patterns.push(KeyPattern { glob: glob.into(), may_read: false, may_write: false });
            patterns.len() - 1
        });
        patterns[index].may_read |= letters.contains(&b'R');
        patterns[index].may_write |= letters.contains(&b'W');
        // It is written as `~*`, after which no other pattern could be read back.
        self.keys.take_if(|patterns| glob == b"*" && patterns[index].may_read && patterns[index].may_write);
        Ok(())
    }

    fn start_over(&mut self, allows_all: bool) {
        (self.starts_with_all, self.command_rules, self.first_args) = (allows_all, Vec::new(), Vec::new());
        self.commands = with_subcommands().filter(|_| allows_all).map(address_of).collect();
    }

    fn change_commands(&mut self, is_allowed: bool, name: &str) -> Result<(), &'static str> {
        let affected: Vec<&Command> = match (name.strip_prefix('@'), find_by_full_name(name.as_bytes())) {
            (Some(category), _) if Command::all_categories().any(|known| known == category) => {
                with_subcommands().filter(|command| command.acl_categories().any(|own| own == category)).collect()
            }
            (Some(_), _) => return Err(UNKNOWN),
            (None, Some(command)) => std::iter::once(command).chain(command.subcommands).collect(),
            (None, None) if is_absent_command(name.as_bytes()) => Vec::new(),
            (None, None) => self.add_first_arg(is_allowed, name).map(|()| Vec::new())?,
        };
        for command in affected {
            if is_allowed {
                self.commands.insert(address_of(command))
            } else {
                self.commands.remove(&address_of(command))
            };
            self.first_args.retain(|(other, _)| !std::ptr::eq(*other, command));
        }
        // The new rule says all that an earlier one about it, or about a part of it, did.
        self.command_rules
            .retain(|rule| rule[1..].strip_prefix(name).is_none_or(|rest| !(rest.is_empty() || rest.starts_with('|'))));
        self.command_rules.push(format!("{}{name}", if is_allowed { '+' } else { '-' }));
        Ok(())
    }

    fn add_first_arg(&mut self, is_allowed: bool, name: &str) -> Result<(), &'static str> {
        let (name, first) = name.rsplit_once('|').filter(|_| is_allowed).ok_or(UNKNOWN)?;
        match find_by_full_name(name.as_bytes()).ok_or(UNKNOWN)? {
            command if command.name.contains('|') => Err("Allowing first-arg of a subcommand is not supported"),
            _ if first.is_empty() => Err(SYNTAX),
            command if command.subcommands.is_empty() => {
                self.first_args.push((command, first.into()));
                Ok(())
            }
            _ => Err(UNKNOWN),
        }
    }
}

fn check_keys<'a>(patterns: &[KeyPattern], command: &Command, args: Args<'a>) -> Result<(), Denial<'a>> {
    for (key, usage) in command.key_uses(args) {
        let reads = usage.contains("access");
        let writes = ["insert", "update", "delete"].iter().any(|verb| usage.ends_with(verb));
        let covers = |pattern: &KeyPattern| {
            pattern.may_read >= reads && pattern.may_write >= writes && matches_glob(&pattern.glob, key)
        };
        patterns.iter().any(covers).then_some(()).ok_or(Denial::Key(key))?;
    }
    let reads_all = || patterns.iter().any(|pattern| pattern.may_read && pattern.glob == b"*");
    let option = (command.name.starts_with("sort") && !reads_all()).then(|| sort_pattern_option(args)).flatten();
    option.map_or(Ok(()), |option| Err(Denial::Pattern(option)))
}

fn address_of(command: &Command) -> usize {
    std::ptr::from_ref(command).addr()
}

/// A rule with one could not be written to the ACL file.
pub(super) fn has_spaces(text: &[u8]) -> bool {
    text.iter().any(|byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b))
}
