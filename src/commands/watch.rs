//! One client's WATCH of one key. The key's shard holds it until EXEC or UNWATCH.

use super::{Attachment, Call, Outcome, OwnedKey};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// Tickets and loans order every access to the flags.
pub struct Watch {
    pub key: OwnedKey,
    existed: AtomicBool,
    is_touched: AtomicBool,
}

impl Watch {
    pub fn new(key: OwnedKey) -> Arc<Self> {
        Arc::new(Self { key, existed: false.into(), is_touched: false.into() })
    }

    pub fn touch(&self) {
        self.is_touched.store(true, Relaxed);
    }

    /// Final once the watch has been ended.
    pub fn is_touched(&self) -> bool {
        self.is_touched.load(Relaxed)
    }
}

pub fn begin(call: &mut Call) -> Outcome {
    let Some(Attachment::Watch(watch)) = call.attachment else { unreachable!("it comes with a watch") };
    watch.existed.store(call.keys.find_quietly(watch.key.key()).exists(), Relaxed);
    call.keys.store(call.address.shard).watches.join(&watch.key, watch);
    Ok(())
}

pub fn end(call: &mut Call) -> Outcome {
    let Some(Attachment::Watch(watch)) = call.attachment else { unreachable!("it comes with a watch") };
    // It may have expired without being removed.
    if watch.existed.load(Relaxed) && call.keys.peek(watch.key.key()).is_none() {
        watch.touch();
    }
    call.keys.store(call.address.shard).watches.leave(&watch.key, watch);
    Ok(())
}
