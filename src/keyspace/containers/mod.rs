//! What collections are made of.
//!
//! A small one is `Packed` into its key's own allocation. A large one is a `Tree`, a `Map` or both.
//! Those two share their nodes with their clones, and a write copies only the nodes on its path. So a
//! clone takes no time, which is how a snapshot keeps a collection of millions while it is written to.

mod blob;
mod map;
pub mod packed;
mod tree;

pub use blob::{Blob, Element, HeapSize};
pub use map::Map;
pub use tree::{Keyed, Tree};

#[cfg(test)]
mod tests;
