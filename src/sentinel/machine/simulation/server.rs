//! As much of a server as a sentinel can tell.

use super::network::{ConnectionId, Host, address_of};
use crate::sentinel::machine::Millis;

#[derive(Default)]
pub struct Server {
    /// `None` while it is down.
    pub started_at: Option<Millis>,
    pub primary: Option<Host>,
    pub cut_off_at: Option<Millis>,
    pub offset: i64,
    pub priority: u8,
    pub subscribers: Vec<ConnectionId>,
}

impl Server {
    pub fn is_serving(&self) -> bool {
        self.started_at.is_some() && (self.primary.is_none() || self.cut_off_at.is_none())
    }

    pub fn follow(&mut self, primary: Option<Host>, now: Millis) {
        if primary != self.primary {
            (self.primary, self.cut_off_at) = (primary, Some(now));
        }
    }
}

pub fn info(servers: &[Server], host: Host, now: Millis) -> String {
    let Server { started_at, primary, cut_off_at, offset, priority, .. } = &servers[host];
    let mut info = format!("run_id:{host:020}{:020}\r\n", started_at.expect("it answers"));
    info += &match primary.map(address_of) {
        None => format!("role:master\r\nmaster_repl_offset:{offset}\r\n"),
        Some(primary) => format!(
            "role:slave\r\nmaster_host:{}\r\nmaster_port:{}\r\nmaster_link_status:{}\r\n\
             master_link_down_since_seconds:{}\r\nslave_repl_offset:{offset}\r\nslave_priority:{priority}\r\n",
            primary.host,
            primary.port,
            if cut_off_at.is_some() { "down" } else { "up" },
            cut_off_at.map_or(0, |then| (now - then) / 1000)
        ),
    };
    for replica in
        (0..servers.len()).filter(|other| servers[*other].primary == Some(host) && servers[*other].is_serving())
    {
        let address = address_of(replica);
        info += &format!("slave{replica}:ip={},port={},state=online\r\n", address.host, address.port);
    }
    info
}
