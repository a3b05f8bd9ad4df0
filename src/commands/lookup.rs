//! Finds the command that a request names.

use super::error::quotable;
use super::{Command, Error, Outcome, commands};
use crate::resp::{Args, printable};
use std::sync::{LazyLock, OnceLock};

const INDEX_SLOTS: usize = 1024;
/// Names up to this long are told apart by their `fingerprint` alone.
const FINGERPRINT_LETTERS: usize = 7;

/// Redis and Valkey have these. Files written for them may name them, to no effect here.
const ABSENT: &str = "asking clusterscan cluster commandlog hotkeys lolwut migrate module pfselftest readonly readwrite \
    restore-asking sentinel sflush trimslots client|capa client|import-source latency|graph memory|malloc-stats script|show";

type Name = (&'static [u8], &'static Command);

/// Set before the first lookup, if any command is renamed.
static NAMES: OnceLock<Vec<Name>> = OnceLock::new();

/// Open addressing, by `first_slot`.
static INDEX: LazyLock<[Option<(u64, Name)>; INDEX_SLOTS]> = LazyLock::new(|| {
    let mut index = [None; INDEX_SLOTS];
    for name in NAMES.get_or_init(declared_names) {
        let print = fingerprint(name.0);
        let mut slots = (first_slot(print)..).take(INDEX_SLOTS).map(|slot| slot % INDEX_SLOTS);
        index[slots.find(|slot| index[*slot].is_none()).expect("the index has room")] = Some((print, *name));
    }
    index
});

fn declared_names() -> Vec<Name> {
    commands().map(|command| (command.name.as_bytes(), command)).collect()
}

/// Applies `rename-command`'s pairs, in order. An empty new name hides the command. Call it once, at start-up.
pub fn rename_commands(renames: &[(Vec<u8>, Vec<u8>)]) -> Result<(), String> {
    let mut names = declared_names();
    for (old, new) in renames {
        let problem = |text| format!("'rename-command {}': {text}", printable(old));
        let Some(index) = names.iter().position(|(name, _)| name.eq_ignore_ascii_case(old)) else {
            is_absent_command(old).then_some(()).ok_or_else(|| problem("No such command in rename-command"))?;
            continue;
        };
        let (_, command) = names.swap_remove(index);
        if names.iter().any(|(name, _)| name.eq_ignore_ascii_case(new)) {
            return Err(problem("Target command name already exists"));
        }
        names.extend((!new.is_empty()).then(|| (&*new.clone().leak(), command)));
    }
    assert!(NAMES.set(names).is_ok(), "no command has been looked up yet");
    Ok(())
}

pub fn is_absent_command(name: &[u8]) -> bool {
    let parent = name.split(|byte| *byte == b'|').next().unwrap_or_default();
    ABSENT.split(' ').any(|absent| [name, parent].iter().any(|name| name.eq_ignore_ascii_case(absent.as_bytes())))
}

pub fn with_subcommands() -> impl Iterator<Item = &'static Command> {
    commands().flat_map(|command| std::iter::once(command).chain(command.subcommands))
}

/// By the name that the table gives it, renamed or not.
pub fn find_by_full_name(name: &[u8]) -> Option<&'static Command> {
    with_subcommands().find(|command| name.eq_ignore_ascii_case(command.name.as_bytes()))
}

fn fingerprint(name: &[u8]) -> u64 {
    fingerprint_in(std::array::from_fn(|index| name.get(index).copied().unwrap_or(0)), name.len())
}

/// The first letters in lower case, below the length. `window` may go on past the name.
#[inline(always)]
fn fingerprint_in(window: [u8; 8], len: usize) -> u64 {
    const EACH: u64 = u64::MAX / 0xff;
    let letters = u64::from_le_bytes(window) & !(u64::MAX << (8 * len.min(FINGERPRINT_LETTERS)));
    // Each sum carries into a byte's top bit if the byte is at least that letter.
    let at_least = |letter: u8| (letters & (0x7f * EACH)) + u64::from(0x80 - letter) * EACH;
    let capitals = at_least(b'A') & !at_least(b'Z' + 1) & !letters & (0x80 * EACH);
    letters | capitals >> 2 | (len.min(u8::MAX.into()) as u64) << 56
}

#[inline]
fn first_slot(fingerprint: u64) -> usize {
    (fingerprint.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (u64::BITS - INDEX_SLOTS.ilog2())) as usize
}

pub fn find_command(name: &[u8]) -> Option<&'static Command> {
    find_by(fingerprint(name), name)
}

#[inline(always)]
fn find_by(wanted: u64, name: &[u8]) -> Option<&'static Command> {
    let index = &*INDEX;
    let mut candidates = (first_slot(wanted)..).map_while(|slot| index[slot % INDEX_SLOTS]);
    let is_named = |own: &[u8]| name.len() <= FINGERPRINT_LETTERS || name.eq_ignore_ascii_case(own);
    candidates.find(|(print, (own, _))| *print == wanted && is_named(own)).map(|(_, (_, command))| command)
}

/// The command or subcommand that a request names, if it has the right number of arguments.
#[inline(always)]
pub fn resolve(args: Args) -> Outcome<&'static Command> {
    let (name, window) = (&args[0], args.input[args.spans[0].range().start..].first_chunk());
    let print = window.map_or_else(|| fingerprint(name), |window| fingerprint_in(*window, name.len()));
    narrow(find_by(print, name), args)
}

/// The same for a primary or a file, which need not know of this server's renames.
#[cold]
pub fn resolve_as_declared(args: Args) -> Outcome<&'static Command> {
    narrow(commands().find(|command| args.is(0, command.name)), args)
}

#[inline(always)]
fn narrow(named: Option<&'static Command>, args: Args) -> Outcome<&'static Command> {
    let mut command = named.ok_or_else(|| unknown_command(args))?;
    if !command.subcommands.is_empty() && args.len() > 1 {
        command = command.find_subcommand(&args[1]).ok_or_else(|| unknown_subcommand(command, &args[1]))?;
    }
    if command.accepts(args.len()) { Ok(command) } else { Err(Error::arity(command.name)) }
}

/// The command that `resolve` refuses the request for, if its number of arguments is the cause.
pub fn with_wrong_arity(args: Args) -> Option<&'static Command> {
    let named = find_command(&args[0])?;
    Some(args.get(1).and_then(|name| named.find_subcommand(name)).unwrap_or(named))
        .filter(|command| !command.accepts(args.len()))
}

const QUOTED_BYTES_MAX: usize = 128;

#[cold]
pub fn unknown_command(args: Args) -> Error {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_letters_lose_their_case() {
        for byte in 0..=u8::MAX {
            let print = fingerprint_in([b'x', byte, byte, b'?', 1, 2, 3, 4], 3);
            assert_eq!(
                print.to_le_bytes(),
                [b'x', byte.to_ascii_lowercase(), byte.to_ascii_lowercase(), 0, 0, 0, 0, 3]
            );
        }
    }
}
