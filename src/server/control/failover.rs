//! FAILOVER: pauses writes, waits for a replica to have them all, and trades roles with it.

use super::Control;
use super::admin::Caller;
use crate::commands::{Error, Outcome, integer};
use crate::config::Endpoint;
use crate::keyspace::UnixMillis;
use crate::resp::Args;
use crate::server::context::Context;
use tracing::{info, warn};

pub struct Failover {
    /// Tells it from an aborted one, whose barriers may still be on their way.
    number: u64,
    target: Option<Endpoint>,
    pub deadline: Option<UnixMillis>,
    is_forced: bool,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Pausing,
    CatchingUp,
    /// This server is a replica, and asks the target to take over.
    HandingOver,
}

impl Control {
    pub(super) fn failover(&mut self, args: Args, caller: Caller, context: &mut Context) -> Outcome {
        if args.len() == 2 && args.is(1, "ABORT") {
            self.failover.as_ref().ok_or(Error::fixed("ERR No failover in progress."))?;
            self.abort_failover("Failover manually aborted", context, move |_, context| caller.ok(context));
            return Ok(());
        }
        let failover = parse(args, context)?;
        self.check_failover(&failover)?;
        match &failover.target {
            Some(target) => info!("FAILOVER requested to {target}."),
            None => info!("FAILOVER requested to any replica."),
        }
        let number = self.failover.insert(failover).number;
        self.pauses.for_failover = true;
        self.apply_pauses(context, move |control, context| {
            caller.ok(context);
            // A batch that was parsed before the pause may still have been waiting for its ticket.
            control.mode.is_handing_over |= control.failover.as_ref().is_some_and(|failover| failover.number == number);
            control.fence(context, move |control, _| control.begin_catching_up(number));
        });
        Ok(())
    }

    fn check_failover(&self, Failover { target, deadline, is_forced, .. }: &Failover) -> Outcome {
        let followers = self.primary.followers();
        let found = target.as_ref().map(|target| followers.iter().find(|follower| follower.address.is(target)));
        Err(Error::fixed(match found {
            _ if self.failover.is_some() => "ERR FAILOVER already in progress.",
            _ if self.upstream.is_some() => "ERR FAILOVER is not valid when server is a replica.",
            _ if followers.is_empty() => "ERR FAILOVER requires connected replicas.",
            _ if *is_forced && (deadline.is_none() || target.is_none()) => {
                "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
            }
            Some(None) => "ERR FAILOVER target HOST and PORT is not a replica.",
            Some(Some(follower)) if !follower.is_online() => "ERR FAILOVER target replica is not online.",
            _ => return Ok(()),
        }))
    }

    fn begin_catching_up(&mut self, number: u64) {
        let Some(failover) = self.failover.as_mut().filter(|failover| failover.number == number) else { return };
        failover.stage = Stage::CatchingUp;
        if self.ready_target().is_none() {
            self.coordinator.ask_for_acks();
        }
    }

    /// The target, or any replica, if it has every byte.
    fn ready_target(&self) -> Option<Endpoint> {
        let (target, offset) = (&self.failover.as_ref()?.target, self.coordinator.position().offset);
        let ready = self.primary.followers().iter().filter(|follower| follower.has_confirmed(offset));
        let is_wanted = |address: &&Endpoint| target.as_ref().map_or(address.port != 0, |target| address.is(target));
        ready.map(|follower| &follower.address).find(is_wanted).cloned()
    }

    pub(super) fn advance_failover(&mut self, context: &mut Context) {
        let Some(failover) = self.failover.as_ref().filter(|failover| failover.stage == Stage::CatchingUp) else {
            return;
        };
        let is_late = failover.deadline.is_some_and(|deadline| deadline <= context.unix_millis);
        let target = match (self.ready_target(), &failover.target) {
            (Some(target), _) => {
                info!("Failover target {target} is synced, failing over.");
                target
            }
            (None, Some(target)) if is_late && failover.is_forced => {
                info!("FAILOVER to {target} time out exceeded, failing over.");
                target.clone()
            }
            _ if is_late => return self.abort_failover("Replica never caught up before timeout", context, |_, _| {}),
            _ => return,
        };
        let failover = self.failover.as_mut().expect("just found");
        (failover.stage, failover.deadline) = (Stage::HandingOver, None);
        self.follow(target, context, |_| {});
    }

    pub(super) fn is_handing_over(&self) -> bool {
        self.failover.as_ref().is_some_and(|failover| failover.stage == Stage::HandingOver)
    }

    pub(super) fn failover_state(&self) -> &'static str {
        match self.failover {
            None => "no-failover",
            Some(_) if self.is_handing_over() => "failover-in-progress",
            Some(_) => "waiting-for-sync",
        }
    }

    /// The link's PSYNC has been accepted.
    pub(super) fn complete_failover(&mut self, context: &mut Context) {
        if self.is_handing_over() {
            info!("FAILOVER is done: this server is a replica now.");
            self.end_failover(context, |_, _| {});
        }
    }

    pub(super) fn abort_failover(
        &mut self,
        why: &str,
        context: &mut Context,
        then: impl FnOnce(&mut Self, &mut Context) + Send + 'static,
    ) {
        warn!("FAILOVER aborted: {why}");
        if self.is_handing_over() {
            self.promote(context, |_, _| {});
        }
        self.end_failover(context, then);
    }

    fn end_failover(&mut self, context: &mut Context, then: impl FnOnce(&mut Self, &mut Context) + Send + 'static) {
        (self.failover, self.pauses.for_failover, self.mode.is_handing_over) = (None, false, false);
        self.apply_pauses(context, then);
    }
}

fn parse(args: Args, context: &Context) -> Outcome<Failover> {
    let number = context.shared.next_client_id();
    let mut failover = Failover { number, target: None, deadline: None, is_forced: false, stage: Stage::Pausing };
    let mut options = args.rest(1);
    while let Some(option) = options.next() {
        match (&option.to_ascii_uppercase()[..], options.len()) {
            (b"TIMEOUT", 1..) if failover.deadline.is_none() => {
                let millis = Some(integer(options.next().expect("counted"))?).filter(|millis| *millis > 0);
                let millis = millis.ok_or(Error::fixed("ERR FAILOVER timeout must be greater than 0"))?;
                failover.deadline = Some(context.unix_millis.saturating_add(millis));
            }
            (b"TO", 2..) if failover.target.is_none() => {
                let (host, port) = (options.next().expect("counted"), integer(options.next().expect("counted"))?);
                let target = port.try_into().ok().and_then(|port| Endpoint::new(host, port));
                failover.target =
                    Some(target.ok_or(Error::fixed("ERR FAILOVER target HOST and PORT is not a replica."))?);
            }
            (b"FORCE", _) if !failover.is_forced => failover.is_forced = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(failover)
}
