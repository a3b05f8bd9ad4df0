//! PFADD, PFCOUNT, PFMERGE and PFDEBUG.

mod estimate;
mod sketch;

use super::strings::bytes_of;
use super::view::Lookup;
use super::{Call, Error, Expiry, Outcome};
use crate::config::Events;
use crate::keyspace::values::Kind;
use estimate::estimate;
use sketch::{Corrupt, REGISTERS, Registers};

impl From<Corrupt> for Error {
    fn from(_: Corrupt) -> Self {
        Self::fixed("INVALIDOBJ Corrupted HLL object detected")
    }
}

pub fn pfadd(call: &mut Call) -> Outcome {
    let found = call.keys.find(call.key(1));
    let (registers, old) = (call.args.rest(2).map(sketch::register_of), sketch_in(call, found)?);
    let has_changed = if let Some(dense) = old.filter(|old| sketch::is_dense(old)) {
        let higher: Vec<_> = registers.filter(|(index, rank)| *rank > sketch::dense_rank(dense, *index)).collect();
        if !higher.is_empty() {
            edit_in_place(call, found, |dense| {
                higher.iter().for_each(|register| _ = sketch::raise_dense(dense, *register));
                sketch::invalidate(dense);
            });
        }
        !higher.is_empty()
    } else {
        let mut sparse = old.map_or_else(sketch::empty, <[u8]>::to_vec);
        let has_changed = raise_all(call, &mut sparse, registers)? || !found.exists();
        if has_changed {
            sketch::invalidate(&mut sparse);
            call.keys.set(found, sparse[..].into(), call.keys.deadline(found));
        }
        has_changed
    };
    if has_changed {
        call.keys.announce(found.key, Events::STRING, "pfadd");
        call.propagate();
    }
    call.reply.integer(u8::from(has_changed));
    Ok(())
}

pub fn pfcount(call: &mut Call) -> Outcome {
    if call.args.len() > 2 {
        let (registers, _) = merge_all(call)?;
        call.reply.integer(estimate(&registers));
        return Ok(());
    }
    let found = call.keys.find_to_read(call.key(1));
    if let Some(count) = sketch_in(call, found)?.map_or(Some(0), sketch::cached) {
        call.reply.integer(count);
        return Ok(());
    }
    let count = estimate(&registers_of(bytes_of(call, found))?);
    edit_in_place(call, found, |bytes| sketch::set_cached(bytes, count));
    // A replica keeps the count to itself, as Redis does, or each of its readers would compute it again.
    if call.keys.expiry != Expiry::Hide {
        call.keys.touch(found.key);
        call.propagate();
    }
    call.reply.integer(count);
    Ok(())
}

pub fn pfmerge(call: &mut Call) -> Outcome {
    let (registers, is_any_dense) = merge_all(call)?;
    let found = call.keys.find(call.key(1));
    let mut merged = sketch_in(call, found)?.map_or_else(sketch::empty, <[u8]>::to_vec);
    if is_any_dense {
        sketch::make_dense(&mut merged)?;
    }
    raise_all(call, &mut merged, registers.into_iter().enumerate().filter(|(_, rank)| *rank > 0))?;
    sketch::invalidate(&mut merged);
    call.keys.set(found, merged[..].into(), call.keys.deadline(found));
    call.keys.announce(found.key, Events::STRING, "pfadd");
    call.propagate();
    call.reply.ok();
    Ok(())
}

pub fn pfdebug(call: &mut Call) -> Outcome {
    let found = call.keys.find(call.key(2));
    let mut bytes = sketch_in(call, found)?.ok_or(Error::fixed("ERR The specified key does not exist"))?.to_vec();
    let (is_sparse, verb) = (!sketch::is_dense(&bytes), call.args[1].to_ascii_uppercase());
    if is_sparse && matches!(&verb[..], b"TODENSE" | b"GETREG") {
        sketch::make_dense(&mut bytes)?;
        call.keys.set(found, bytes[..].into(), call.keys.deadline(found));
        call.propagate();
    }
    match &verb[..] {
        b"TODENSE" => call.reply.integer(u8::from(is_sparse)),
        b"ENCODING" => call.reply.status(if is_sparse { "sparse" } else { "dense" }),
        b"GETREG" => {
            call.reply.array(REGISTERS);
            (0..REGISTERS).for_each(|index| call.reply.integer(sketch::dense_rank(&bytes, index)));
        }
        b"DECODE" if is_sparse => {
            let describe = |run: sketch::Run| match (run.rank, run.width) {
                (0, width) => format!("{}:{}", if width == 1 { 'z' } else { 'Z' }, run.len),
                (rank, _) => format!("v:{rank},{}", run.len),
            };
            call.reply.bulk(sketch::runs(&bytes).map(describe).collect::<Vec<_>>().join(" "));
        }
        b"DECODE" => return Err(Error::fixed("ERR HLL encoding is not sparse")),
        _ => return Err(Error::quoting("ERR Unknown PFDEBUG subcommand '", &call.args[1], "'")),
    }
    Ok(())
}

fn sketch_in<'c>(call: &'c Call, found: Lookup) -> Outcome<Option<&'c [u8]>> {
    match call.keys.entry(found) {
        Some(entry) if entry.kind() != Kind::String => Err(Error::WRONG_TYPE),
        Some(entry) if !sketch::is_sketch(entry.value().bytes) => {
            Err(Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value."))
        }
        entry => Ok(entry.map(|entry| entry.value().bytes)),
    }
}

fn registers_of(bytes: &[u8]) -> Outcome<Registers> {
    let mut registers = [0; REGISTERS];
    Ok(sketch::merge_into(&mut registers, bytes).map(|()| registers)?)
}

/// The highest rank in each register of all the keys, and whether any of them is dense.
fn merge_all(call: &mut Call) -> Outcome<(Registers, bool)> {
    let (mut registers, mut is_any_dense) = ([0; REGISTERS], false);
    for index in 1..call.args.len() {
        let found = call.keys.find_to_read(call.key(index));
        if let Some(bytes) = sketch_in(call, found)? {
            is_any_dense |= sketch::is_dense(bytes);
            sketch::merge_into(&mut registers, bytes)?;
        }
    }
    Ok((registers, is_any_dense))
}

/// Returns whether any register rose.
fn raise_all(call: &Call, bytes: &mut Vec<u8>, mut registers: impl Iterator<Item = (usize, u8)>) -> Outcome<bool> {
    let bytes_max = call.keys.tuning.packing.sparse_sketch_bytes;
    registers.try_fold(false, |has_risen, register| Ok(sketch::raise(bytes, register, bytes_max)? | has_risen))
}

fn edit_in_place(call: &mut Call, found: Lookup, change: impl FnOnce(&mut [u8])) {
    call.keys.edit(found, |entry| entry.edit_string(0, change));
}
