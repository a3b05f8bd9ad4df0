//! Simulated TCP: ordered bytes with delays, in buffers of limited size, moved a random part at a time.

use super::{Host, Micros, TaskId, World};
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::ops::Range;

const DELAY: Range<Micros> = 5..300;

/// A connection's number, and 0 for the end that connected or 1 for the one that accepted.
pub type End = (usize, usize);

#[derive(Default)]
struct Side {
    host: Host,
    /// On their way to it, each with its time of arrival.
    incoming: VecDeque<(Micros, Vec<u8>)>,
    incoming_len: usize,
    is_closed: bool,
    /// The thread that last used it.
    user: TaskId,
}

struct Connection {
    sides: [Side; 2],
    capacity: usize,
    is_reset: bool,
}

#[derive(Default)]
pub struct Port {
    pub waiting: VecDeque<usize>,
    pub user: TaskId,
}

#[derive(Default)]
pub struct Network {
    connections: Vec<Connection>,
    pub ports: BTreeMap<(Host, u16), Port>,
    pub partitions: Vec<[Host; 2]>,
    pub buffer_bytes: Range<usize>,
}

impl Network {
    pub fn hosts(&self, (number, side): End) -> [Host; 2] {
        [side, 1 - side].map(|side| self.connections[number].sides[side].host)
    }

    pub fn cut(&mut self, [one, other]: [Host; 2]) {
        let is_between = |connection: &&mut Connection| {
            [[one, other], [other, one]].contains(&connection.sides.each_ref().map(|side| side.host))
        };
        self.connections.iter_mut().filter(is_between).for_each(|connection| connection.is_reset = true);
    }

    pub fn lose_host(&mut self, host: Host) {
        self.ports.retain(|(own, _), _| *own != host);
        for connection in self.connections.iter_mut().filter(|it| it.sides.iter().any(|side| side.host == host)) {
            connection.is_reset |= connection.sides[0].host == 0 || fastrand::bool();
            // Otherwise the other end hears nothing more, not even of the close.
            connection.sides.iter_mut().filter(|side| side.host == host).for_each(|side| side.host = Host::MAX);
        }
    }

    fn are_apart(&self, [one, other]: [Host; 2]) -> bool {
        one.max(other) == Host::MAX || self.partitions.iter().any(|pair| [[one, other], [other, one]].contains(pair))
    }
}

fn some_of(len: usize) -> usize {
    if fastrand::u8(..4) == 0 { fastrand::usize(1..=len) } else { len }
}

impl World {
    pub fn connect(&mut self, host: Host, port: u16) -> io::Result<End> {
        let (hosts, number) = ([self.host(), host], self.network.connections.len());
        if self.network.are_apart(hosts) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let port = self.network.ports.get_mut(&(host, port)).ok_or(ErrorKind::ConnectionRefused)?;
        port.waiting.push_back(number);
        let (listener, capacity) = (port.user, fastrand::usize(self.network.buffer_bytes.clone()));
        self.network.connections.push(Connection {
            sides: hosts.map(|host| Side { host, ..Side::default() }),
            capacity,
            is_reset: false,
        });
        self.wake(listener, self.now);
        Ok((number, 0))
    }

    pub fn write(&mut self, end @ (number, side): End, bytes: &[u8]) -> io::Result<usize> {
        let is_apart = self.network.are_apart(self.network.hosts(end));
        let Connection { sides, capacity, is_reset } = &mut self.network.connections[number];
        sides[side].user = self.current;
        if *is_reset || sides[side].is_closed || (sides[1 - side].is_closed && !is_apart) {
            return Err(ErrorKind::BrokenPipe.into());
        }
        let peer = &mut sides[1 - side];
        let room @ 1.. = bytes.len().min(*capacity - peer.incoming_len) else {
            return Err(ErrorKind::WouldBlock.into());
        };
        let (count, arrival, reader) = (some_of(room), self.now + fastrand::u64(DELAY), peer.user);
        peer.incoming.push_back((arrival, bytes[..count].into()));
        peer.incoming_len += count;
        self.wake(reader, arrival);
        Ok(count)
    }

    /// Empty at the end of the stream.
    pub fn read(&mut self, end @ (number, side): End, room: usize) -> io::Result<Vec<u8>> {
        let (is_apart, has_hung_up) = (self.network.are_apart(self.network.hosts(end)), self.has_hung_up(end));
        let Connection { sides, is_reset, .. } = &mut self.network.connections[number];
        let (writer, own) = (sides[1 - side].user, &mut sides[side]);
        match own.incoming.front() {
            _ if own.is_closed => return Ok(Vec::new()),
            _ if *is_reset => return Err(ErrorKind::ConnectionReset.into()),
            None if has_hung_up => return Ok(Vec::new()),
            Some(&(arrival, _)) if arrival > self.now && !is_apart => {
                self.wake(self.current, arrival);
                return Err(ErrorKind::WouldBlock.into());
            }
            Some(_) if !is_apart => {}
            _ => return Err(ErrorKind::WouldBlock.into()),
        }
        let (mut bytes, wanted) = (Vec::new(), some_of(room.min(own.incoming_len)));
        while let Some((_, piece)) =
            own.incoming.front_mut().filter(|(arrival, _)| *arrival <= self.now && bytes.len() < wanted)
        {
            bytes.extend(piece.drain(..piece.len().min(wanted - bytes.len())));
            own.incoming.pop_front_if(|(_, piece)| piece.is_empty());
        }
        own.incoming_len -= bytes.len();
        self.wake(writer, self.now);
        Ok(bytes)
    }

    pub fn has_hung_up(&mut self, end @ (number, side): End) -> bool {
        let is_apart = self.network.are_apart(self.network.hosts(end));
        let Connection { sides, is_reset, .. } = &mut self.network.connections[number];
        sides[side].user = self.current;
        *is_reset || sides[side].is_closed || (sides[1 - side].is_closed && !is_apart)
    }

    pub fn close(&mut self, (number, side): End) {
        let sides = &mut self.network.connections[number].sides;
        sides[side].is_closed = true;
        sides.each_ref().map(|side| side.user).into_iter().for_each(|user| self.wake(user, self.now));
    }
}
