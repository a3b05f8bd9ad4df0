//! Fills a draft on a thread of its own. Dropping the sink removes the draft.

use crate::runtime::files::Draft;
use crate::runtime::thread;
use crate::runtime::worker::Nudge;
use bytes::Bytes;
use crossbeam::channel::{Receiver, Sender, unbounded};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

#[derive(Default)]
struct Progress {
    written_bytes: AtomicU64,
    outcome: Mutex<Option<io::Result<Draft>>>,
}

pub struct FileSink {
    /// `None` closes it.
    pieces: Sender<Option<Bytes>>,
    progress: Arc<Progress>,
    pushed_bytes: u64,
}

impl FileSink {
    pub fn start(draft: Draft, nudge: Nudge) -> io::Result<Self> {
        let ((pieces, received), progress) = (unbounded(), Arc::new(Progress::default()));
        let shared = Arc::clone(&progress);
        thread::spawn("rdb-writer", move || {
            let outcome = fill(draft, &received, &shared, &nudge).transpose();
            *shared.outcome.lock().expect("no panic") = outcome;
            nudge();
        })?;
        Ok(Self { pieces, progress, pushed_bytes: 0 })
    }

    pub fn push(&mut self, piece: Bytes) {
        self.pushed_bytes += piece.len() as u64;
        // If the thread is gone, `take_outcome` says why.
        let _ = self.pieces.send(Some(piece));
    }

    pub fn close(&self) {
        let _ = self.pieces.send(None);
    }

    pub fn written_bytes(&self) -> u64 {
        self.progress.written_bytes.load(Relaxed)
    }

    pub fn unwritten_bytes(&self) -> u64 {
        self.pushed_bytes - self.written_bytes()
    }

    /// The draft once it is closed and on disk, or an error as soon as there is one.
    pub fn take_outcome(&self) -> Option<io::Result<Draft>> {
        self.progress.outcome.lock().expect("no panic").take()
    }
}

/// `None` if the sink was dropped before it was closed.
fn fill(
    mut draft: Draft,
    pieces: &Receiver<Option<Bytes>>,
    progress: &Progress,
    nudge: &Nudge,
) -> io::Result<Option<Draft>> {
    /// Waking the control core for each piece would cost more than writing it.
    const NUDGE_STEP_BYTES: u64 = 1 << 20;
    for piece in thread::incoming(pieces) {
        let Some(piece) = piece else { return draft.sync().map(|()| Some(draft)) };
        draft.write(&piece)?;
        let before = progress.written_bytes.swap(draft.len(), Relaxed);
        if pieces.is_empty() || before / NUDGE_STEP_BYTES != draft.len() / NUDGE_STEP_BYTES {
            nudge();
        }
    }
    Ok(None)
}
