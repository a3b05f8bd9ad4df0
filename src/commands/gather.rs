//! Joins the replies of a request that ran in parts.

use crate::resp::{Protocol, Reply, Rope, parse_integer};
use std::ops::Range;

/// How the replies of several calls become one. The first error, if any, stands for all.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Gather {
    First,
    Sum,
    Concatenate,
}

impl Gather {
    pub fn write<'a>(self, parts: impl Iterator<Item = (&'a Rope, Range<usize>)> + Clone, out: &mut Rope) {
        let error = parts.clone().find(|(rope, range)| rope.copied()[range.start] == b'-');
        if let Some((rope, range)) = error.or_else(|| parts.clone().next().filter(|_| self == Self::First)) {
            return rope.write_range(range, out);
        }
        // Each part opens with a line that holds a count, or an array's length.
        let parts = parts.map(|(rope, range)| {
            let reply = &rope.copied()[range.clone()];
            let line_end = reply.iter().position(|byte| *byte == b'\r').expect("a whole reply");
            let number = parse_integer(&reply[1..line_end]).expect("a number");
            (number as usize, rope, range.start + line_end + 2..range.end)
        });
        let total = parts.clone().map(|(number, ..)| number).sum();
        let mut reply = Reply::new(out, Protocol::Resp2);
        if self == Self::Sum {
            return reply.integer(total);
        }
        reply.array(total);
        parts.for_each(|(_, rope, elements)| rope.write_range(elements, out));
    }
}
