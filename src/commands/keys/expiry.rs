//! Setting and reading deadlines. Replicas always get them as absolute times.

use crate::commands::view::Lookup;
use crate::commands::{Call, Error, Outcome, integer};
use crate::config::Events;
use crate::keyspace::UnixMillis;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimeForm {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeForm {
    pub fn from_keyword(keyword: &[u8]) -> Option<Self> {
        let forms =
            [("EX", Self::Seconds), ("PX", Self::Millis), ("EXAT", Self::UnixSeconds), ("PXAT", Self::UnixMillis)];
        forms.into_iter().find(|(name, _)| keyword.eq_ignore_ascii_case(name.as_bytes())).map(|(_, form)| form)
    }

    /// `time` is `None` if the caller has found it invalid already.
    pub fn deadline(self, time: Option<i64>, call: &Call) -> Outcome<UnixMillis> {
        time.and_then(|time| time.checked_mul(self.unit_millis())?.checked_add(self.origin(call)))
            .ok_or_else(|| Error::new(format!("ERR invalid expire time in '{}' command", call.command.name)))
    }

    pub fn unit_millis(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    pub fn origin(self, call: &Call) -> UnixMillis {
        if matches!(self, Self::Seconds | Self::Millis) { call.keys.now } else { 0 }
    }
}

pub fn expire(call: &mut Call) -> Outcome {
    expire_in(call, TimeForm::Seconds)
}

pub fn pexpire(call: &mut Call) -> Outcome {
    expire_in(call, TimeForm::Millis)
}

pub fn expireat(call: &mut Call) -> Outcome {
    expire_in(call, TimeForm::UnixSeconds)
}

pub fn pexpireat(call: &mut Call) -> Outcome {
    expire_in(call, TimeForm::UnixMillis)
}

pub fn ttl(call: &mut Call) -> Outcome {
    report_in(call, TimeForm::Seconds)
}

pub fn pttl(call: &mut Call) -> Outcome {
    report_in(call, TimeForm::Millis)
}

pub fn expiretime(call: &mut Call) -> Outcome {
    report_in(call, TimeForm::UnixSeconds)
}

pub fn pexpiretime(call: &mut Call) -> Outcome {
    report_in(call, TimeForm::UnixMillis)
}

pub fn persist(call: &mut Call) -> Outcome {
    let found = call.keys.find(call.key(1));
    let had_deadline = remove_deadline(call, found);
    call.reply.integer(u8::from(had_deadline));
    Ok(())
}

/// Gives the key in argument 1 a deadline, or deletes it if that has passed.
pub fn change_deadline(call: &mut Call, found: Lookup, deadline: UnixMillis) {
    if call.keys.is_due(deadline) {
        call.keys.delete_as_del(found);
        return;
    }
    call.keys.edit(found, |entry| entry.set_deadline(Some(deadline)));
    call.keys.announce(found.key, Events::GENERIC, "expire");
    call.propagate_as(&[b"PEXPIREAT", call.args.at(1), itoa::Buffer::new().format(deadline).as_bytes()]);
}

/// Returns whether the key in argument 1 had one.
pub fn remove_deadline(call: &mut Call, found: Lookup) -> bool {
    let had_deadline = call.keys.deadline(found).is_some();
    if had_deadline {
        call.keys.edit(found, |entry| entry.set_deadline(None));
        call.keys.announce(found.key, Events::GENERIC, "persist");
        call.propagate_as(&[b"PERSIST", call.args.at(1)]);
    }
    had_deadline
}

fn expire_in(call: &mut Call, form: TimeForm) -> Outcome {
    let mut given = [false; 4];
    for option in call.args.rest(3) {
        let known = [b"NX", b"XX", b"GT", b"LT"].iter().position(|name| option.eq_ignore_ascii_case(*name));
        given[known.ok_or_else(|| Error::quoting("ERR Unsupported option ", option.trim_ascii_end(), ""))?] = true;
    }
    let [if_none, if_some, if_later, if_sooner] = given;
    if if_none && (if_some || if_later || if_sooner) {
        return Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
    }
    if if_later && if_sooner {
        return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
    }
    let deadline = form.deadline(Some(integer(&call.args[2])?), call)?;
    let found = call.keys.find(call.key(1));
    let is_barred = match call.keys.deadline(found) {
        // No deadline counts as later than any.
        None => !found.exists() || if_some || if_later,
        Some(old) => if_none || (if_later && deadline <= old) || (if_sooner && deadline >= old),
    };
    if !is_barred {
        change_deadline(call, found, deadline);
    }
    call.reply.integer(u8::from(!is_barred));
    Ok(())
}

fn report_in(call: &mut Call, form: TimeForm) -> Outcome {
    let (origin, unit) = (form.origin(call), form.unit_millis());
    let found = call.keys.inspect(call.key(1));
    let time = match call.keys.entry(found).map(|entry| entry.deadline()) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => (i128::from(deadline - origin) + i128::from(unit / 2)) / i128::from(unit),
    };
    call.reply.integer(time);
    Ok(())
}
