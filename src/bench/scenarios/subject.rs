//! The servers that a scenario measures: ones that it starts, or ones that are running and must not be harmed.

use super::contents;
use crate::bench::client::Address;
use crate::bench::comparison::Contender;
use crate::bench::node::Node;
use crate::bench::options::Options;
use crate::bench::outcome::Outcome;
use std::io;

/// The fastest for every server. A flag in its own command wins.
const TUNING: &str = "--rdbcompression no --repl-diskless-sync yes --repl-diskless-sync-delay 0 --repl-diskless-load swapdb \
                      --client-output-buffer-limit replica 0 0 0";

pub struct Subject<'a> {
    pub options: &'a Options,
    pub label: String,
    /// `None` if they are running.
    pub contender: Option<Contender>,
}

impl<'a> Subject<'a> {
    pub fn started(contender: Contender, options: &'a Options) -> Self {
        Self { options, label: contender.label(), contender: Some(contender) }
    }

    pub fn running(options: &'a Options) -> Self {
        Self {
            options,
            label: options.primary.iter().chain(&options.replica).next().cloned().unwrap_or_default(),
            contender: None,
        }
    }

    pub fn start(&self, contender: &Contender) -> io::Result<Node> {
        let Options { backlog, spill, shards, .. } = self.options;
        let mut flags = format!("{TUNING} --repl-backlog-size {backlog}");
        if let Contender::Tributary { .. } = contender {
            flags += if *spill { "" } else { " --repl-backlog-disk-size 0" };
            flags += &shards.map(|count| format!(" --shards {count}")).unwrap_or_default();
        }
        Node::start(contender, &flags)
    }

    pub fn is_ours_to_disturb(&self) -> bool {
        self.contender.is_some() || self.options.allow_changes
    }

    pub fn may_change_roles(&self) -> io::Result<()> {
        let refusal =
            "this scenario changes the role of --replica, which erases its data; add --allow-changes to permit that";
        if self.is_ours_to_disturb() { Ok(()) } else { Err(io::Error::other(refusal)) }
    }

    /// Puts a running replica back where it was afterwards.
    pub fn borrow(
        &self,
        replica: &mut Node,
        work: impl FnOnce(&mut Node) -> io::Result<Outcome>,
    ) -> io::Result<Outcome> {
        if self.contender.is_some() { work(replica) } else { replica.restoring_role(work) }
    }

    /// Takes its keys out of a running primary afterwards.
    pub fn with_primary(&self, measure: fn(&Self, &mut Node) -> io::Result<Outcome>) -> io::Result<Outcome> {
        let Options { primary, password, prefix, .. } = self.options;
        if let Some(contender) = &self.contender {
            return measure(self, &mut self.start(contender)?);
        }
        let mut primary =
            self.attach(primary.as_ref().ok_or_else(|| io::Error::other("this scenario needs --primary"))?, password)?;
        if primary.client.info("role")? != "master" {
            return Err(io::Error::other(format!("{} is a replica, and not a primary", primary.address)));
        }
        if !self.is_ours_to_disturb() && contents::has_keys(&mut primary.client, prefix)? {
            return Err(io::Error::other(format!(
                "{} has keys that begin with {prefix:?}; choose another --prefix, or add --allow-changes",
                primary.address
            )));
        }
        let outcome = measure(self, &mut primary);
        let cleared = primary.address.connect().and_then(|mut client| contents::delete_keys(&mut client, prefix));
        outcome.and_then(|outcome| cleared.map(|()| outcome))
    }

    /// All the running replicas, or else `count` new servers, which follow nobody yet.
    pub fn others(&self, count: u16) -> io::Result<Vec<Node>> {
        let Options { replica, password, replica_password, .. } = self.options;
        match &self.contender {
            Some(contender) => (0..count).map(|_| self.start(contender)).collect(),
            None => replica
                .iter()
                .map(|address| self.attach(address, &replica_password.clone().or(password.clone())))
                .collect(),
        }
    }

    pub fn one_other(&self) -> io::Result<Node> {
        self.others(1)?.into_iter().next().ok_or_else(|| io::Error::other("this scenario needs --replica"))
    }

    /// Waits until the replica has all that the primary has.
    pub fn make_follow(&self, replica: &mut Node, primary: &mut Node) -> io::Result<()> {
        if replica.client.info("master_replid")? != primary.client.info("master_replid")?
            || replica.client.info("role")? == "master"
        {
            let stranger = |_| {
                format!(
                    "{} does not follow {}; add --allow-changes to make it, which erases its data",
                    replica.address, primary.address
                )
            };
            self.may_change_roles().map_err(stranger).map_err(io::Error::other)?;
            replica.check_is_not(primary)?;
            replica.start_following(&primary.address)?;
        }
        replica.catch_up(primary)?;
        // A stock primary holds its stream back for up to a second after a sync, which is no lag of the load's.
        primary.client.call(&["SET", &format!("{}ready", self.options.prefix), "1"])?;
        replica.catch_up(primary)
    }

    fn attach(&self, address: &str, password: &Option<String>) -> io::Result<Node> {
        Node::attach(Address {
            user: self.options.user.clone(),
            password: password.clone(),
            ..Address::parse(address)?
        })
    }
}
