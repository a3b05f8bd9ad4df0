//! Work that the server gives its shards as if it were a command, so that it has a place in the order.

use super::spec::{Action, Handler};
use super::{Call, Command, Flag, Outcome, Spread, eviction, waiter, watch};

pub static BEGIN_WATCH: Command = internal("begin-watch", watch::begin);
pub static END_WATCH: Command = internal("end-watch", watch::end);
pub static CANCEL_WAIT: Command = internal("unblock", waiter::cancel);
pub static RETRY_WAIT: Command = internal("serve", waiter::retry);
pub static SWEEP: Command = internal("sweep", sweep);
/// These need every shard.
pub static TRIM_TRACKED: Command = internal("trim-tracked", trim_tracked);
pub static EVICT: Command = internal("evict", eviction::evict);

const fn internal(name: &'static str, handler: Handler) -> Command {
    Command {
        name,
        arity: 0,
        flags: Flag::LOADING.union(Flag::STALE),
        keys: &[],
        categories: "",
        summary: "",
        action: Action::Data(handler, Spread::Together),
        subcommands: &[],
    }
}

fn sweep(call: &mut Call) -> Outcome {
    call.keys.sweep(call.address.shard);
    Ok(())
}

fn trim_tracked(call: &mut Call) -> Outcome {
    call.keys.router.shards().for_each(|shard| call.keys.trim_tracked(shard));
    Ok(())
}
