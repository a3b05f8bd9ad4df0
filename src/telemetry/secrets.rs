//! Keeps passwords out of what is shown of a request.

use crate::commands::Command;
use crate::config::{Trait, find_directive};
use crate::resp::Args;

/// The arguments, with a mark in place of each that may be a secret, even in a request that is malformed.
pub fn redacted<'a>(command: &'a Command, args: Args<'a>) -> impl ExactSizeIterator<Item = &'a [u8]> {
    let is_secret = move |index: usize| match command.name {
        "auth" => index > 0,
        "hello" => (index.saturating_sub(2)..index).any(|earlier| args.is(earlier, "AUTH")),
        "acl|setuser" | "acl|getuser" | "acl|deluser" => index > 1,
        "acl|dryrun" => index > 3,
        "config|set" => {
            index > 2 && find_directive(&args[index - 1]).is_some_and(|name| name.traits.contains(Trait::SECRET))
        }
        _ => false,
    };
    args.rest(0).enumerate().map(move |(index, arg)| if is_secret(index) { b"(redacted)" } else { arg })
}
