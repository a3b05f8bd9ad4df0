//! Holds replies until their writes are in the AOF, and tracks how much of the stream is on disk.

use super::Control;
use crate::config::Fsync;
use crate::engine::Job;
use crate::persistence::AofState;
use crate::replication::Offset;
use crate::server::clients::ConnectionId;
use crate::server::context::Context;
use std::collections::VecDeque;
use std::sync::Arc;
use tracing::{info, warn};

/// Beyond this, a new mark takes the last one's place.
const MARKS_MAX: usize = 64;
/// A replica stops reading its primary while this much waits for the disk.
const UNWRITTEN_BYTES_MAX: u64 = 64 << 20;

enum Held {
    Job(Arc<Job>),
    /// A blocked client's answer.
    Answer(ConnectionId),
}

#[derive(Default)]
pub struct Appending {
    /// Each with the position that the AOF must reach.
    held: VecDeque<(u64, Held)>,
    /// Positions in the AOF, and the replication offsets that they stand for.
    marks: VecDeque<(u64, Offset)>,
    /// How much of the replication stream is on disk.
    pub synced_offset: Option<Offset>,
    was_failing: bool,
    /// The AOF was on, and a full sync has left it without a base. With the error of the last try at one.
    pub owed_base: Option<Option<i32>>,
}

impl Control {
    pub(super) fn deliver_when_durable(&mut self, job: Arc<Job>, context: &Context) {
        if self.aof.state == AofState::On || (self.awaits_base(context) && job.writing_ticket().is_some()) {
            self.appending.held.push_back((self.aof.end(), Held::Job(job)));
        } else {
            job.mark_delivered(&context.shared.engine);
        }
    }

    /// It was promoted right after a full sync, and a crash would still undo any write.
    fn awaits_base(&self, context: &Context) -> bool {
        self.appending.owed_base.is_some()
            && self.upstream.is_none()
            && context.config.persistence.appendfsync == Fsync::Always
    }

    /// Why writes cannot be made as durable as promised.
    pub(super) fn aof_fault(&self, context: &Context) -> Option<i32> {
        self.aof.os_error().or(self.appending.owed_base.flatten().filter(|_| self.awaits_base(context)))
    }

    pub fn release_when_durable(&mut self, connection: ConnectionId, context: &mut Context) {
        self.in_turn(context, move |control, _| {
            control.appending.held.push_back((control.aof.end(), Held::Answer(connection)))
        });
    }

    pub(super) fn is_aof_behind(&self) -> bool {
        self.aof.end() - self.aof.written() > UNWRITTEN_BYTES_MAX
    }

    pub(super) fn advance_aof(&mut self, context: &mut Context) {
        if self.aof.state == AofState::Off && self.appending.held.is_empty() {
            return;
        }
        self.aof.flush();
        let os_error = self.aof.os_error();
        match (std::mem::replace(&mut self.appending.was_failing, os_error.is_some()), os_error) {
            (false, Some(code)) => warn!("Error writing to the AOF file: {}", std::io::Error::from_raw_os_error(code)),
            (true, None) => info!("AOF write error looks solved, and writes are taken again."),
            _ => {}
        }
        self.release_held(self.aof_fault(context), context);
        self.track_synced_offset(context);
    }

    /// On an error they all go, or the reads behind them would wait too.
    fn release_held(&mut self, os_error: Option<i32>, context: &Context) {
        let reached = match context.config.persistence.appendfsync {
            _ if self.awaits_base(context) => None,
            _ if self.aof.state != AofState::On => Some(u64::MAX),
            Fsync::Always => Some(self.aof.synced()),
            Fsync::EverySecond | Fsync::Never => Some(self.aof.written()),
        };
        while let Some((position, held)) =
            self.appending.held.pop_front_if(|(position, _)| Some(*position) <= reached || os_error.is_some())
        {
            let os_error = os_error.filter(|_| Some(position) > reached);
            match held {
                Held::Job(job) => {
                    os_error.filter(|_| job.writing_ticket().is_some()).inspect(|code| job.mark_unsaved(*code));
                    job.mark_delivered(&context.shared.engine);
                }
                Held::Answer(id) => {
                    context.shared.tell_clients(id.core, move |clients, context| {
                        clients.release_answer(id, os_error.is_none(), context)
                    });
                }
            }
        }
    }

    fn track_synced_offset(&mut self, context: &mut Context) {
        if self.aof.state != AofState::On || self.upstream.is_none() {
            return self.forget_synced_offset();
        }
        let (marks, mark) = (&mut self.appending.marks, (self.aof.end(), self.coordinator.position().offset));
        let is_full = marks.len() == MARKS_MAX;
        marks.pop_back_if(|last| last.0 == mark.0 || is_full);
        marks.push_back(mark);
        let (synced, before) = (self.aof.synced(), self.appending.synced_offset);
        while let Some((_, offset)) = marks.pop_front_if(|(position, _)| *position <= synced) {
            self.appending.synced_offset = Some(offset);
        }
        if self.appending.synced_offset != before {
            self.report_sync(before, context);
        }
    }

    pub(super) fn forget_synced_offset(&mut self) {
        self.appending.marks.clear();
        self.appending.synced_offset = None;
    }
}
