//! Lets the writers fill again the buffers of the chunks that have been sent. Left to the allocator, they would
//! share pages with the backlog's long-lived blocks, and leave megabytes of holes there.

use bytes::Bytes;
use crossbeam::queue::ArrayQueue;
use std::sync::{Arc, Weak};

/// Enough for a sender that lets go of all that the writers were ahead by.
const SPARES_MAX: usize = 12;

#[derive(Clone)]
pub struct Buffers {
    capacity: usize,
    spares: Arc<ArrayQueue<Vec<u8>>>,
}

impl Buffers {
    pub fn new(capacity: usize) -> Self {
        Self { capacity, spares: Arc::new(ArrayQueue::new(SPARES_MAX)) }
    }

    pub fn take_empty(&self) -> Vec<u8> {
        self.spares.pop().unwrap_or_else(|| Vec::with_capacity(self.capacity))
    }

    /// The buffer comes back when the last part of the result is dropped, unless it has grown.
    pub fn lend(&self, buffer: Vec<u8>) -> Bytes {
        if buffer.capacity() == self.capacity {
            Bytes::from_owner(Lent { buffer, spares: Arc::downgrade(&self.spares) })
        } else {
            buffer.into()
        }
    }
}

struct Lent {
    buffer: Vec<u8>,
    spares: Weak<ArrayQueue<Vec<u8>>>,
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if let Some(spares) = self.spares.upgrade() {
            self.buffer.clear();
            let _ = spares.push(std::mem::take(&mut self.buffer));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_filled_again_only_once_nobody_reads_it() {
        let buffers = Buffers::new(8);
        let mut buffer = buffers.take_empty();
        buffer.extend(b"chunk");
        let (address, part) = (buffer.as_ptr(), buffers.lend(buffer).slice(1..));
        assert!(buffers.spares.is_empty() && part == "hunk");
        drop(part);
        let again = buffers.take_empty();
        assert_eq!((again.as_ptr(), again.len()), (address, 0));
    }

    #[test]
    fn neither_a_grown_buffer_nor_a_flood_of_them_is_kept() {
        let buffers = Buffers::new(8);
        drop(buffers.lend(vec![0; 9]));
        assert!(buffers.spares.is_empty());
        drop([(); 2 * SPARES_MAX].map(|()| buffers.lend(vec![0; 8])));
        assert_eq!(buffers.spares.len(), SPARES_MAX);
    }
}
