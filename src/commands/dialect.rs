//! Commands that only some servers know.
//!
//! A stream is relayed byte for byte, and a field's deadline has no older form, so a stream can hold one
//! that a replica does not know. A stock replica logs that and carries on, with other data than its
//! primary has.

use super::Command;
use crate::resp::Args;

bitflags::bitflags! {
    /// Those that would not understand a command.
    #[derive(Clone, Copy, Default, PartialEq, Eq)]
    pub struct Strangers: u8 {
        const OLD_REDIS = 1;
        const REDIS_8 = 1 << 1;
        const OLD_VALKEY = 1 << 2;
        const VALKEY_9 = 1 << 3;
    }
}

impl Strangers {
    pub const TO_FIELD_DEADLINES: Self = Self::OLD_REDIS.union(Self::OLD_VALKEY);

    /// Of a single one.
    pub fn index(self) -> usize {
        self.bits().ilog2() as usize
    }
}

/// Who would not understand a stretch of the stream, and the last command in it that is to blame.
#[derive(Clone, Copy, Default)]
pub struct Foreign {
    pub strangers: Strangers,
    pub command: &'static str,
}

impl Foreign {
    #[inline]
    pub fn add(&mut self, strangers: Strangers, command: &'static str) {
        if !strangers.is_empty() {
            *self = Self { strangers: self.strangers | strangers, command };
        }
    }
}

/// For a command with `Flag::UNEVEN`.
#[inline]
pub fn strangers_to(command: &Command, args: Args) -> Strangers {
    // Of those, only the plain SET has this many.
    if args.len() == 3 { Strangers::empty() } else { look_up_strangers(command, args) }
}

fn look_up_strangers(command: &Command, args: Args) -> Strangers {
    let all_but_redis_8 = Strangers::all() - Strangers::REDIS_8;
    let has_any = |options: std::ops::Range<usize>, words: &[&str]| {
        options.into_iter().any(|index| words.iter().any(|word| args.is(index, word)))
    };
    let all_but_redis_8_if = |holds| if holds { all_but_redis_8 } else { Strangers::empty() };
    match command.name {
        "set" if args.len() < 5 => Strangers::empty(),
        "set" if has_any(3..args.len(), &["IFEQ"]) => Strangers::OLD_REDIS,
        "set" => all_but_redis_8_if(has_any(3..args.len() - 1, &["IFNE", "IFDEQ", "IFDNE"])),
        "bitop" => all_but_redis_8_if(!has_any(1..2, &["AND", "OR", "XOR", "NOT"])),
        "xadd" | "xtrim" => {
            all_but_redis_8_if(has_any(2..options_end(args), &["KEEPREF", "DELREF", "ACKED", "IDMP", "IDMPAUTO"]))
        }
        "geosearchstore" if has_any(3..args.len(), &["BYPOLYGON"]) => Strangers::all() - Strangers::VALKEY_9,
        "geosearchstore" => Strangers::empty(),
        "restore" => match args[3].last_chunk::<10>().map_or(0, |footer| u16::from_le_bytes([footer[0], footer[1]])) {
            ..=11 => Strangers::empty(),
            80 => Strangers::all() - Strangers::VALKEY_9,
            _ => all_but_redis_8,
        },
        "delex" | "xackdel" | "xdelex" => all_but_redis_8,
        _ => Strangers::TO_FIELD_DEADLINES,
    }
}

/// Where the id of an XADD is, or the end of an XTRIM.
fn options_end(args: Args) -> usize {
    let follows_option =
        |index: usize| ["MAXLEN", "MINID", "LIMIT", "=", "~"].iter().any(|word| args.is(index - 1, word));
    let is_id = |index: &usize| matches!(args[*index], [b'*' | b'0'..=b'9', ..]) && !follows_option(*index);
    (2..args.len()).find(is_id).unwrap_or(args.len())
}
