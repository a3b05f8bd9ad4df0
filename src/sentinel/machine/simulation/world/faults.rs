//! What befalls the hosts.

use super::{Host, SERVER_COUNT, World};

impl World {
    pub fn cause_a_fault(&mut self) {
        let (host, sentinel) = (self.random.usize(..self.processes.len()), self.random.usize(self.sentinels()));
        let fault = self.random.u8(..24);
        self.trace(|| format!("fault {fault}, on host {host} or {sentinel}"));
        match fault {
            0..5 => self.network.far_side = self.random.u32(..),
            5..7 => self.network.far_side = 0,
            7..9 => self.network.loss_rate = self.random.f32().powi(3) / 5.0,
            9..11 => self.network.delay_max = self.random.i64(0..4000),
            11..14 => self
                .servers
                .iter()
                .position(|it| it.is_serving() && it.primary.is_none())
                .map_or((), |it| self.crash(it)),
            14..16 => self.crash(host),
            16..18 => {
                self.crash(sentinel);
                self.start(sentinel);
            }
            18..20 => (0..self.processes.len()).for_each(|host| self.start(host)),
            20 => self.processes[sentinel].calendar_lead += self.random.i64(-10_000..10_000),
            21 => self.processes[sentinel].paused_until = self.now + self.random.i64(0..4000),
            22 => self.processes[sentinel].is_disk_failing ^= true,
            _ => self.force_failover(sentinel),
        }
    }

    pub fn heal(&mut self) {
        self.trace(|| "healed".into());
        (self.network.far_side, self.network.loss_rate, self.network.delay_max) = (0, 0.0, 0);
        for host in 0..self.processes.len() {
            self.processes[host].is_disk_failing = false;
            self.start(host);
        }
    }

    pub fn break_a_disk(&mut self) {
        let host = self.random.usize(self.sentinels());
        self.processes[host].is_disk_failing = true;
    }

    pub fn leave_a_minority_with_the_replicas(&mut self, primary: Host) {
        let minority = self.sentinels().take(self.sentinels().len() / 2);
        self.network.far_side =
            minority.chain(0..SERVER_COUNT).filter(|host| *host != primary).map(|host| 1 << host).sum();
    }
}
