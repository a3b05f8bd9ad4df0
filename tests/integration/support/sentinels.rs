//! A primary, two replicas, and the sentinels that watch them as `set`.

use super::{Peer, Server, wait_for};

/// `None` is Tributary.
pub type Kind = Option<Peer>;

pub struct WatchedSet {
    /// The first is the primary at the start.
    pub servers: [Server; 3],
    pub sentinels: Vec<Server>,
}

impl WatchedSet {
    pub fn start(servers: Kind, sentinels: &[Kind]) -> Self {
        Self::with(servers, "", sentinels, "sentinel monitor set 127.0.0.1 PORT 2")
    }

    /// In `lines`, PORT stands for the primary's. With `--requirepass`, the password is `secret`.
    pub fn with(kind: Kind, flags: &str, sentinels: &[Kind], lines: &str) -> Self {
        // A stock replica that has been sent no stream yet cannot continue one.
        let flags = format!("--repl-ping-replica-period 1 {flags}");
        let mut servers =
            [(); 3].map(|()| kind.map_or_else(|| Server::tributary(2, &flags), |it| Server::stock(it, &flags)));
        servers.iter_mut().filter(|_| flags.contains("--requirepass")).for_each(|server| server.ok("AUTH secret"));
        let port = servers[0].port;
        servers[1..].iter_mut().for_each(|replica| replica.follow(port));
        let file = lines.replace("PORT", &port.to_string())
            + "\nsentinel down-after-milliseconds set 2000\nsentinel failover-timeout set 5000\n";
        let mut sentinels: Vec<_> = sentinels.iter().map(|kind| Server::sentinel(*kind, &file)).collect();
        let everyone = format!("slaves=2,sentinels={}", sentinels.len());
        for sentinel in &mut sentinels {
            sentinel.call("AUTH secret");
            sentinel.wait_for_info("master0", &everyone);
            wait_for("every node to answer", || {
                let nodes = ["REPLICAS", "SENTINELS"].map(|kind| sentinel.call(&format!("SENTINEL {kind} set")));
                let mut nodes = nodes.iter().flat_map(|nodes| nodes.items()).map(|node| node.pairs());
                nodes.all(|node| !node["flags"].text().contains(',') && !node["runid"].text().is_empty())
            });
        }
        Self { servers, sentinels }
    }

    /// Waits until every sentinel names the same primary, other than `old`, and it has taken over. Returns its place.
    #[track_caller]
    pub fn await_switch_from(&mut self, old: usize) -> usize {
        let mut found = None;
        wait_for("all to agree on a new primary", || {
            let ports: Vec<_> = self.sentinels.iter_mut().map(Server::primary_port).collect();
            let named = self.servers.iter().position(|server| ports.iter().all(|port| *port == server.port));
            found = named.filter(|index| *index != old);
            found.is_some_and(|new| self.is_in_place(3 - old - new, new) && self.says(new, "role:master"))
        });
        found.unwrap()
    }

    pub fn is_in_place(&self, replica: usize, primary: usize) -> bool {
        self.says(replica, &format!("master_port:{}\r\nmaster_link_status:up", self.servers[primary].port))
    }

    /// On a new connection, which a sentinel may also cut.
    fn says(&self, server: usize, text: &str) -> bool {
        let mut client = self.servers[server].connect();
        client.send(b"AUTH secret\r\nINFO replication\r\n");
        client.try_read().and_then(|_| client.try_read()).is_some_and(|info| info.text().contains(text))
    }
}

impl Server {
    /// Of a sentinel.
    pub fn primary_port(&mut self) -> u16 {
        self.call("SENTINEL GET-MASTER-ADDR-BY-NAME set").items()[1].text().parse().unwrap()
    }
}
