//! All that a server holds, read with ordinary commands. Digests leave out deadlines and stream groups,
//! and differ between servers on scores and field deadlines.

use super::{Server, Value};
use std::collections::BTreeMap;

/// By database, key and the name of the fact.
type Facts = BTreeMap<(usize, String, String), String>;

/// Facts that Redis 6.2 cannot tell, and counters that a stock replica works out in its own way.
const OPTIONAL: [&str; 4] = ["deadline", "entries-added", "max-deleted-entry-id", "entries-read"];

impl Server {
    /// Once the offsets match: the same values, deadlines of keys and of fields, and stream groups.
    #[track_caller]
    pub fn assert_holds_all_of(&mut self, primary: &mut Self) {
        self.assert_holds_all_but(&[], primary);
    }

    #[track_caller]
    pub fn assert_holds_all_but(&mut self, ignored: &[&str], primary: &mut Self) {
        self.catch_up(primary);
        self.assert_has_facts(&primary.facts(), ignored);
    }

    #[track_caller]
    pub fn assert_has_facts(&mut self, theirs: &Facts, ignored: &[&str]) {
        let mine = self.facts();
        for label in mine.keys().chain(theirs.keys()) {
            let is_among = |names: &[&str]| names.iter().any(|name| label.2.ends_with(name));
            let is_unknown = !(mine.contains_key(label) && theirs.contains_key(label));
            if !(is_among(ignored) || (is_unknown && is_among(&OPTIONAL))) {
                assert_eq!(mine.get(label), theirs.get(label), "for {label:?}");
            }
        }
    }

    pub fn facts(&mut self) -> Facts {
        let mut facts = Facts::new();
        for db in (0..16).rev() {
            for key in self.call(&format!("SELECT {db}; KEYS *")).items().iter().map(Value::text) {
                facts.extend(self.facts_of(&key).into_iter().map(|(name, fact)| ((db, key.clone(), name), fact)));
            }
        }
        facts
    }

    fn facts_of(&mut self, key: &str) -> Vec<(String, String)> {
        let [kind, deadline] =
            self.client.pipeline(&[format!("TYPE {key}"), format!("PEXPIRETIME {key}")]).try_into().unwrap();
        let mut facts = Vec::from_iter((!deadline.is_error()).then(|| ("deadline".into(), deadline.to_string())));
        let mut read = |command: &str, rest: &str| self.call(format!("{command} {key} {rest}").trim_end());
        let value = match &kind.text()[..] {
            "string" => read("GET", "").to_string(),
            "list" => read("LRANGE", "0 -1").to_string(),
            "set" => read("SMEMBERS", "").sorted().to_string(),
            "zset" => {
                let scored =
                    |[member, score]: &[Value; 2]| format!("{member}={} ", score.text().parse::<f64>().unwrap() + 0.0);
                read("ZRANGE", "0 -1 WITHSCORES").items().as_chunks().0.iter().map(scored).collect()
            }
            "hash" => {
                let fields = read("HGETALL", "").pairs();
                let head = ["HPEXPIRETIME".into(), key.into(), "FIELDS".into(), fields.len().to_string()];
                let times = self.client.call_args(&head.into_iter().chain(fields.keys().cloned()).collect::<Vec<_>>());
                let timed = if times.is_error() { &[] } else { times.items() }.iter().zip(fields.keys());
                facts.extend(
                    timed
                        .filter(|(time, _)| time.number() > 0)
                        .map(|(time, name)| (format!("{name} expires"), time.text())),
                );
                format!("{fields:?}")
            }
            _ => {
                stream_facts(&read("XINFO STREAM", "FULL COUNT 0"), "", &mut facts);
                String::new()
            }
        };
        facts.push((kind.text(), value));
        facts
    }
}

/// Of a stream, a group or a consumer. When a consumer was last seen is not replicated.
fn stream_facts(description: &Value, path: &str, facts: &mut Vec<(String, String)>) {
    let fields = description.pairs();
    let path = fields.get("name").map_or(path.into(), |name| format!("{path}{name}/"));
    for (name, value) in fields {
        match &name[..] {
            "groups" | "consumers" => value.items().iter().for_each(|part| stream_facts(part, &path, facts)),
            "entries" | "last-generated-id" | "last-delivered-id" | "pending" => {
                facts.push((format!("{path}{name}"), value.to_string()))
            }
            name if OPTIONAL.contains(&name) => facts.push((format!("{path}{name}"), value.to_string())),
            _ => {}
        }
    }
}
