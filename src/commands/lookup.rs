//! Finds the command that a request names.

use super::error::quotable;
use super::{Command, Error, Outcome, commands};
use crate::resp::Args;
use std::sync::LazyLock;

const INDEX_SLOTS: usize = 1024;
/// Names up to this long are told apart by their `fingerprint` alone.
const FINGERPRINT_LETTERS: usize = 7;

/// Open addressing, by `first_slot`.
static INDEX: LazyLock<[Option<(u64, &Command)>; INDEX_SLOTS]> = LazyLock::new(|| {
    let mut index = [None; INDEX_SLOTS];
    for command in commands() {
        let print = fingerprint(command.name.as_bytes());
        let mut slots = (first_slot(print)..).take(INDEX_SLOTS).map(|slot| slot % INDEX_SLOTS);
        index[slots.find(|slot| index[*slot].is_none()).expect("the index has room")] = Some((print, command));
    }
    index
});

#[inline]
fn fingerprint(name: &[u8]) -> u64 {
    let (letters, len) = (name.iter().take(FINGERPRINT_LETTERS), name.len().min(u8::MAX.into()) as u64);
    letters.fold(0, |print, byte| print << 8 | u64::from(byte.to_ascii_lowercase())) << 8 | len
}

#[inline]
fn first_slot(fingerprint: u64) -> usize {
    (fingerprint.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - INDEX_SLOTS.ilog2())) as usize
}

#[inline]
pub fn find_command(name: &[u8]) -> Option<&'static Command> {
    let (index, wanted) = (&*INDEX, fingerprint(name));
    let mut candidates = (first_slot(wanted)..).map_while(|slot| index[slot % INDEX_SLOTS]);
    let is_named =
        |command: &Command| name.len() <= FINGERPRINT_LETTERS || name.eq_ignore_ascii_case(command.name.as_bytes());
    candidates.find(|(print, command)| *print == wanted && is_named(command)).map(|(_, command)| command)
}

/// The command or subcommand that a request names, if it has the right number of arguments.
#[inline(always)]
pub fn resolve(args: Args) -> Outcome<&'static Command> {
    let mut command = find_command(&args[0]).ok_or_else(|| unknown_command(args))?;
    if !command.subcommands.is_empty() && args.len() > 1 {
        command = command.find_subcommand(&args[1]).ok_or_else(|| unknown_subcommand(command, &args[1]))?;
    }
    if command.accepts(args.len()) { Ok(command) } else { Err(Error::arity(command.name)) }
}

const QUOTED_BYTES_MAX: usize = 128;

#[cold]
fn unknown_command(args: Args) -> Error {
    let mut quoted = Vec::new();
    for arg in args.rest(1) {
        let Some(room @ 1..) = QUOTED_BYTES_MAX.checked_sub(quoted.len()) else { break };
        quoted.extend([b"'", quotable(arg, room), b"' "].concat());
    }
    let name = quotable(&args[0], QUOTED_BYTES_MAX);
    Error::new([b"ERR unknown command '", name, b"', with args beginning with: ", &quoted].concat())
}

#[cold]
fn unknown_subcommand(parent: &Command, name: &[u8]) -> Error {
    let advice = format!("'. Try {} HELP.", parent.name.to_uppercase());
    Error::quoting("ERR unknown subcommand '", quotable(name, QUOTED_BYTES_MAX), &advice)
}
