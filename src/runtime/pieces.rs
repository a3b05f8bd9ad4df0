//! Queues of bytes that wait for a socket or a file.

use bytes::{Buf, Bytes};
use std::collections::VecDeque;

/// The first `room` bytes of `pieces`, or all of them, still in pieces.
pub(super) fn leading<'a>(
    pieces: impl IntoIterator<Item = &'a Bytes>,
    mut room: usize,
) -> impl Iterator<Item = &'a [u8]> {
    pieces.into_iter().map_while(move |piece| {
        let len = piece.len().min(room);
        room -= len;
        (len > 0).then(|| &piece[..len])
    })
}

/// Takes from `queue` the `count` bytes that a send or a write reported.
pub fn drop_sent(queue: &mut VecDeque<Bytes>, mut count: usize) {
    while let Some(sent) = queue.pop_front_if(|piece| piece.len() <= count) {
        count -= sent.len();
    }
    if let Some(partly_sent) = queue.front_mut() {
        partly_sent.advance(count);
    }
}
