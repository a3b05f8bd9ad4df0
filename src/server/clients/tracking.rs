//! A connection's settings for client-side caching, and the commands that read and change them.

use super::ConnectionId;
use crate::commands::{Error, Outcome, integer};
use crate::keyspace::Blob;
use crate::resp::{Args, Reply};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Scope {
    #[default]
    Reads,
    /// Only the reads that follow CLIENT CACHING YES.
    OptIn,
    OptOut,
    /// Every key under its prefixes, read or not.
    Broadcast,
}

#[derive(Clone, Default)]
pub struct Tracking {
    pub scope: Scope,
    pub prefixes: Vec<Blob>,
    pub skips_own_writes: bool,
    /// The connection that is to get the invalidations in its place.
    pub redirect: Option<ConnectionId>,
    pub is_broken: bool,
    /// CLIENT CACHING has been called for the next command.
    pub is_excepting: bool,
}

impl Tracking {
    /// Reads CLIENT TRACKING, for a connection that has `old`. Also returns the id to redirect to.
    pub fn parse(args: Args, old: Option<&Self>) -> Outcome<(Option<Self>, Option<i64>)> {
        let (mut new, mut scopes, mut target, mut options) = (Self::default(), Vec::new(), None, args.rest(3));
        while let Some(option) = options.next() {
            match &option.to_ascii_uppercase()[..] {
                b"BCAST" => scopes.push(Scope::Broadcast),
                b"OPTIN" => scopes.push(Scope::OptIn),
                b"OPTOUT" => scopes.push(Scope::OptOut),
                b"NOLOOP" => new.skips_own_writes = true,
                b"PREFIX" => new.prefixes.push(options.next().ok_or(Error::SYNTAX)?.into()),
                b"REDIRECT" if target.is_some() => {
                    return Err(Error::fixed("ERR A client can only redirect to a single other client"));
                }
                b"REDIRECT" => target = Some(integer(options.next().ok_or(Error::SYNTAX)?)?),
                _ => return Err(Error::SYNTAX),
            }
        }
        if !args.choice(2, &[("ON", true), ("OFF", false)]).ok_or(Error::SYNTAX)? {
            return Ok((None, None));
        }
        new.scope = check_scope(&scopes, !new.prefixes.is_empty(), old.map(|old| old.scope))?;
        new.add_prefixes(old.map_or(&[], |old| &old.prefixes))?;
        Ok((Some(new), target))
    }

    /// Its own are the ones just given.
    fn add_prefixes(&mut self, existing: &[Blob]) -> Outcome {
        for (index, prefix) in self.prefixes.iter().enumerate() {
            for (others, which) in [(existing, "an existing"), (&self.prefixes[index + 1..], "another provided")] {
                if let Some(other) = others.iter().find(|other| other.starts_with(prefix) || prefix.starts_with(other))
                {
                    let rule = b"'. Prefixes for a single client must not overlap.";
                    let text = [
                        b"ERR Prefix '",
                        &prefix[..],
                        b"' overlaps with ",
                        which.as_bytes(),
                        b" prefix '",
                        other,
                        rule,
                    ];
                    return Err(Error::new(text.concat()));
                }
            }
        }
        self.prefixes.extend_from_slice(existing);
        if self.scope == Scope::Broadcast && self.prefixes.is_empty() {
            self.prefixes.push(b""[..].into());
        }
        self.prefixes.sort();
        Ok(())
    }

    pub fn covers_next_reads(&self) -> bool {
        match self.scope {
            Scope::Reads => true,
            Scope::OptIn => self.is_excepting,
            Scope::OptOut => !self.is_excepting,
            Scope::Broadcast => false,
        }
    }
}

fn check_scope(asked: &[Scope], has_prefixes: bool, old: Option<Scope>) -> Outcome<Scope> {
    const RULE: &str = "before disabling tracking for this client, and then re-enabling it with a different mode.";
    let [broadcast, opt_in, opt_out] =
        [Scope::Broadcast, Scope::OptIn, Scope::OptOut].map(|scope| asked.contains(&scope));
    let problem = match old {
        _ if has_prefixes && !broadcast => "PREFIX option requires BCAST mode to be enabled".into(),
        Some(old) if (old == Scope::Broadcast) != broadcast => format!("You can't switch BCAST mode on/off {RULE}"),
        _ if broadcast && (opt_in || opt_out) => "OPTIN and OPTOUT are not compatible with BCAST".into(),
        _ if opt_in && opt_out => "You can't specify both OPTIN mode and OPTOUT mode".into(),
        Some(old @ (Scope::OptIn | Scope::OptOut)) if asked.iter().any(|new| *new != old) => {
            format!("You can't switch OPTIN/OPTOUT mode {RULE}")
        }
        _ => return Ok(asked.first().copied().unwrap_or_default()),
    };
    Err(Error::new(format!("ERR {problem}")))
}

/// CLIENT CACHING.
pub fn make_exception(tracking: Option<&mut Tracking>, args: Args) -> Outcome {
    let tracking = tracking.ok_or(Error::fixed(
        "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let choices = [("YES", ("YES", Scope::OptIn, "OPTIN")), ("NO", ("NO", Scope::OptOut, "OPTOUT"))];
    let (word, scope, mode) = args.choice(2, &choices).ok_or(Error::SYNTAX)?;
    if tracking.scope != scope {
        return Err(Error::new(format!(
            "ERR CLIENT CACHING {word} is only valid when tracking is enabled in {mode} mode."
        )));
    }
    tracking.is_excepting = true;
    Ok(())
}

/// As CLIENT GETREDIR gives it.
pub fn redirect_id(tracking: Option<&Tracking>) -> i64 {
    tracking.map_or(-1, |tracking| tracking.redirect.map_or(0, |id| id.client as i64))
}

/// CLIENT TRACKINGINFO.
pub fn describe(tracking: Option<&Tracking>, reply: &mut Reply) {
    let flags = |tracking: &Tracking| {
        let (scope, exception) = match tracking.scope {
            Scope::Reads => (None, None),
            Scope::OptIn => (Some("optin"), Some("caching-yes")),
            Scope::OptOut => (Some("optout"), Some("caching-no")),
            Scope::Broadcast => (Some("bcast"), None),
        };
        let (exception, noloop) =
            (exception.filter(|_| tracking.is_excepting), tracking.skips_own_writes.then_some("noloop"));
        [Some("on"), scope, exception, noloop, tracking.is_broken.then_some("broken_redirect")]
            .into_iter()
            .flatten()
            .collect()
    };
    let flags: Vec<_> = tracking.map_or(vec!["off"], flags);
    reply.map(3);
    reply.named("flags").set(flags.len());
    flags.iter().for_each(|flag| reply.bulk(flag));
    reply.named("redirect").integer(redirect_id(tracking));
    reply.named("prefixes").bulks(tracking.map_or(&[][..], |tracking| &tracking.prefixes));
}
