//! AUTH and HELLO, as a server and a sentinel both take them.

use crate::commands::{Error, Outcome};
use crate::config::Config;
use crate::resp::{Args, Protocol, parse_integer};
use sha1::{Digest, Sha1};
use subtle::ConstantTimeEq;

pub fn check_auth(args: Args, config: &Config) -> Outcome {
    match args.len() {
        2 if config.requirepass.is_empty() => Err(Error::fixed(
            "ERR AUTH <password> called without any password configured for the default user. \
             Are you sure your configuration is correct?",
        )),
        2 => check_credentials(b"default", &args[1], config),
        3 => check_credentials(&args[1], &args[2], config),
        _ => Err(Error::SYNTAX),
    }
}

fn check_credentials(user: &[u8], password: &[u8], config: &Config) -> Outcome {
    // Comparing hashes in constant time gives away neither the password's bytes nor its length.
    let is_right = Sha1::digest(password)[..].ct_eq(&Sha1::digest(&config.requirepass)[..]);
    if user != b"default" || !(config.requirepass.is_empty() || bool::from(is_right)) {
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    }
    Ok(())
}

/// What a HELLO asks to change.
pub struct Handshake {
    pub protocol: Option<Protocol>,
    pub name: Option<String>,
}

impl Handshake {
    /// Logs in on the way, if it has credentials.
    pub fn parse(args: Args, is_authenticated: &mut bool, config: &Config) -> Outcome<Self> {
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
            check_credentials(user, password, config)?;
            *is_authenticated = true;
        }
        if !*is_authenticated && !config.requirepass.is_empty() {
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
