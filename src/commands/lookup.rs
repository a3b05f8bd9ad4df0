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
    let is_named =
        |command: &Command| name.len() <= FINGERPRINT_LETTERS || name.eq_ignore_ascii_case(command.name.as_bytes());
    candidates.find(|(print, command)| *print == wanted && is_named(command)).map(|(_, command)| command)
}

/// The command or subcommand that a request names, if it has the right number of arguments.
#[inline(always)]
pub fn resolve(args: Args) -> Outcome<&'static Command> {
    let (name, window) = (&args[0], args.input[args.spans[0].range().start..].first_chunk());
    let print = window.map_or_else(|| fingerprint(name), |window| fingerprint_in(*window, name.len()));
    let mut command = find_by(print, name).ok_or_else(|| unknown_command(args))?;
    if !command.subcommands.is_empty() && args.len() > 1 {
        command = command.find_subcommand(&args[1]).ok_or_else(|| unknown_subcommand(command, &args[1]))?;
    }
    if command.accepts(args.len()) { Ok(command) } else { Err(Error::arity(command.name)) }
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
