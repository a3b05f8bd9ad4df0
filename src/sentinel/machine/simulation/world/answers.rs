//! How each kind of host answers a sentinel's requests.

use super::{ConnectionId, Host, Packet, World, host_at};
use crate::config::Endpoint;
use crate::resp::Value;
use crate::sentinel::machine::HELLO_CHANNEL;
use crate::sentinel::machine::simulation::server;

impl World {
    pub(super) fn ask_server(&mut self, host: Host, id: ConnectionId, words: &[&str]) -> Value {
        let (text, now) = (|text: &str| Value::Text(text.into()), self.now);
        match *words {
            ["PING"] => return text("PONG"),
            ["INFO"] => return text(&server::info(&self.servers, host, now)),
            ["SUBSCRIBE", _] => self.servers[host].subscribers.push(id),
            ["PUBLISH", _, hello] => {
                self.servers[host].subscribers.retain(|id| self.network.connections[*id].is_open);
                for id in self.servers[host].subscribers.clone() {
                    self.send(id, Packet::Reply(Value::Array(["message", HELLO_CHANNEL, hello].map(text).into())));
                }
            }
            ["SLAVEOF", _, port] => self.servers[host].follow(port.parse().ok().map(host_at), now),
            ["CLIENT", "KILL", _, "pubsub"] => self.cut_off_clients(host, Some(id)),
            ["FAILOVER", "TO", _, port, ..] => {
                let target = host_at(port.parse().unwrap());
                if self.servers[host].primary.is_some()
                    || self.servers[target].primary != Some(host)
                    || !self.servers[target].is_serving()
                {
                    return Value::Error("ERR FAILOVER target HOST and PORT is not a replica.".into());
                }
                self.servers[target].follow(None, now);
                self.servers[host].follow(Some(target), now);
            }
            _ => {}
        }
        text("OK")
    }

    pub(super) fn ask_sentinel(&mut self, host: Host, words: &[&str]) -> Value {
        match *words {
            ["PUBLISH", _, hello] => _ = self.drive(host, |machine| machine.handle_hello(hello.as_bytes())),
            ["SENTINEL", _, ip, port, epoch, candidate] => {
                let primary = Endpoint { host: ip.into(), port: port.parse().unwrap() };
                if candidate != "*" {
                    self.drive(host, |machine| {
                        machine.handle_vote_request(&primary, epoch.parse().unwrap(), candidate)
                    });
                }
                let (is_down, vote) = self.processes[host].machine.as_ref().unwrap().opinion_on(&primary);
                if let Some((leader, epoch)) = vote {
                    let first = self.votes.entry((host, epoch)).or_insert_with(|| leader.into());
                    assert_eq!(first, leader, "SENTINEL_SEED={}: two votes in an epoch", self.seed);
                }
                let (leader, epoch) = vote.unwrap_or(("*", 0));
                return Value::Array(vec![
                    Value::Integer(is_down.into()),
                    Value::Text(leader.into()),
                    Value::Integer(epoch as i64),
                ]);
            }
            _ => {}
        }
        Value::Text("PONG".into())
    }
}
