//! CLIENT REPLY: which of a connection's replies are thrown away.

use crate::commands::{Error, Outcome};
use crate::resp::Args;
use std::collections::VecDeque;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ReplyMode {
    #[default]
    On,
    Off,
    /// CLIENT REPLY SKIP has no reply itself, and neither has the request after it.
    SkipTwo,
    SkipOne,
}

impl ReplyMode {
    pub fn change(&mut self, args: Args) -> Outcome {
        let skip = if *self == Self::Off { Self::Off } else { Self::SkipTwo };
        *self = args.choice(2, &[("ON", Self::On), ("OFF", Self::Off), ("SKIP", skip)]).ok_or(Error::SYNTAX)?;
        Ok(())
    }

    pub fn pass_request(&mut self) {
        *self = match *self {
            Self::SkipTwo => Self::SkipOne,
            Self::SkipOne => Self::On,
            lasting => lasting,
        };
    }
}

#[derive(Default)]
pub struct Muting {
    /// For each reply that is owed, oldest first, as far as the last muted one.
    owed: VecDeque<bool>,
    /// The request that the connection is paused for is muted.
    pub covers_pause: bool,
}

impl Muting {
    /// Mutes the reply that comes after `earlier` others.
    pub fn add(&mut self, earlier: usize) {
        self.owed.resize(earlier, false);
        self.owed.push_back(true);
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.owed.is_empty()
    }

    pub fn take_next(&mut self) -> bool {
        self.owed.pop_front() == Some(true)
    }
}
