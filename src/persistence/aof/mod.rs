//! The append-only file, as the control core sees it: a second sink for merged effects.
//!
//! It is not the replication stream. That has PINGs and messages, is a replica's primary's own bytes,
//! and does not exist until a replica has come.

mod folder;
mod manifest;
mod writer;

pub use manifest::{Layout, Manifest};

use crate::config::Fsync;
use crate::engine::Stream;
use crate::keyspace::DbIndex;
use crate::replication::{self, BlockLog, Bookmark, ReplicationId};
use crate::resp::{Sink, encode_command};
use crate::runtime::files::Draft;
use crate::runtime::worker::Nudge;
use bytes::Bytes;
use crossbeam::channel::Sender;
use folder::Folder;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use writer::{Order, Status};

/// A count of all the bytes that the process has appended, to any file.
pub type AofOffset = u64;

/// After a clean stop, the last line. Redis passes over it, as over any that begins with `#`.
const BOOKMARK_PREFIX: &str = "#REPL:";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AofState {
    Off,
    /// It is wanted, and what is on disk is not this server's data. A rewrite must begin.
    Pending,
    /// That rewrite has been cut.
    Starting,
    On,
}

pub struct Aof {
    pub state: AofState,
    orders: Sender<Order>,
    status: Arc<Status>,
    log: BlockLog,
    db: Option<DbIndex>,
    /// What the files held at a position.
    size_at: (u64, AofOffset),
    /// Their size after the last load or rewrite.
    pub base_bytes: u64,
    rewrite_cut_at: AofOffset,
}

impl Aof {
    pub fn start(policy: Fsync, nudge: Nudge) -> io::Result<Self> {
        let ((orders, status), log) = (writer::start(policy, nudge)?, BlockLog::default());
        Ok(Self {
            state: AofState::Off,
            orders,
            status,
            log,
            db: None,
            size_at: (0, 0),
            base_bytes: 0,
            rewrite_cut_at: 0,
        })
    }

    /// Goes on with files of that many bytes, which have just been loaded. It blocks.
    pub fn resume(&mut self, layout: Layout, manifest: Manifest, bytes: u64) -> io::Result<()> {
        let (folder, journal) = Folder::resume(layout, manifest)?;
        self.order(Order::Resume(folder, journal));
        (self.state, self.size_at, self.base_bytes, self.db) = (AofState::On, (bytes, self.end()), bytes, None);
        Ok(())
    }

    pub fn is_appending(&self) -> bool {
        matches!(self.state, AofState::Starting | AofState::On)
    }

    pub fn set_policy(&mut self, policy: Fsync) {
        if self.status.policy.swap(policy) != policy {
            self.order(Order::Append(Vec::new()));
        }
    }

    pub fn end(&self) -> AofOffset {
        self.log.end()
    }

    pub fn written(&self) -> AofOffset {
        self.status.written.load(SeqCst)
    }

    pub fn synced(&self) -> AofOffset {
        self.status.synced.load(SeqCst)
    }

    pub fn size_bytes(&self) -> u64 {
        self.size_at.0 + self.end() - self.size_at.1
    }

    /// Why nothing more gets to the disk just now.
    pub fn os_error(&self) -> Option<i32> {
        let codes = [self.status.write_error.load(SeqCst), self.status.sync_error.load(SeqCst)];
        codes.into_iter().find(|code| *code != 0 && self.is_appending())
    }

    /// The writer is trying one write again and again, and carries out no other order.
    pub fn is_stuck(&self) -> bool {
        self.is_appending() && self.status.write_error.load(SeqCst) != 0
    }

    pub fn needs_mending(&self) -> bool {
        self.state == AofState::On && self.status.sync_error.load(SeqCst) != 0
    }

    /// Hands the writer what has been added.
    pub fn flush(&mut self) {
        let (mut cursor, mut pieces) = (self.log.start(), Vec::new());
        if cursor < self.log.end() {
            self.log.read(&mut cursor, u64::MAX, &mut pieces);
            self.log.trim(cursor);
            self.send(Order::Append(pieces));
        }
    }

    /// Call as the rewrite's snapshot is cut.
    pub fn begin_rewrite(&mut self, layout: Layout) {
        if self.state == AofState::On {
            self.order(Order::BeginRewrite);
        } else {
            self.order(Order::BeginAfresh { layout, needs_increment: self.state != AofState::Off });
            self.state = if self.state == AofState::Off { AofState::Off } else { AofState::Starting };
        }
        (self.db, self.rewrite_cut_at) = (None, self.end());
    }

    /// `report` runs on another thread. If it is told of success, call `note_rewritten`.
    pub fn finish_rewrite(&mut self, base: Draft, report: impl FnOnce(io::Result<()>) + Send + 'static) {
        self.order(Order::FinishRewrite(base, Box::new(report)));
    }

    pub fn note_rewritten(&mut self, base_bytes: u64) {
        self.size_at = (base_bytes, self.rewrite_cut_at);
        self.base_bytes = self.size_bytes();
        if self.state == AofState::Starting {
            self.state = AofState::On;
        }
    }

    /// Stops appending. `state` is `Off` or `Pending`.
    pub fn close(&mut self, state: AofState) {
        self.status.expendable_until.store(self.end(), SeqCst);
        self.order(Order::Close);
        self.state = state;
    }

    /// `report` runs on another thread, once all is on disk.
    pub fn sync(&mut self, report: impl FnOnce(io::Result<()>) + Send + 'static) {
        self.order(Order::Sync(Box::new(report)));
    }

    /// Says that the data so far is exactly that state of the replication stream.
    pub fn add_bookmark(&mut self, Bookmark { position, db }: Bookmark) {
        self.put(format!("{BOOKMARK_PREFIX}{}:{}:{db}\r\n", position.id, position.offset).as_bytes());
    }

    fn order(&mut self, order: Order) {
        self.flush();
        self.send(order);
    }

    fn send(&self, order: Order) {
        self.orders.send(order).expect("the writer lasts as long as its sender");
    }
}

pub fn parse_bookmark(annotation: &[u8]) -> Option<Bookmark> {
    let mut fields = str::from_utf8(annotation).ok()?.trim_end().strip_prefix(BOOKMARK_PREFIX)?.split(':');
    let (id, offset) =
        (ReplicationId::parse(fields.next()?.as_bytes())?, fields.next()?.parse::<i64>().ok()?.try_into().ok()?);
    Some(Bookmark { position: replication::Position { id, offset }, db: fields.next()?.parse().ok()? })
}

impl Sink for Aof {
    #[inline]
    fn put(&mut self, bytes: &[u8]) {
        self.log.put(bytes);
    }

    fn put_shared(&mut self, bytes: Bytes) {
        self.log.put_shared(bytes);
    }
}

impl Stream for Aof {
    #[inline]
    fn select(&mut self, db: DbIndex) {
        if self.db.replace(db) != Some(db) {
            self.put(&encode_command(&["SELECT", itoa::Buffer::new().format(db)]));
        }
    }
}
