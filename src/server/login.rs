//! AUTH and HELLO, as a server and a sentinel both take them.

use crate::acl::{DEFAULT_USER, User, Users};
use crate::commands::{Error, Outcome};
use crate::resp::{Args, Protocol, parse_integer};
use std::sync::Arc;

const WRONG_PASSWORD: Error = Error::fixed("WRONGPASS invalid username-password pair or user is disabled.");

/// Whom a connection acts as.
#[derive(Clone)]
pub struct Login {
    pub user: Arc<User>,
    is_authenticated: bool,
    /// It can run nothing until it has logged in.
    pub is_owed: bool,
    /// Its commands must be checked.
    pub is_restricted: bool,
    /// The user that it last failed to log in as, until that has been logged.
    pub failed_as: Option<Vec<u8>>,
}

impl Login {
    pub fn new(users: &Users) -> Self {
        Self::of(users.default_user(), !users.demands_login(), users)
    }

    fn of(user: &Arc<User>, is_authenticated: bool, users: &Users) -> Self {
        let is_owed = !is_authenticated && users.demands_login();
        let is_restricted = is_owed || !user.is_unrestricted();
        Self { user: Arc::clone(user), is_authenticated, is_owed, is_restricted, failed_as: None }
    }

    /// Takes up its user's present rules. False if the user is gone.
    pub fn refresh(&mut self, users: &Users) -> bool {
        let user = users.get(&self.user.name).filter(|user| user.serial == self.user.serial);
        user.map(|user| *self = Self::of(user, self.is_authenticated, users)).is_some()
    }

    pub fn auth(&mut self, args: Args, users: &Users) -> Outcome {
        match args.len() {
            2 if users.default_user().needs_no_password => Err(Error::fixed(
                "ERR AUTH <password> called without any password configured for the default user. \
                 Are you sure your configuration is correct?",
            )),
            2 => self.log_in(DEFAULT_USER, &args[1], users),
            3 => self.log_in(&args[1], &args[2], users),
            _ => Err(Error::SYNTAX),
        }
    }

    fn log_in(&mut self, name: &[u8], password: &[u8], users: &Users) -> Outcome {
        let user = users.authenticate(name, password);
        self.failed_as = user.is_none().then(|| name.into());
        *self = Self::of(user.ok_or(WRONG_PASSWORD)?, true, users);
        Ok(())
    }
}

/// What a HELLO asks to change.
pub struct Handshake {
    pub protocol: Option<Protocol>,
    pub name: Option<String>,
}

impl Handshake {
    /// Logs in on the way, if it has credentials.
    pub fn read(args: Args, login: &mut Login, users: &Users) -> Outcome<Self> {
        let protocol = match args.get(1).map(parse_integer) {
            None => None,
            Some(Some(2)) => Some(Protocol::Resp2),
            Some(Some(3)) => Some(Protocol::Resp3),
            Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
            Some(None) => return Err(Error::fixed("ERR Protocol version is not an integer or out of range")),
        };
        let (mut credentials, mut name, mut index) = (None, None, 2);
        while index < args.len() {
            if args.is(index, "AUTH") && index + 2 < args.len() {
                credentials = Some((&args[index + 1], &args[index + 2]));
                index += 3;
            } else if args.is(index, "SETNAME") && index + 1 < args.len() {
                name = Some(client_name(&args[index + 1])?);
                index += 2;
            } else {
                return Err(Error::quoting("ERR Syntax error in HELLO option '", &args[index], "'"));
            }
        }
        if let Some((user, password)) = credentials {
            login.log_in(user, password, users)?;
        }
        if login.is_owed {
            return Err(Error::fixed(
                "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
                 <user> <pass> option can be used to authenticate the client and select the RESP protocol version at \
                 the same time",
            ));
        }
        Ok(Self { protocol, name })
    }
}

/// `None` unless it is printable ASCII with no space.
pub fn label(text: &[u8]) -> Option<String> {
    text.iter().all(u8::is_ascii_graphic).then(|| String::from_utf8_lossy(text).into())
}

pub fn client_name(text: &[u8]) -> Outcome<String> {
    label(text).ok_or(Error::fixed("ERR Client names cannot contain spaces, newlines or special characters."))
}
