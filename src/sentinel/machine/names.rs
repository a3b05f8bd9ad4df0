//! What host names were last found to mean. One server may go by a name here and by its address there.

use crate::config::Endpoint;
use std::collections::HashMap;
use std::net::IpAddr;

const NAMES_MAX: usize = 65_536;

#[derive(Default)]
pub struct Names(HashMap<String, IpAddr>);

impl Names {
    pub fn learn(&mut self, host: &str, ip: IpAddr) {
        if self.0.len() == NAMES_MAX {
            self.0.clear();
        }
        if host.parse::<IpAddr>().is_err() {
            self.0.insert(host.to_ascii_lowercase(), ip);
        }
    }

    pub fn knows(&self, host: &str) -> bool {
        self.ip_of(host).is_some()
    }

    pub fn resolved(&self, Endpoint { host, port }: &Endpoint) -> Endpoint {
        Endpoint { host: self.ip_of(host).map_or_else(|| host.clone(), |ip| ip.to_string()), port: *port }
    }

    pub fn are_same(&self, a: &Endpoint, b: &Endpoint) -> bool {
        a.is(b) || (a.port == b.port && self.ip_of(&a.host).is_some_and(|ip| Some(ip) == self.ip_of(&b.host)))
    }

    pub fn ip_of(&self, host: &str) -> Option<IpAddr> {
        host.parse().ok().or_else(|| self.0.get(&host.to_ascii_lowercase()).copied()).map(|ip| ip.to_canonical())
    }
}
