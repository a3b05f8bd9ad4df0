//! What an operator sets: for the whole sentinel, and for each primary.

use super::machine::Millis;
use crate::config::values::{self, Parsed, WRONG_COUNT, Word};
use crate::resp::printable;
use crate::runtime::files::{is_executable, path_of};
use std::collections::BTreeMap;

/// Far from where sums of times overflow.
const MILLIS_MAX: Millis = 1 << 50;

#[derive(Clone)]
pub struct Settings {
    /// These two are the server's directives.
    pub port: u16,
    pub requirepass: Word,
    pub announce_ip: String,
    pub announce_port: u16,
    pub resolve_hostnames: bool,
    pub announce_hostnames: bool,
    pub deny_scripts_reconfig: bool,
    user: Word,
    password: Word,
}

impl Settings {
    /// CONFIG SET and GET have that many of the first `NAMES`.
    pub const CHANGEABLE_COUNT: usize = 6;
    pub const NAMES: [&str; 7] = [
        "resolve-hostnames",
        "announce-hostnames",
        "announce-ip",
        "announce-port",
        "sentinel-user",
        "sentinel-pass",
        "deny-scripts-reconfig",
    ];

    pub fn new(port: u16, requirepass: Word) -> Self {
        Self {
            port,
            requirepass,
            announce_ip: String::new(),
            announce_port: 0,
            resolve_hostnames: false,
            announce_hostnames: false,
            deny_scripts_reconfig: true,
            user: Word::new(),
            password: Word::new(),
        }
    }

    /// The user and the password for other sentinels.
    pub fn credentials(&self) -> (&[u8], &[u8]) {
        if self.password.is_empty() { (b"", &self.requirepass) } else { (&self.user, &self.password) }
    }

    pub fn set(&mut self, name: &str, words: &[Word]) -> Parsed<()> {
        match name {
            "resolve-hostnames" => self.resolve_hostnames = values::yes_or_no(words)?,
            "announce-hostnames" => self.announce_hostnames = values::yes_or_no(words)?,
            "announce-ip" => self.announce_ip = values::host_or_nothing(words)?,
            "announce-port" => self.announce_port = values::integer(words, 0..=65535)? as u16,
            "sentinel-user" => self.user = values::only(words)?.into(),
            "sentinel-pass" => self.password = values::only(words)?.into(),
            "deny-scripts-reconfig" => self.deny_scripts_reconfig = values::yes_or_no(words)?,
            _ => unreachable!("it is among NAMES"),
        }
        Ok(())
    }

    /// In the order of `NAMES`.
    pub fn values(&self) -> [Word; 7] {
        let switch = |is_on| Word::from(if is_on { "yes" } else { "no" });
        [
            switch(self.resolve_hostnames),
            switch(self.announce_hostnames),
            self.announce_ip.clone().into(),
            self.announce_port.to_string().into(),
            self.user.clone(),
            self.password.clone(),
            switch(self.deny_scripts_reconfig),
        ]
    }

    pub fn changed(&self) -> impl Iterator<Item = Vec<Word>> {
        differences(Self::NAMES, self.values(), Self::new(0, Word::new()).values())
    }
}

#[derive(Clone)]
pub struct Options {
    pub quorum: usize,
    pub down_after: Millis,
    pub failover_timeout: Millis,
    pub parallel_syncs: usize,
    pub reboot_down_after: Millis,
    pub auth_user: Word,
    pub auth_pass: Word,
    pub notification_script: Word,
    pub client_reconfig_script: Word,
    /// What the servers call a command, by its usual name in capitals.
    pub renamed: BTreeMap<Word, Word>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            quorum: 1,
            down_after: 30_000,
            failover_timeout: 180_000,
            parallel_syncs: 1,
            reboot_down_after: 0,
            auth_user: Word::new(),
            auth_pass: Word::new(),
            notification_script: Word::new(),
            client_reconfig_script: Word::new(),
            renamed: BTreeMap::new(),
        }
    }
}

impl Options {
    /// The last two are stored in other forms.
    pub const NAMES: [&str; 10] = [
        "down-after-milliseconds",
        "failover-timeout",
        "parallel-syncs",
        "master-reboot-down-after-period",
        "auth-user",
        "auth-pass",
        "notification-script",
        "client-reconfig-script",
        "quorum",
        "rename-command",
    ];

    pub fn set(&mut self, name: &str, words: &[Word]) -> Parsed<()> {
        let count = || values::integer(words, 1..=i32::MAX.into()).map(|count| count as usize);
        match name {
            "down-after-milliseconds" => self.down_after = values::integer(words, 1..=MILLIS_MAX)?,
            "failover-timeout" => self.failover_timeout = values::integer(words, 1..=MILLIS_MAX)?,
            "parallel-syncs" => self.parallel_syncs = count()?,
            "master-reboot-down-after-period" => self.reboot_down_after = values::integer(words, 0..=MILLIS_MAX)?,
            "auth-user" => self.auth_user = values::only(words)?.into(),
            "auth-pass" => self.auth_pass = values::only(words)?.into(),
            "notification-script" => self.notification_script = script(words)?,
            "client-reconfig-script" => self.client_reconfig_script = script(words)?,
            "quorum" => self.quorum = count()?,
            "rename-command" => match words {
                [usual, new] if usual.eq_ignore_ascii_case(new) => _ = self.renamed.remove(&usual.to_ascii_uppercase()),
                [usual, new] if !new.is_empty() => _ = self.renamed.insert(usual.to_ascii_uppercase(), new.clone()),
                _ => return Err(WRONG_COUNT.into()),
            },
            _ => unreachable!("it is among NAMES"),
        }
        Ok(())
    }

    pub fn changed(&self) -> impl Iterator<Item = Vec<Word>> {
        let renamed = self.renamed.iter().map(|(usual, new)| vec!["rename-command".into(), usual.clone(), new.clone()]);
        differences(Self::NAMES, self.values(), Self::default().values()).chain(renamed)
    }

    fn values(&self) -> [Word; 8] {
        [
            self.down_after.to_string().into(),
            self.failover_timeout.to_string().into(),
            self.parallel_syncs.to_string().into(),
            self.reboot_down_after.to_string().into(),
            self.auth_user.clone(),
            self.auth_pass.clone(),
            self.notification_script.clone(),
            self.client_reconfig_script.clone(),
        ]
    }
}

fn script(words: &[Word]) -> Parsed<Word> {
    match values::only(words)? {
        path if path.is_empty() || is_executable(path_of(path)) => Ok(path.into()),
        path => Err(format!("'{}' does not exist, or is not executable", printable(path))),
    }
}

/// A name and a value for each that is not the default.
fn differences<const N: usize>(
    names: impl IntoIterator<Item = &'static str>,
    values: [Word; N],
    defaults: [Word; N],
) -> impl Iterator<Item = Vec<Word>> {
    let all = names.into_iter().zip(values).zip(defaults);
    all.filter_map(|((name, value), default)| (value != default).then(|| vec![name.into(), value]))
}
