//! Commands on keys of any type.

pub mod databases;
pub mod dump;
pub mod expiry;
pub mod moving;
pub mod object;
pub mod sort;

pub use databases::scan_shards;
pub use object::encoding_name;

use super::{Call, Outcome};

pub fn del(call: &mut Call) -> Outcome {
    let mut count = 0;
    for index in 1..call.args.len() {
        let found = call.keys.find_quietly(call.key(index));
        count += usize::from(call.keys.delete(found));
    }
    call.propagate_if(count > 0);
    call.reply.integer(count);
    Ok(())
}

pub fn exists(call: &mut Call) -> Outcome {
    let count = (1..call.args.len()).filter(|index| call.keys.inspect(call.key(*index)).exists()).count();
    call.reply.integer(count);
    Ok(())
}

pub fn touch(call: &mut Call) -> Outcome {
    let count = (1..call.args.len()).filter(|index| call.keys.find_to_read(call.key(*index)).exists()).count();
    call.reply.integer(count);
    Ok(())
}

pub fn type_of(call: &mut Call) -> Outcome {
    let found = call.keys.inspect(call.key(1));
    call.reply.status(call.keys.entry(found).map_or("none", |entry| entry.kind().name()));
    Ok(())
}
