//! From listening to being ready: loads the files, takes up the replication stream where they end,
//! and removes what has expired meanwhile.

use super::Control;
use crate::engine::Shard;
use crate::keyspace::UnixMillis;
use crate::persistence::{AofState, Layout, Restore, Restored};
use crate::server::context::{Context, Token};
use crate::server::tell_supervisor;
use std::fmt::Display;
use std::path::PathBuf;
use tracing::{info, warn};

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Stage {
    /// For the other cores.
    #[default]
    Waiting,
    Loading,
    Expiring,
    Done,
}

#[derive(Default)]
pub struct Startup {
    pub stage: Stage,
    /// With nothing to load, clients wait in the kernel rather than get `-LOADING`.
    pub accepts_clients: bool,
    pub loaded_keys: usize,
    pub expired_keys: u64,
}

impl Control {
    pub fn start(&mut self, pidfile: Option<PathBuf>, context: &mut Context) {
        (self.pidfile, self.startup.stage) = (pidfile, Stage::Loading);
        // Before the first accept, so that no client ever finds a primary here.
        if let Some(primary) = context.config.replicaof.clone() {
            self.follow(primary, context, |_| {});
            self.upstream.as_mut().expect("it follows").is_guarded = true;
        }
        match Restore::find(&context.config) {
            Err(cause) => self.fail_to_start(format_args!("cannot load {cause}")),
            Ok(None) if !context.config.persistence.appendonly => self.become_ready(context),
            Ok(None) => self.open_aof(Restored::default(), context),
            Ok(Some(source)) => {
                self.begin_restore(source, false, context, |control, context, outcome| match outcome {
                    Ok(source) => control.take_up(source, context),
                    Err(cause) => control.fail_to_start(format_args!("cannot load {cause}")),
                });
                self.listeners.resume(&mut context.ring, Token::Listener);
                self.startup.accepts_clients = true;
            }
        }
    }

    fn take_up(&mut self, source: Restore, context: &mut Context) {
        let (seconds, from) =
            ((context.now - self.started_at).as_secs_f64(), if source.is_aof() { "append only file" } else { "disk" });
        info!("DB loaded from {from}: {seconds:.3} seconds");
        self.saving.note_saved(context.shared.engine.change_count(), context);
        if let Some(bookmark) = source.found.bookmark {
            info!("The data is that of replication id {} at offset {}", bookmark.position.id, bookmark.position.offset);
            self.coordinator.restart_at(bookmark.position, bookmark.db);
            self.mode.has_backlog = true;
            // The stream may have gone on past the file, so what follows here is another history.
            if self.upstream.is_none() {
                self.coordinator.promote();
            }
        }
        self.open_aof(source.found, context);
    }

    fn open_aof(&mut self, found: Restored, context: &mut Context) {
        let (layout, started_at) = (Layout::of(&context.config), context.unix_millis);
        let path = layout.manifest_path();
        match found.manifest {
            Some(manifest) => match self.aof.resume(layout, manifest, found.total_bytes) {
                Ok(()) => self.expire_up_to(started_at, context),
                Err(error) => self.fail_to_start(format_args!("cannot append to the files of {path:?}: {error}")),
            },
            None if context.config.persistence.appendonly => {
                self.aof.state = AofState::Pending;
                self.begin_rewrite(context, move |control, context, is_written| match is_written {
                    true => control.expire_up_to(started_at, context),
                    false if control.shutdown.is_some() => {}
                    false => {
                        control.fail_to_start(format_args!("cannot create {path:?} and its files; the log says why"))
                    }
                });
            }
            None => self.expire_up_to(started_at, context),
        }
    }

    /// The shards' own sweeps do it, so replicas and the AOF are told.
    fn expire_up_to(&mut self, time: UnixMillis, context: &mut Context) {
        self.startup.stage = Stage::Expiring;
        let look = |shard: &mut Shard| {
            (shard.keyspace().earliest_deadline(), shard.keyspace().key_count(), shard.store().counters.expired)
        };
        self.barrier(context, look, move |control, context, shards| {
            if control.mode.owns_keys()
                && !control.mode.is_sweep_paused
                && shards.iter().any(|(earliest, ..)| *earliest < time)
            {
                return control.expire_up_to(time, context);
            }
            control.startup.loaded_keys = shards.iter().map(|(_, keys, _)| keys).sum();
            control.startup.expired_keys = shards.iter().map(|(.., expired)| expired).sum();
            control.become_ready(context);
        });
    }

    fn become_ready(&mut self, context: &mut Context) {
        (self.startup.stage, self.accompanied_at) = (Stage::Done, context.now);
        self.fence(context, |control, context| {
            control.startup.accepts_clients = true;
            control.listeners.resume(&mut context.ring, Token::Listener);
            match (context.config.port, context.config.tls.port) {
                (0, 0) => info!("Ready to accept connections unix"),
                (0, port) => info!("Ready to accept connections tls, on port {port}"),
                (port, 0) => info!("Ready to accept connections tcp, on port {port}"),
                (port, tls) => info!("Ready to accept connections tcp, on port {port}, and tls, on port {tls}"),
            }
            tell_supervisor("READY=1", &context.config);
            control.tick_upstream(context);
        });
    }

    fn fail_to_start(&self, why: impl Display) {
        warn!("Fatal error: {why}");
        eprintln!("tributary: {why}");
        self.exit(1);
    }
}
