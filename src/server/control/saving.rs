//! Snapshots that go to files: the RDB, the same for replicas, and the AOF's base. The shards make one
//! snapshot at a time, whoever it is for.

use super::{Control, reporter};
use crate::engine::{Shard, SnapshotFeed};
use crate::keyspace::UnixMillis;
use crate::persistence::{FileSink, Layout, Save, file_style, file_version};
use crate::rdb::{ChunkWriter, Contents, Style};
use crate::replication::Spool;
use crate::runtime::files::Draft;
use crate::runtime::{Mapping, memory};
use crate::server::context::Context;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tracing::{info, warn};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Rdb,
    Replicas,
    AofBase,
}

type Then = Box<dyn FnOnce(&mut Control, &mut Context, io::Result<()>)>;

struct Running {
    purpose: Purpose,
    feed: Arc<SnapshotFeed>,
    /// From the cut until the file is on disk.
    save: Option<Box<Save>>,
    /// It is being renamed, and can no longer be cancelled.
    is_ending: bool,
    /// Where it goes, if it is to be the server's RDB.
    destination: Option<PathBuf>,
    change_count: u64,
    started_at: Instant,
    then: Then,
}

pub struct Saving {
    running: Option<Running>,
    pub saved_at: UnixMillis,
    /// The engine's count as of the RDB on disk.
    pub saved_change_count: u64,
    pub failed_at: Option<Instant>,
    pub is_scheduled: bool,
    pub count: u64,
    pub last_time: Option<Duration>,
}

impl Saving {
    pub fn new(context: &Context) -> Self {
        let saved_at = context.unix_millis;
        Self {
            running: None,
            saved_at,
            saved_change_count: 0,
            failed_at: None,
            is_scheduled: false,
            count: 0,
            last_time: None,
        }
    }

    pub fn purpose(&self) -> Option<Purpose> {
        self.running.as_ref().map(|running| running.purpose)
    }

    pub fn started_at(&self) -> Option<Instant> {
        self.running.as_ref().map(|running| running.started_at)
    }

    pub fn has_failed(&self) -> bool {
        self.failed_at.is_some()
    }

    pub fn has_work(&self) -> bool {
        self.running.as_ref().and_then(|running| running.save.as_ref()).is_some_and(|save| save.has_work())
    }

    pub fn note_saved(&mut self, change_count: u64, context: &Context) {
        (self.saved_at, self.saved_change_count, self.failed_at) = (context.unix_millis, change_count, None);
    }
}

impl Control {
    pub(super) fn is_snapshotting(&self) -> bool {
        self.saving.running.is_some() || self.primary.is_snapshotting()
    }

    /// Starts every shard's walk. `then` runs as that ticket is merged, and also gets the count of changes.
    pub(super) fn cut_snapshot(
        &mut self,
        style: Style,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context, Arc<SnapshotFeed>, Contents, u64) + 'static,
    ) -> Arc<SnapshotFeed> {
        let feed = Arc::new(SnapshotFeed::new(context.config.shards.into()));
        let (for_shards, for_then) = (Arc::clone(&feed), Arc::clone(&feed));
        let new_writer = ChunkWriter::maker(style);
        let cut = move |shard: &mut Shard| {
            shard.begin_snapshot(Arc::clone(&for_shards), new_writer());
            (Contents::of(shard.keyspace()), shard.change_count())
        };
        self.barrier(context, cut, move |control, context, shards| {
            let change_count = shards.iter().map(|(_, count)| count).sum();
            then(
                control,
                context,
                for_then,
                Contents::join(shards.into_iter().map(|(contents, _)| contents)),
                change_count,
            );
        });
        feed
    }

    /// Puts off a rewrite of the AOF that is in the way, and waits for another save. No snapshot may be
    /// streaming to replicas.
    pub(super) fn save_now(
        &mut self,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context, io::Result<()>) + 'static,
    ) {
        self.rewrites.is_scheduled |= self.cancel_save_if(|purpose| purpose == Purpose::AofBase, context);
        let Some(ending) = &mut self.saving.running else { return self.begin_save(Purpose::Rdb, None, context, then) };
        let first = std::mem::replace(&mut ending.then, Box::new(|_, _, _| {}));
        ending.then = Box::new(move |control, context, outcome| {
            first(control, context, outcome);
            control.save_now(context, then);
        });
    }

    /// Replicas have a `style` of their own. `then` runs however it ends, and never before this returns.
    pub(super) fn begin_save(
        &mut self,
        purpose: Purpose,
        style: Option<Style>,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context, io::Result<()>) + 'static,
    ) {
        assert!(self.saving.running.is_none(), "one snapshot at a time");
        let style = style.unwrap_or_else(|| file_style(&context.config, context.unix_millis));
        let feed = self.cut_snapshot(style, context, move |control, context, feed, contents, change_count| {
            if let Some(running) = control.saving.running.as_mut().filter(|running| Arc::ptr_eq(&running.feed, &feed)) {
                running.change_count = change_count;
                if let Err(error) = control.open_file(style, contents, context) {
                    control.end_save(Err(error), context);
                }
            }
        });
        let destination = (purpose != Purpose::AofBase).then(|| context.config.rdb_path());
        let (started_at, then) = (context.now, Box::new(then));
        self.saving.running = Some(Running {
            purpose,
            feed,
            save: None,
            is_ending: false,
            destination,
            change_count: 0,
            started_at,
            then,
        });
    }

    /// The coordinator and the AOF are at the snapshot's ticket.
    fn open_file(&mut self, style: Style, contents: Contents, context: &mut Context) -> io::Result<()> {
        let Running { purpose, feed, destination, .. } = self.saving.running.as_ref().expect("it is being cut");
        let (purpose, feed, layout) = (*purpose, Arc::clone(feed), Layout::of(&context.config));
        let sink = FileSink::start(
            Draft::beside(destination.as_ref().unwrap_or(&layout.single_file))?,
            Arc::clone(&self.nudge),
        )?;
        let (spool, is_whole) = match purpose {
            Purpose::Rdb => {
                (Spool::new(feed, style, file_version(&style, &contents), self.coordinator.bookmark(), &contents), true)
            }
            Purpose::AofBase => {
                self.aof.begin_rewrite(layout);
                (Spool::new(feed, style, file_version(&style, &contents), None, &contents), true)
            }
            Purpose::Replicas => {
                let cut = self.note_cut(style, contents, context);
                let plan = cut.plan();
                let version = plan.map_or(style.version, |plan| plan.version);
                let spool = Spool::new(feed, style, version, self.coordinator.bookmark(), &cut.contents);
                self.primary.save_cut(cut, &self.coordinator, context.now);
                (
                    spool,
                    plan.is_some_and(|plan| plan.omission.is_none()) && context.config.persistence.keeps_sync_files(),
                )
            }
        };
        let running = self.saving.running.as_mut().expect("it is being cut");
        running.save = Some(Box::new(Save::new(spool, sink)));
        running.destination.take_if(|_| !is_whole);
        Ok(())
    }

    pub(super) fn advance_saving(&mut self, is_tick: bool, context: &mut Context) {
        let Some(running) = &mut self.saving.running else {
            if is_tick {
                self.start_due_save(context);
            }
            return;
        };
        let is_of_use = running.purpose != Purpose::Replicas
            || self.primary.is_file_awaited()
            || (running.destination.is_some() && !context.config.persistence.save.is_empty());
        match running.save.as_mut().map(|save| save.advance(&context.config, &context.shared.engine, context.now)) {
            Some(None) if !is_of_use => _ = self.cancel_save_if(|_| true, context),
            Some(Some(Ok(draft))) => self.publish(draft, context),
            Some(Some(Err(error))) => self.end_save(Err(error), context),
            _ => {}
        }
    }

    fn publish(&mut self, draft: Draft, context: &mut Context) {
        let running = self.saving.running.as_mut().expect("it has a file");
        (running.save, running.is_ending) = (None, true);
        if running.purpose == Purpose::AofBase {
            let len = draft.len();
            let report = reporter(context, move |control, context, outcome: io::Result<()>| {
                let outcome = outcome.inspect(|()| control.aof.note_rewritten(len));
                control.end_save(outcome, context);
            });
            return self.aof.finish_rewrite(draft, report);
        }
        let (destination, is_for_replicas) = (running.destination.clone(), running.purpose == Purpose::Replicas);
        let rename = move || {
            let mapping = is_for_replicas.then(|| Mapping::of(&draft)).transpose()?;
            destination.map_or(Ok(()), |destination| draft.publish(&destination)).map(|()| mapping)
        };
        self.on_disk(context, rename, |control, context, outcome| {
            let outcome = outcome.map(|mapping| {
                mapping.into_iter().for_each(|it| control.primary.handle_file(Ok(it.bytes()), context.now))
            });
            control.end_save(outcome, context);
        });
    }

    /// Returns whether there was one to cancel.
    pub(super) fn cancel_save_if(&mut self, is_unwanted: impl FnOnce(Purpose) -> bool, context: &mut Context) -> bool {
        let is_cancelled =
            self.saving.running.as_ref().is_some_and(|running| !running.is_ending && is_unwanted(running.purpose));
        if is_cancelled {
            self.end_save(Err(io::Error::new(io::ErrorKind::Interrupted, "it was cancelled")), context);
        }
        is_cancelled
    }

    fn end_save(&mut self, outcome: io::Result<()>, context: &mut Context) {
        let Running { purpose, feed, save, destination, change_count, started_at, then, .. } =
            self.saving.running.take().expect("a save is running");
        if let Err(error) = &outcome {
            feed.cancel(&context.shared.engine);
            memory::discard(save);
            if purpose == Purpose::Replicas {
                self.primary.handle_file(Err(error.to_string()), context.now);
            }
        }
        match (&outcome, destination) {
            (Ok(()), Some(_)) => {
                info!("DB saved on disk");
                self.saving.note_saved(change_count, context);
                (self.saving.count, self.saving.last_time) = (self.saving.count + 1, Some(context.now - started_at));
            }
            (Err(error), Some(path)) if error.kind() != io::ErrorKind::Interrupted => {
                warn!("Failed saving the DB to {path:?}: {error}");
                self.saving.failed_at = Some(context.now);
            }
            _ => {}
        }
        // Before anyone hears of it, so that their next write is taken or refused accordingly.
        self.update_mode(context);
        then(self, context, outcome);
    }
}
