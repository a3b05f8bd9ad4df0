//! Connections that keep their order, as TCP does. One that loses a message passes nothing more.

use crate::config::Endpoint;
use crate::resp::Value;
use crate::sentinel::machine::{LinkId, Millis};
use std::collections::BTreeMap;

pub type Host = usize;
/// A place in `Network::connections`.
pub type ConnectionId = usize;

pub fn address_of(host: Host) -> Endpoint {
    Endpoint { host: format!("10.0.0.{host}"), port: 7000 + host as u16 }
}

pub fn host_at(port: u16) -> Host {
    usize::from(port) - 7000
}

pub enum Packet {
    Open,
    Request(Vec<Vec<u8>>),
    Opened,
    Reply(Value),
    Reset,
}

impl Packet {
    fn is_outbound(&self) -> bool {
        matches!(self, Self::Open | Self::Request(_))
    }
}

pub struct Connection {
    pub from: Host,
    pub to: Host,
    pub link: LinkId,
    /// At the sentinel that made it. What it had sent may still arrive.
    pub is_open: bool,
    pub is_accepted: bool,
    is_black_hole: bool,
    /// In each direction.
    busy_until: [Millis; 2],
}

#[derive(Default)]
pub struct Network {
    pub connections: Vec<Connection>,
    /// The hosts on the far side of a partition, a bit each.
    pub far_side: u32,
    pub loss_rate: f32,
    pub delay_max: Millis,
    in_flight: BTreeMap<(Millis, u64), (ConnectionId, Packet)>,
    sent_count: u64,
}

impl Network {
    pub fn can_reach(&self, a: Host, b: Host) -> bool {
        self.far_side >> a & 1 == self.far_side >> b & 1
    }

    pub fn add(&mut self, from: Host, to: Host, link: LinkId) -> ConnectionId {
        let (is_open, is_accepted, is_black_hole) = (true, false, false);
        self.connections.push(Connection { from, to, link, is_open, is_accepted, is_black_hole, busy_until: [0; 2] });
        self.connections.len() - 1
    }

    pub fn send(&mut self, id: ConnectionId, packet: Packet, now: Millis, random: &mut fastrand::Rng) {
        let Connection { from, to, .. } = self.connections[id];
        self.connections[id].is_black_hole |= !self.can_reach(from, to) || random.f32() < self.loss_rate;
        let delay = if random.u8(..10) == 0 { random.i64(0..=self.delay_max) } else { 0 };
        if !self.connections[id].is_black_hole {
            self.deliver_at(id, packet, now + delay + random.i64(1..4));
        }
    }

    fn deliver_at(&mut self, id: ConnectionId, packet: Packet, time: Millis) {
        let busy_until = &mut self.connections[id].busy_until[usize::from(packet.is_outbound())];
        (*busy_until, self.sent_count) = (time.max(*busy_until), self.sent_count + 1);
        self.in_flight.insert((*busy_until, self.sent_count), (id, packet));
    }

    pub fn receiver(&self, id: ConnectionId, packet: &Packet) -> Host {
        if packet.is_outbound() { self.connections[id].to } else { self.connections[id].from }
    }

    pub fn next_until(&mut self, end: Millis) -> Option<(Millis, ConnectionId, Packet)> {
        let ((time, _), (id, packet)) = self.in_flight.first_entry().filter(|it| it.key().0 <= end)?.remove_entry();
        Some((time, id, packet))
    }
}
