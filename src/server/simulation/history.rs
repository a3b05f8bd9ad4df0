//! What the clients saw, and whether one serial order explains it.
//!
//! A write appends its own number to some keys, and a read gets all keys at once, so each read shows exactly which
//! writes came before it. An era is one primary's reign. It builds on a prefix of the one before.

use std::collections::BTreeMap;

pub const KEYS: usize = 6;

/// Each key's writes, in order, by their place in `History::ops`.
pub type Logs = [Vec<usize>; KEYS];

pub enum Effect {
    /// With each key's length after it, once it has been answered.
    Write {
        keys: Vec<usize>,
        lens: Vec<usize>,
        may_abort: bool,
    },
    Read(Option<Logs>),
    Refused,
}

pub struct Op {
    /// Of the primary that it was sent to. `None` for a read of any server.
    pub era: Option<usize>,
    pub connection: usize,
    /// Both are places in the order of all events.
    pub sent: usize,
    pub answered: Option<usize>,
    pub effect: Effect,
}

#[derive(Default)]
pub struct History {
    pub ops: Vec<Op>,
    events: usize,
    /// When each era but the last began to end. Its primary may be a replica from then on.
    pub era_ends: Vec<usize>,
}

/// An op in one era's order. A read counts as of that era's end.
struct Vertex<'a> {
    id: usize,
    op: &'a Op,
    /// Set for a read: which writes it saw.
    seen: Option<Vec<bool>>,
    /// For a write: its place at each key, where that is known.
    places: [Option<usize>; KEYS],
    /// The primary ran it, between its sending and its answer.
    is_timely: bool,
}

impl History {
    pub fn tick(&mut self) -> usize {
        self.events += 1;
        self.events
    }

    /// Of those that were answered, the writes of that era.
    pub fn answered_writes(&self, era: usize) -> Vec<usize> {
        let counts =
            |op: &Op| op.era == Some(era) && op.answered.is_some() && matches!(op.effect, Effect::Write { .. });
        (0..self.ops.len()).filter(|id| counts(&self.ops[*id])).collect()
    }

    pub fn check(&self) -> Result<(), String> {
        (0..=self.era_ends.len()).try_for_each(|era| {
            let vertices = self.vertices_of(era).map_err(|violation| format!("in era {era}, {violation}"))?;
            find_cycle(&vertices)
                .map_or(Ok(()), |ids| Err(format!("in era {era}, no serial order has the ops {ids:?}")))
        })
    }

    fn vertices_of(&self, era: usize) -> Result<Vec<Vertex<'_>>, String> {
        let (mut vertices, mut slots, mut base) = (Vec::new(), Slots::default(), None);
        let era_of = |write: &usize| self.ops[*write].era.expect("only writes are appended");
        for (id, op) in self.ops.iter().enumerate() {
            let logs = match &op.effect {
                Effect::Write { keys, lens, .. } if op.era == Some(era) => {
                    keys.iter().zip(lens).try_for_each(|(key, len)| slots.fill(*key, len - 1, id))?;
                    continue;
                }
                Effect::Read(Some(logs)) => logs,
                _ => continue,
            };
            let is_timely = op.era == Some(era) && self.era_ends.get(era).is_none_or(|end| op.answered < Some(*end));
            if !is_timely && logs.iter().flatten().all(|write| era_of(write) != era) {
                continue;
            }
            let inherited = logs.each_ref().map(|log| log.iter().filter(|write| era_of(write) < era).count());
            if *base.get_or_insert(inherited) != inherited || !logs.iter().all(|log| log.iter().map(era_of).is_sorted())
            {
                return Err(format!("read {id} has other writes of earlier eras than the rest"));
            }
            let mut counts = vec![0; self.ops.len()];
            for (key, log) in logs.iter().enumerate() {
                for (place, write) in log.iter().enumerate().filter(|(_, write)| era_of(write) <= era) {
                    slots.fill(key, place, *write)?;
                    counts[*write] += 1;
                }
            }
            let is_whole = |write: usize| matches!(&self.ops[write].effect, Effect::Write { keys, .. } if keys.len() == counts[write]);
            if let Some(write) = (0..counts.len()).find(|write| counts[*write] > 0 && !is_whole(*write)) {
                return Err(format!("read {id} has a part of write {write}, or has it though it was refused"));
            }
            vertices.push(Vertex {
                id,
                op,
                seen: Some(counts.iter().map(|count| *count > 0).collect()),
                places: [None; KEYS],
                is_timely,
            });
        }
        for (id, op) in self.ops.iter().enumerate().filter(|(_, op)| op.era == Some(era)) {
            let places = slots.places.get(&id).copied();
            if matches!(op.effect, Effect::Write { may_abort, .. } if !may_abort || places.is_some()) {
                vertices.push(Vertex { id, op, seen: None, places: places.unwrap_or_default(), is_timely: true });
            }
        }
        Ok(vertices)
    }
}

/// Which write is at which place of which key.
#[derive(Default)]
struct Slots {
    writes: BTreeMap<(usize, usize), usize>,
    places: BTreeMap<usize, [Option<usize>; KEYS]>,
}

impl Slots {
    fn fill(&mut self, key: usize, place: usize, write: usize) -> Result<(), String> {
        let other = *self.writes.entry((key, place)).or_insert(write);
        let elsewhere = *self.places.entry(write).or_default()[key].get_or_insert(place);
        match other == write {
            true if elsewhere == place => Ok(()),
            true => Err(format!("write {write} is at both {place} and {elsewhere} of key {key}")),
            false => Err(format!("writes {write} and {other} are both at {place} of key {key}")),
        }
    }
}

impl Vertex<'_> {
    fn precedes(&self, other: &Self) -> bool {
        let by_data = match (&self.seen, &other.seen) {
            (None, None) => self.places.iter().zip(&other.places).any(|(own, theirs)| own.is_some() && own < theirs),
            (None, Some(seen)) => seen[self.id],
            (Some(seen), None) => !seen[other.id],
            (Some(_), Some(_)) => false,
        };
        let is_earlier = if self.op.connection == other.op.connection { Some(self.op.sent) } else { self.op.answered };
        by_data || (self.is_timely && other.is_timely && is_earlier.is_some_and(|time| time < other.op.sent))
    }
}

/// Takes away what nothing precedes, and then walks back through what is left.
fn find_cycle(vertices: &[Vertex]) -> Option<Vec<usize>> {
    let all = || 0..vertices.len();
    let mut waiting: Vec<_> =
        vertices.iter().map(|vertex| vertices.iter().filter(|other| other.precedes(vertex)).count()).collect();
    let mut free: Vec<_> = all().filter(|index| waiting[*index] == 0).collect();
    while let Some(first) = free.pop() {
        for later in all().filter(|later| vertices[first].precedes(&vertices[*later])) {
            waiting[later] -= 1;
            free.extend((waiting[later] == 0).then_some(later));
        }
    }
    let mut path = vec![all().find(|index| waiting[*index] > 0)?];
    loop {
        let earlier =
            all().find(|index| waiting[*index] > 0 && vertices[*index].precedes(&vertices[path[path.len() - 1]]))?;
        if let Some(start) = path.iter().position(|index| *index == earlier) {
            return Some(path[start..].iter().map(|index| vertices[*index].id).collect());
        }
        path.push(earlier);
    }
}
