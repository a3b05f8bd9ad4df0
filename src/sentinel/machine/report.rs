//! What a server says of itself in INFO.

use super::Millis;
use crate::config::Endpoint;
use crate::resp::printable;

pub const PRIORITY_BY_DEFAULT: i64 = 100;

#[derive(Clone)]
pub struct Report {
    pub run_id: String,
    pub role: Role,
    pub offset: i64,
    pub replicas: Vec<Endpoint>,
    pub is_handing_over: bool,
}

#[derive(Clone)]
pub enum Role {
    Primary,
    Replica {
        primary: Endpoint,
        /// `None` while the link is up.
        cut_off_for: Option<Millis>,
        priority: i64,
        is_announced: bool,
    },
}

impl Report {
    pub fn parse(info: &str) -> Result<Self, String> {
        let fields: Vec<_> = info.lines().filter_map(|line| line.split_once(':')).collect();
        let text = |name: &str| fields.iter().find_map(|(found, value)| (*found == name).then_some(*value));
        let bad = |name: &str| match text(name) {
            Some(value) => format!("its {name} is '{}'", printable(value.as_bytes())),
            None => format!("it has no {name}"),
        };
        let number = |name, default: i64| text(name).map_or(Ok(default), |value| value.parse().map_err(|_| bad(name)));
        let run_id = text("run_id").filter(|id| is_id(id)).ok_or_else(|| bad("run_id"))?.into();
        let (role, offset) = match text("role") {
            Some("master") => (Role::Primary, number("master_repl_offset", 0)?),
            Some("slave") => {
                let primary = text("master_host").zip(text("master_port")).and_then(|(host, port)| address(host, port));
                let seconds = match number("master_link_down_since_seconds", 0)? {
                    // It has never been up.
                    ..0 => number("uptime_in_seconds", 0)?,
                    seconds => seconds,
                };
                let role = Role::Replica {
                    primary: primary.ok_or_else(|| format!("{}, and {}", bad("master_host"), bad("master_port")))?,
                    cut_off_for: (text("master_link_status") != Some("up")).then(|| seconds.clamp(0, 1 << 40) * 1000),
                    priority: number("slave_priority", PRIORITY_BY_DEFAULT)?,
                    is_announced: text("replica_announced") != Some("0"),
                };
                (role, number("slave_repl_offset", 0)?)
            }
            _ => return Err(bad("role")),
        };
        let is_replica = |name: &str| name.strip_prefix("slave").is_some_and(|index| index.parse::<u32>().is_ok());
        // One without a port is a tool that takes the stream, and no server.
        let replicas = fields.iter().filter(|(name, _)| is_replica(name)).filter_map(|(_, parts)| {
            let part = |name| parts.split(',').find_map(|part| part.strip_prefix(name));
            address(part("ip=")?, part("port=")?)
        });
        let is_handing_over = text("master_failover_state").is_some_and(|state| state != "no-failover");
        Ok(Self { run_id, role, offset, replicas: replicas.collect(), is_handing_over })
    }

    /// `None` for a primary.
    pub fn primary(&self) -> Option<&Endpoint> {
        match &self.role {
            Role::Primary => None,
            Role::Replica { primary, .. } => Some(primary),
        }
    }

    pub fn cut_off_for(&self) -> Option<Millis> {
        match self.role {
            Role::Primary => None,
            Role::Replica { cut_off_for, .. } => cut_off_for,
        }
    }

    pub fn priority(&self) -> Option<i64> {
        match self.role {
            Role::Primary => None,
            Role::Replica { priority, .. } => Some(priority),
        }
    }
}

pub fn is_id(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

pub fn address(host: &str, port: &str) -> Option<Endpoint> {
    Endpoint::new(host.as_bytes(), port.parse().ok().filter(|port| *port != 0)?)
}
