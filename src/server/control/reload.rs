//! DEBUG RELOAD and DEBUG LOADAOF. Writes are paused meanwhile, so none falls between the file and the load.

use super::admin::Caller;
use super::startup::Stage;
use super::{Control, reporter};
use crate::commands::{Error, Outcome};
use crate::persistence::Restore;
use crate::server::context::Context;
use std::io;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reload {
    SaveFirst,
    Rdb,
    Aof,
}

impl Control {
    pub(super) fn reload(&mut self, what: Reload, caller: Caller, context: &mut Context) -> Outcome {
        let is_syncing = self.upstream.as_ref().is_some_and(|upstream| upstream.is_syncing());
        if is_syncing || self.pauses.for_reload || self.startup.stage != Stage::Done || self.shutdown.is_some() {
            return Err(Error::LOADING);
        }
        self.pauses.for_reload = true;
        self.apply_pauses(context, move |control, context| {
            let load = move |control: &mut Self, context: &mut Context, outcome| {
                control.load_again(what, outcome, caller, context)
            };
            match what {
                Reload::Rdb => load(control, context, Ok(())),
                Reload::Aof if control.aof.os_error().is_some() => {
                    load(control, context, Err(io::Error::other("the AOF is behind")))
                }
                Reload::Aof => control.aof.sync(reporter(context, load)),
                Reload::SaveFirst if control.primary.is_snapshotting() => {
                    load(control, context, Err(io::Error::other("a replica's snapshot is under way")));
                }
                Reload::SaveFirst => control.save_now(context, load),
            }
        });
        Ok(())
    }

    fn load_again(&mut self, what: Reload, written: io::Result<()>, caller: Caller, context: &mut Context) {
        let find = if what == Reload::Aof { Restore::of_aof } else { Restore::of_rdb };
        let found = written
            .map_err(|error| error.to_string())
            .and_then(|()| find(&context.config)?.ok_or("there is no such file".into()));
        let end = move |control: &mut Self, context: &mut Context, outcome: Result<Restore, String>| {
            let error =
                outcome.err().map(|cause| Error::new(format!("ERR Error trying to load the data again: {cause}")));
            control.pauses.for_reload = false;
            control.apply_pauses(context, move |_, context| {
                error.map_or_else(|| caller.ok(context), |error| caller.fail(context, &error))
            });
        };
        match found {
            Ok(source) => self.begin_restore(source, false, context, end),
            failed => end(self, context, failed),
        }
    }
}
