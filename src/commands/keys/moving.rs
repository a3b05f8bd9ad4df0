//! Gives a value another key, or another database.

use super::databases::db_index;
use crate::commands::{Call, Error, Outcome};
use crate::config::Events;

const SAME_KEY: Error = Error::fixed("ERR source and destination objects are the same");

pub fn rename(call: &mut Call) -> Outcome {
    rename_if(call, true)?;
    call.reply.ok();
    Ok(())
}

pub fn renamenx(call: &mut Call) -> Outcome {
    let has_moved = rename_if(call, false)?;
    call.reply.integer(u8::from(has_moved));
    Ok(())
}

fn rename_if(call: &mut Call, may_overwrite: bool) -> Outcome<bool> {
    let (from, to) = (call.key(1), call.key(2));
    if !call.keys.find(from).exists() {
        return Err(Error::NO_SUCH_KEY);
    }
    if from.name == to.name || (call.keys.find_quietly(to).exists() && !may_overwrite) {
        return Ok(false);
    }
    let source = call.keys.find_quietly(from);
    let entry = call.keys.take(source).expect("found above");
    call.keys.put(to, entry.copy_as(to.name));
    call.keys.announce(from, Events::GENERIC, "rename_from");
    call.keys.announce(to, Events::GENERIC, "rename_to");
    call.propagate();
    Ok(true)
}

pub fn move_to_db(call: &mut Call) -> Outcome {
    let (key, db) = (call.key(1), db_index(call, 2, None)?);
    if db == call.keys.db {
        return Err(SAME_KEY);
    }
    let source = call.keys.find(key);
    let can_move = source.exists() && !call.keys.in_db(db, |target| target.find_quietly(key).exists());
    if let Some(entry) = can_move.then(|| call.keys.take(source)).flatten() {
        call.keys.in_db(db, |target| target.put(key, entry));
        call.keys.announce(key, Events::GENERIC, "move_from");
        call.keys.in_db(db, |target| target.announce(key, Events::GENERIC, "move_to"));
        call.propagate();
    }
    call.reply.integer(u8::from(can_move));
    Ok(())
}

pub fn copy(call: &mut Call) -> Outcome {
    let (from, to) = (call.key(1), call.key(2));
    let (mut db, mut may_overwrite, mut index) = (call.keys.db, false, 3);
    while index < call.args.len() {
        if call.args.is(index, "DB") && index + 1 < call.args.len() {
            (db, index) = (db_index(call, index + 1, None)?, index + 2);
        } else if call.args.is(index, "REPLACE") {
            (may_overwrite, index) = (true, index + 1);
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if db == call.keys.db && from.name == to.name {
        return Err(SAME_KEY);
    }
    let can_copy = call.keys.find_to_read(from).exists()
        && (!call.keys.in_db(db, |target| target.find_quietly(to).exists()) || may_overwrite);
    if let Some(copy) = call.keys.peek(from).filter(|_| can_copy).map(|entry| entry.copy_as(to.name)) {
        call.keys.in_db(db, |target| target.store_result(to, copy, Events::GENERIC, "copy_to"));
        call.propagate();
    }
    call.reply.integer(u8::from(can_copy));
    Ok(())
}
