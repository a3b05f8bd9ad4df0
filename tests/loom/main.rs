//! Runs the ticket ring and the segment under loom, which tries their interleavings and the orders
//! that weak memory allows. The product's own source files are compiled here against loom's atomics.

mod sync {
    pub use loom::cell::UnsafeCell;
    pub use loom::sync::atomic::{AtomicPtr, AtomicU32, AtomicU64, Ordering, fence};
}

#[path = "../../src/engine/segment.rs"]
mod segment;
#[path = "../../src/engine/tickets.rs"]
mod tickets;

mod segment_tests;
mod ticket_tests;

fn model(preemptions: usize, scenario: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.check(scenario);
}
