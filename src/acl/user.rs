//! One user: its passwords, its selectors, and the rules that change and describe them.

use super::DEFAULT_USER;
use super::selector::{Denial, SYNTAX, Selector};
use crate::commands::{Command, Error, Flag};
use crate::config::values::Word;
use crate::resp::{Args, Reply, printable};
use sha2::{Digest, Sha256};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use subtle::{Choice, ConstantTimeEq};

/// SHA-256, in lower-case hex.
type Hash = [u8; 64];

#[derive(Clone)]
pub struct User {
    pub name: Word,
    /// Tells it from an earlier user of that name, whose connections must not pass to it.
    pub serial: u64,
    pub is_enabled: bool,
    pub needs_no_password: bool,
    /// Only a flag, since every payload is checked.
    skips_sanitizing: bool,
    passwords: Vec<Hash>,
    root: Selector,
    others: Vec<Selector>,
}

pub struct RuleError {
    rule: Word,
    problem: &'static str,
}

const UNMATCHED: &str = "Unmatched parenthesis in acl selector";

impl RuleError {
    pub fn for_client(&self) -> Error {
        match self.problem {
            UNMATCHED => Error::quoting(&format!("ERR {UNMATCHED} starting at '"), &self.rule, "'."),
            problem => Error::quoting("ERR Error in ACL SETUSER modifier '", &self.rule, &format!("': {problem}")),
        }
    }

    /// It quotes only rules that cannot be a password, or a piece of one.
    pub fn for_log(&self) -> String {
        match self.rule.first() {
            Some(b'+' | b'-' | b'~' | b'%' | b'&') => format!("'{}': {}", printable(&self.rule), self.problem),
            _ => self.problem.into(),
        }
    }
}

impl User {
    /// It is off, and may do nothing.
    pub fn new(name: &[u8], has_all_channels: bool) -> Result<Self, &'static str> {
        static LAST_SERIAL: AtomicU64 = AtomicU64::new(0);
        if name.is_empty() || super::selector::has_spaces(name) {
            return Err("Usernames can't contain spaces or null characters");
        }
        Ok(Self {
            name: name.into(),
            serial: if name == DEFAULT_USER { 0 } else { LAST_SERIAL.fetch_add(1, Relaxed) + 1 },
            is_enabled: false,
            needs_no_password: false,
            skips_sanitizing: false,
            passwords: Vec::new(),
            root: Selector::new(has_all_channels),
            others: Vec::new(),
        })
    }

    /// The default user, as it is without any rule.
    pub fn initial() -> Self {
        let mut user = Self::new(DEFAULT_USER, true).expect("a valid name");
        assert!(user.apply_all(&["on", "nopass", "~*", "+@all"].map(Word::from), true).is_ok());
        user
    }

    /// What `requirepass` does. An empty one means none.
    pub fn with_only_password(&self, password: &[u8]) -> Self {
        let passwords = Vec::from_iter((!password.is_empty()).then(|| hash_of(password)));
        Self { needs_no_password: passwords.is_empty(), passwords, ..self.clone() }
    }

    pub fn has_password(&self, password: &[u8]) -> bool {
        let hash = hash_of(password);
        let is_known = self.passwords.iter().fold(Choice::from(0), |found, known| found | known.ct_eq(&hash));
        bool::from(is_known) | self.needs_no_password
    }

    pub fn is_unrestricted(&self) -> bool {
        self.root.is_unrestricted()
    }

    pub fn has_all_commands(&self) -> bool {
        self.root.has_all_commands()
    }

    /// One selector must allow all of it. Of several denials, it returns the one that got furthest.
    pub fn check<'a>(&self, command: &'static Command, args: Args<'a>) -> Result<(), Denial<'a>> {
        if command.flags.contains(Flag::NO_AUTH) {
            return Ok(());
        }
        let mut furthest = Denial::Command;
        for selector in self.selectors() {
            match selector.check(command, args) {
                Ok(()) => return Ok(()),
                Err(denial) => furthest = if denial.rank() > furthest.rank() { denial } else { furthest },
            }
        }
        Err(furthest)
    }

    pub fn may_listen(&self, channel: &[u8], is_pattern: bool) -> bool {
        self.selectors().any(|selector| selector.has_channel(channel, is_pattern))
    }

    /// After an error, the user is half changed and must be dropped.
    pub fn apply_all(&mut self, rules: &[Word], has_all_channels: bool) -> Result<(), RuleError> {
        let mut rules = rules.iter();
        while let Some(first) = rules.next() {
            let mut rule = first.clone();
            // A selector may come as one word or as several.
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let next = rules.next().ok_or_else(|| RuleError { rule: first.clone(), problem: UNMATCHED })?;
                rule.extend([b" ", &next[..]].concat());
            }
            self.apply(&rule, has_all_channels).map_err(|problem| RuleError { rule, problem })?;
        }
        Ok(())
    }

    fn apply(&mut self, rule: &[u8], has_all_channels: bool) -> Result<(), &'static str> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"", _) => {}
            (word @ (b"on" | b"off"), _) => self.is_enabled = word == b"on",
            (word @ (b"nopass" | b"resetpass"), _) => {
                (self.needs_no_password, self.passwords) = (word == b"nopass", Vec::new())
            }
            (word @ (b"sanitize-payload" | b"skip-sanitize-payload"), _) => {
                self.skips_sanitizing = word.starts_with(b"skip")
            }
            (b"clearselectors", _) => self.others.clear(),
            (b"reset", _) => *self = Self { serial: self.serial, ..Self::new(&self.name, has_all_channels)? },
            (_, [b'>', password @ ..]) => self.add_password(hash_of(password)),
            (_, [b'#', hash @ ..]) => self.add_password(checked_hash(hash)?),
            (_, [b'<', password @ ..]) => self.remove_password(hash_of(password))?,
            (_, [b'!', hash @ ..]) => self.remove_password(checked_hash(hash)?)?,
            (_, [b'(', rules @ .., b')']) => {
                let mut selector = Selector::new(has_all_channels);
                for rule in rules.split(|byte| *byte == b' ').filter(|rule| !rule.is_empty()) {
                    // Written to a file, it would end the selector early.
                    if rule.ends_with(b")") { Err(SYNTAX) } else { selector.apply(rule) }?;
                }
                self.others.push(selector);
            }
            _ => self.root.apply(rule)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        self.passwords.extend((!self.passwords.contains(&hash)).then_some(hash));
        self.needs_no_password = false;
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), &'static str> {
        let index = self.passwords.iter().position(|known| *known == hash);
        self.passwords.remove(index.ok_or("The password you are trying to remove from the user does not exist")?);
        Ok(())
    }

    /// Its name, and the rules that would make it again.
    pub fn line(&self) -> Vec<Word> {
        let mut words = vec![self.name.clone()];
        words.extend(self.flags().map(Word::from));
        words.extend(self.passwords.iter().map(|hash| [b"#", &hash[..]].concat()));
        words.extend(self.root.rules());
        words.extend(self.others.iter().map(|selector| [b"(", &selector.rules().join(&b' ')[..], b")"].concat()));
        words
    }

    /// For ACL GETUSER.
    pub fn describe(&self, reply: &mut Reply) {
        reply.map(6);
        reply.named("flags").set(self.flags().count());
        self.flags().for_each(|flag| reply.bulk(flag));
        reply.named("passwords").bulks(&self.passwords);
        self.root.describe(reply);
        reply.named("selectors").array(self.others.len());
        for selector in &self.others {
            reply.map(3);
            selector.describe(reply);
        }
    }

    fn flags(&self) -> impl Iterator<Item = &'static str> {
        let payloads = if self.skips_sanitizing { "skip-sanitize-payload" } else { "sanitize-payload" };
        [Some(if self.is_enabled { "on" } else { "off" }), self.needs_no_password.then_some("nopass"), Some(payloads)]
            .into_iter()
            .flatten()
    }

    fn selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.others)
    }
}

fn hash_of(password: &[u8]) -> Hash {
    crate::resp::hex(&Sha256::digest(password))
}

fn checked_hash(text: &[u8]) -> Result<Hash, &'static str> {
    let hash =
        Hash::try_from(text).ok().filter(|hash| hash.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f')));
    hash.ok_or("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")
}
