//! A server's use of CPU and memory during a scenario, forked children included. INFO gives it for any server.

use crate::bench::client::{Client, field};
use std::io;

pub struct Meter {
    first: String,
    latest: String,
    pub peak_bytes: f64,
}

impl Meter {
    pub fn start(client: &mut Client) -> io::Result<Self> {
        let first = client.call(&["INFO"])?;
        Ok(Self { peak_bytes: number(&first, "used_memory_rss"), latest: first.clone(), first })
    }

    pub fn sample(&mut self, client: &mut Client) -> io::Result<()> {
        self.latest = client.call(&["INFO"])?;
        // A child's copied pages are reported late, or only once it has ended.
        let last_copies =
            if self.growth("total_forks") > 0.0 { number(&self.latest, "rdb_last_cow_size") } else { 0.0 };
        let copies = number(&self.latest, "current_cow_size").max(last_copies);
        self.peak_bytes = self.peak_bytes.max(number(&self.latest, "used_memory_rss") + copies);
        Ok(())
    }

    pub fn growth(&self, name: &str) -> f64 {
        number(&self.latest, name) - number(&self.first, name)
    }

    pub fn total(&self, name: &str) -> f64 {
        number(&self.latest, name)
    }

    pub fn extra_bytes(&self) -> f64 {
        self.peak_bytes - number(&self.first, "used_memory_rss")
    }

    pub fn cpu_seconds(&self) -> f64 {
        ["used_cpu_sys", "used_cpu_user", "used_cpu_sys_children", "used_cpu_user_children"]
            .map(|name| self.growth(name))
            .iter()
            .sum()
    }
}

/// Zero if the server has no such field.
fn number(info: &str, name: &str) -> f64 {
    field(info, name).ok().and_then(|text| text.parse().ok()).unwrap_or(0.0)
}
