//! WAIT and WAITAOF. Each ACK and each sync wakes the control core, which then looks at them.

use super::Control;
use super::admin::Caller;
use super::pause::deadline_after;
use crate::commands::{Error, Outcome, integer};
use crate::engine::Ticket;
use crate::keyspace::UnixMillis;
use crate::persistence::AofState;
use crate::replication::Offset;
use crate::server::clients::{AdminRequest, ConnectionId};
use crate::server::context::Context;
use std::collections::VecDeque;

/// A write older than this many tickets counts as the oldest of them, which only makes a wait stricter.
const RECENT_WRITES_MAX: usize = 4096;
const NO_AOF: Error = Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

/// Where a write ends, in the replication stream and in the AOF.
#[derive(Clone, Copy, Default)]
struct Goal {
    offset: Offset,
    aof_position: u64,
}

#[derive(Clone, Copy)]
enum Kind {
    Acknowledged,
    Synced { needs_local: bool },
}

struct Wait {
    caller: Caller,
    kind: Kind,
    replicas: i64,
    goal: Goal,
    deadline: Option<UnixMillis>,
}

#[derive(Default)]
pub struct Waits {
    waiting: Vec<Wait>,
    recent_writes: VecDeque<(Ticket, Goal)>,
    /// One GETACK serves all who came in a turn.
    wants_acks: bool,
}

impl Waits {
    #[inline]
    pub(super) fn note_write(&mut self, ticket: Ticket, offset: Offset, aof_position: u64) {
        if self.recent_writes.len() == RECENT_WRITES_MAX {
            self.recent_writes.pop_front();
        }
        self.recent_writes.push_back((ticket, Goal { offset, aof_position }));
    }

    pub(super) fn is_anyone_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub(super) fn next_deadline(&self) -> Option<UnixMillis> {
        self.waiting.iter().filter_map(|wait| wait.deadline).min()
    }

    /// Their offsets may be of another history, so they all count as ending here.
    pub(super) fn forget_writes(&mut self, offset: Offset, aof_position: u64) {
        self.recent_writes = [(Ticket(0), Goal { offset, aof_position })].into();
    }

    /// The server has become a replica.
    pub(super) fn fail_all(&mut self, context: &Context) {
        for Wait { caller, .. } in self.waiting.drain(..) {
            let id = caller.connection;
            context.shared.tell_clients(id.core, move |clients, _| clients.close_after_reply(id));
            caller.fail(context, &Error::ROLE_CHANGED);
        }
    }

    fn goal_for(&self, write: Ticket) -> Option<Goal> {
        let index = self.recent_writes.partition_point(|(ticket, _)| *ticket < write);
        self.recent_writes.get(index).or(self.recent_writes.back()).map(|(_, goal)| *goal)
    }
}

impl Control {
    pub(super) fn wait(&mut self, request: &AdminRequest, caller: Caller, context: &mut Context) -> Outcome {
        if self.upstream.is_some() {
            return Err(Error::fixed(
                "ERR WAIT cannot be used with replica instances. Please also note that since Redis 4.0 if a replica is \
                 configured to be writable (which is not the default) writes to replicas are just local and are not propagated.",
            ));
        }
        let args = request.args.args();
        let (replicas, deadline) = (integer(&args[1])?, deadline_after(&args[2], context)?);
        self.begin_wait(
            Wait { caller, kind: Kind::Acknowledged, replicas, goal: Goal::default(), deadline },
            request,
            context,
        );
        Ok(())
    }

    pub(super) fn wait_for_aof(&mut self, request: &AdminRequest, caller: Caller, context: &mut Context) -> Outcome {
        let args = request.args.args();
        let needs_local = match integer(&args[1])? {
            local @ (0 | 1) => local == 1,
            _ => return Err(Error::fixed("ERR value is out of range, value must between 0 and 1")),
        };
        let replicas = Some(integer(&args[2])?).filter(|count| *count >= 0);
        let replicas = replicas.ok_or(Error::fixed("ERR value is out of range, must be positive"))?;
        let deadline = deadline_after(&args[3], context)?;
        if self.upstream.is_some() {
            return Err(Error::fixed(
                "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local \
                 and are not propagated.",
            ));
        }
        self.begin_wait(
            Wait { caller, kind: Kind::Synced { needs_local }, replicas, goal: Goal::default(), deadline },
            request,
            context,
        );
        Ok(())
    }

    fn begin_wait(&mut self, mut wait: Wait, request: &AdminRequest, context: &mut Context) {
        let last_write = request.last_write;
        wait.deadline = if request.is_in_transaction { Some(0) } else { wait.deadline };
        // Its writes have been answered, and may not have been merged yet.
        self.in_turn(context, move |control, context| {
            wait.goal = last_write.and_then(|write| control.waits.goal_for(write)).unwrap_or_default();
            if control.upstream.is_some() {
                wait.caller.fail(context, &Error::ROLE_CHANGED);
            } else if !control.settle(&wait, context) {
                control.waits.wants_acks |= wait.replicas > 0;
                control.waits.waiting.push(wait);
            }
        });
    }

    /// Its connection has closed. In turn, since the wait may itself be waiting for its turn to begin.
    pub fn forget_wait(&mut self, connection: ConnectionId, context: &mut Context) {
        self.in_turn(context, move |control, _| {
            control.waits.waiting.retain(|wait| wait.caller.connection != connection)
        });
    }

    /// CLIENT UNBLOCK. Returns whether that client was waiting here.
    pub(super) fn end_wait(&mut self, client: u64, error: Option<&Error>, context: &Context) -> bool {
        let found = self.waits.waiting.extract_if(.., |wait| wait.caller.connection.client == client).next();
        found
            .map(|wait| match error {
                Some(error) => wait.caller.fail(context, error),
                None => _ = self.settle(&Wait { deadline: Some(0), ..wait }, context),
            })
            .is_some()
    }

    pub(super) fn settle_waits(&mut self, context: &Context) {
        let mut waiting = std::mem::take(&mut self.waits.waiting);
        waiting.retain(|wait| !self.settle(wait, context));
        self.waits.waiting = waiting;
        if self.may_add_to_stream() && std::mem::take(&mut self.waits.wants_acks) {
            self.coordinator.ask_for_acks();
            self.request_turn();
        }
    }

    /// Answers it if it is over, and returns whether it was.
    fn settle(&self, &Wait { caller, kind, replicas, goal, deadline }: &Wait, context: &Context) -> bool {
        let is_late = deadline.is_some_and(|deadline| deadline <= context.unix_millis);
        let followers = self.primary.followers().iter();
        let Kind::Synced { needs_local } = kind else {
            let count = followers.filter(|follower| follower.has_confirmed(goal.offset)).count() as i64;
            return (is_late || count >= replicas)
                .then(|| caller.reply(context, |reply| reply.integer(count)))
                .is_some();
        };
        if needs_local && self.aof.state == AofState::Off {
            caller.fail(context, &NO_AOF);
            return true;
        }
        let is_local = self.aof.state == AofState::On && self.aof.synced() >= goal.aof_position;
        let count = followers.filter(|follower| follower.has_synced(goal.offset)).count() as i64;
        let is_over = is_late || (count >= replicas && (is_local || !needs_local));
        if is_over {
            caller.reply(context, |reply| {
                reply.array(2);
                [is_local.into(), count].into_iter().for_each(|number: i64| reply.integer(number));
            });
        }
        is_over
    }
}
