//! Users, and what each may do.
//!
//! A set of users never changes. The control core makes a new one and hands it to every core.

mod file;
mod log;
mod selector;
mod user;

pub use log::{Attempt, Log, Place};
pub use selector::Denial;
pub use user::User;

use crate::config::Config;
use crate::config::values::Word;
use std::collections::BTreeMap;
use std::sync::Arc;

pub const DEFAULT_USER: &[u8] = b"default";

#[derive(Clone)]
pub struct Users(BTreeMap<Word, Arc<User>>);

impl Users {
    /// From `aclfile`, or else from the `user` lines. It blocks.
    pub fn load(config: &Config) -> Result<Self, String> {
        let mut users = Self(BTreeMap::new());
        let lines = match (config.aclfile_path(), &config.user_lines[..]) {
            (None, lines) => lines.to_vec(),
            (Some(path), []) => file::read(&path)?,
            (Some(_), [(_, place), ..]) => {
                return Err(format!("{place}: 'user' lines and an 'aclfile' exclude each other"));
            }
        };
        for (words, place) in lines {
            users.declare(&words, config).map_err(|problem| format!("{place}: {problem}"))?;
        }
        // Whatever else the rules say, a `requirepass` is never passed over in favour of no password.
        let default = users.get(DEFAULT_USER).map_or_else(User::initial, |user| User::clone(user));
        users.insert(if default.needs_no_password { default.with_only_password(&config.requirepass) } else { default });
        Ok(users)
    }

    pub fn save(&self, path: &std::path::Path) -> std::io::Result<()> {
        file::write(path, self.iter().map(|user| user.line()))
    }

    /// The `user` lines that a config file needs beside its `requirepass`.
    pub fn config_lines(&self, config: &Config) -> Vec<Vec<Word>> {
        let implied = User::initial().with_only_password(&config.requirepass).line();
        self.iter().map(|user| user.line()).filter(|line| *line != implied && config.aclfile.is_empty()).collect()
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.0.get(name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        self.get(DEFAULT_USER).expect("it cannot be removed")
    }

    /// Whether a new connection must log in first.
    pub fn demands_login(&self) -> bool {
        !(self.default_user().needs_no_password && self.default_user().is_enabled)
    }

    /// It takes as long whether the user exists or not, and however much of the password is right.
    pub fn authenticate(&self, name: &[u8], password: &[u8]) -> Option<&Arc<User>> {
        let user = self.get(name);
        let is_right = user.unwrap_or(self.default_user()).has_password(password);
        user.filter(|user| is_right && user.is_enabled)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.0.values()
    }

    pub fn insert(&mut self, user: User) {
        self.0.insert(user.name.clone(), Arc::new(user));
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.0.remove(name).is_some()
    }

    fn declare(&mut self, words: &[Word], config: &Config) -> Result<(), String> {
        let (name, rules) = words.split_first().ok_or("the user has no name")?;
        if self.get(name).is_some() {
            return Err(format!("Duplicate user '{}' found", crate::resp::printable(name)));
        }
        let mut user = User::new(name, config.grants_all_channels)?;
        user.apply_all(rules, config.grants_all_channels).map_err(|error| error.for_log())?;
        self.insert(user);
        Ok(())
    }
}
