//! The AOF's two threads. One writes, and syncs after each group of writes if that is the policy. The
//! other syncs once a second, so that a slow disk does not hold the writes up.

use super::folder::Folder;
use super::{AofOffset, Layout};
use crate::config::Fsync;
use crate::runtime::files::{Draft, Journal};
use crate::runtime::worker::Nudge;
use crate::runtime::{clock, drop_sent, thread};
use bytes::Bytes;
use crossbeam::atomic::AtomicCell;
use crossbeam::channel::{Receiver, Sender, unbounded};
use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::sync::atomic::{AtomicI32, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tracing::warn;

const SYNC_PERIOD: Duration = Duration::from_secs(1);
const RETRY_PERIOD: Duration = Duration::from_millis(100);
const PIECES_PER_WRITE_MAX: usize = 1024;

pub type Report = Box<dyn FnOnce(io::Result<()>) + Send>;

/// They are carried out in turn.
pub enum Order {
    Resume(Folder, Journal),
    Append(Vec<Bytes>),
    BeginRewrite,
    BeginAfresh { layout: Layout, needs_increment: bool },
    FinishRewrite(Draft, Report),
    Sync(Report),
    Close,
}

pub struct Status {
    pub policy: AtomicCell<Fsync>,
    pub written: AtomicU64,
    pub synced: AtomicU64,
    /// Bytes before this that cannot be written are given up.
    pub expendable_until: AtomicU64,
    /// Zero, or why the writer is trying again and again.
    pub write_error: AtomicI32,
    /// Zero, or why a sync failed. The kernel has then dropped those bytes, so only a rewrite clears it.
    pub sync_error: AtomicI32,
    journal: Mutex<Option<Arc<Journal>>>,
}

impl Status {
    fn sync(&self) -> io::Result<()> {
        let (journal, written) = {
            let journal = self.journal.lock().expect("no panic");
            (journal.clone(), self.written.load(SeqCst))
        };
        if let Some(journal) =
            journal.filter(|_| written > self.synced.load(SeqCst) && self.sync_error.load(SeqCst) == 0)
            && let Err(error) = journal.sync()
        {
            self.sync_error.store(code_of(&error), SeqCst);
        }
        match self.sync_error.load(SeqCst) {
            0 => _ = self.synced.fetch_max(written, SeqCst),
            code => return Err(io::Error::from_raw_os_error(code)),
        }
        Ok(())
    }
}

fn code_of(error: &io::Error) -> i32 {
    error.raw_os_error().unwrap_or(libc::EIO)
}

pub fn start(policy: Fsync, nudge: Nudge) -> io::Result<(Sender<Order>, Arc<Status>)> {
    let (sender, orders) = unbounded();
    let status = Arc::new(Status {
        policy: policy.into(),
        written: 0.into(),
        synced: 0.into(),
        expendable_until: 0.into(),
        write_error: 0.into(),
        sync_error: 0.into(),
        journal: Mutex::default(),
    });
    let (status_for_writer, folder) = (Arc::clone(&status), Folder::default());
    let writer = Writer {
        status: status_for_writer,
        nudge: Arc::clone(&nudge),
        folder,
        unwritten: VecDeque::new(),
        mends: false,
        has_gap: false,
    };
    thread::spawn("aof-writer", move || writer.run(&orders))?;
    let shared = Arc::clone(&status);
    thread::spawn("aof-sync", move || {
        loop {
            clock::sleep(SYNC_PERIOD);
            if shared.policy.load() == Fsync::EverySecond && shared.written.load(SeqCst) > shared.synced.load(SeqCst) {
                // An error stays in the status.
                let _ = shared.sync();
                nudge();
            }
        }
    })?;
    Ok((sender, status))
}

struct Writer {
    status: Arc<Status>,
    nudge: Nudge,
    folder: Folder,
    unwritten: VecDeque<Bytes>,
    /// The running rewrite replaces a file whose sync failed.
    mends: bool,
    /// Bytes were given up, so the last file may be torn, and none may follow it.
    has_gap: bool,
}

impl Writer {
    fn run(mut self, orders: &Receiver<Order>) {
        for first in thread::incoming(orders) {
            // All that came during the last sync shares the next: the group commit.
            std::iter::once(first).chain(orders.try_iter().take(orders.len())).for_each(|order| self.obey(order));
            self.write();
            if self.status.policy.load() == Fsync::Always {
                let _ = self.status.sync();
            }
            (self.nudge)();
        }
    }

    fn obey(&mut self, order: Order) {
        if let Order::Append(pieces) = order {
            return self.unwritten.extend(pieces);
        }
        self.write();
        // No older file holds what the new increment does, so the policy alone decides when that is synced.
        let is_lazy = matches!(order, Order::FinishRewrite(..)) && self.status.policy.load() == Fsync::Never;
        let synced = if is_lazy { Ok(()) } else { self.status.sync() };
        match order {
            Order::Append(_) => unreachable!("it was queued"),
            Order::Resume(folder, journal) => {
                self.folder = folder;
                self.switch_to(Some(journal));
            }
            Order::BeginRewrite if self.has_gap => self.folder.abandon_rewrite(),
            Order::BeginRewrite => {
                self.mends = synced.is_err();
                match self.folder.begin_rewrite() {
                    Ok(journal) => self.switch_to(Some(journal)),
                    Err(error) => warn!("Can't begin a new AOF file: {error}"),
                }
            }
            Order::BeginAfresh { layout, needs_increment } => {
                let begun = self.folder.begin_afresh(layout, needs_increment);
                self.start_over(begun.inspect_err(|error| warn!("Can't begin a new AOF file: {error}")).ok().flatten());
            }
            Order::FinishRewrite(draft, report) => report(self.finish_rewrite(draft, synced)),
            Order::Sync(report) => report(synced),
            Order::Close => {
                self.folder.abandon_rewrite();
                self.start_over(None);
            }
        }
    }

    fn finish_rewrite(&mut self, draft: Draft, synced: io::Result<()>) -> io::Result<()> {
        if !std::mem::take(&mut self.mends) {
            return synced.and_then(|()| self.folder.finish_rewrite(draft));
        }
        self.folder.finish_rewrite(draft)?;
        self.status.sync_error.store(0, SeqCst);
        self.status.sync()
    }

    fn switch_to(&self, journal: Option<Journal>) {
        *self.status.journal.lock().expect("no panic") = journal.map(Arc::new);
    }

    fn start_over(&mut self, journal: Option<Journal>) {
        self.switch_to(journal);
        self.status.sync_error.store(0, SeqCst);
        (self.mends, self.has_gap) = (false, false);
    }

    /// Returns only when all is written or given up.
    fn write(&mut self) {
        let journal = self.status.journal.lock().expect("no panic").clone();
        while !self.unwritten.is_empty() {
            let pieces: Vec<_> =
                self.unwritten.iter().take(PIECES_PER_WRITE_MAX).map(|piece| IoSlice::new(piece)).collect();
            let (len, written): (usize, AofOffset) =
                (pieces.iter().map(|piece| piece.len()).sum(), self.status.written.load(SeqCst));
            match journal.as_ref().map_or(Ok(len), |journal| journal.append(&pieces)) {
                Ok(count) => {
                    self.status.written.fetch_add(count as u64, SeqCst);
                    drop_sent(&mut self.unwritten, count);
                }
                Err(_) if written < self.status.expendable_until.load(SeqCst) => {
                    self.has_gap = true;
                    self.switch_to(None);
                    return self.write();
                }
                Err(error) => {
                    self.status.write_error.store(code_of(&error), SeqCst);
                    (self.nudge)();
                    clock::sleep(RETRY_PERIOD);
                }
            }
        }
        self.status.write_error.store(0, SeqCst);
    }
}
