//! Random histories against a `BTreeMap`.

use super::*;
use std::collections::{BTreeMap, BTreeSet};

type Model = BTreeMap<(DbIndex, Vec<u8>), (Vec<u8>, Option<UnixMillis>)>;

impl Recorder for Model {
    fn record(&mut self, db: DbIndex, entry: &Entry) {
        let earlier = self.insert((db, entry.key().to_vec()), (entry.value().bytes.to_vec(), entry.deadline()));
        assert!(earlier.is_none(), "a key was recorded twice");
    }
}

struct Trial {
    keyspace: Keyspace<Model>,
    model: Model,
    router: Router,
    random: fastrand::Rng,
    now: UnixMillis,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let (router, random) = (Router::new([seed as u8; 16], 1), fastrand::Rng::with_seed(seed));
        Self { keyspace: Keyspace::new(2), model: Model::new(), router, random, now: 0 }
    }

    /// Makes `count` random changes, of which `removal_percent` are removals.
    fn churn(&mut self, count: usize, removal_percent: u8) {
        for _ in 0..count {
            let (db, key) = (self.random.u16(0..2), format!("key:{}", self.random.u32(0..6000)).into_bytes());
            let len = if self.random.u8(..) == 0 { self.random.usize(2000..2100) } else { self.random.usize(0..40) };
            let value = vec![self.random.u8(..); len];
            let deadline = (self.random.u8(0..4) == 0).then(|| self.now + self.random.i64(0..50));
            let place = self.router.address(&key).place;
            let found = self.keyspace.table(db).find(&key, place);
            assert_eq!(found.is_some(), self.model.contains_key(&(db, key.clone())));
            match (found, self.random.u8(0..100) < removal_percent) {
                (Some(slot), true) => {
                    self.keyspace.remove(db, slot);
                    self.model.remove(&(db, key));
                }
                (Some(slot), false) => self.change(db, key, slot, value, deadline),
                (None, true) => {}
                (None, false) => {
                    self.keyspace.insert(db, place, Entry::new(&key, value[..].into(), deadline));
                    self.model.insert((db, key), (value, deadline));
                }
            }
        }
    }

    fn change(&mut self, db: DbIndex, key: Vec<u8>, slot: Slot, value: Vec<u8>, deadline: Option<UnixMillis>) {
        let modelled = self.model.get_mut(&(db, key)).unwrap();
        match self.random.u8(0..3) {
            0 => {
                self.keyspace.update(db, slot, |entry| entry.overwrite(value[..].into(), deadline));
                *modelled = (value, deadline);
            }
            1 => {
                self.keyspace.update(db, slot, |entry| entry.set_deadline(deadline));
                modelled.1 = deadline;
            }
            _ => {
                self.keyspace.update(db, slot, |entry| {
                    let at = modelled.0.len() + 1;
                    entry.edit_string(at + value.len(), |bytes| bytes[at..].copy_from_slice(&value));
                });
                modelled.0.extend([0].iter().chain(&value));
            }
        }
    }

    fn expire(&mut self) {
        self.now += 1;
        while self.keyspace.earliest_deadline() < self.now {
            let mut due = Vec::new();
            self.keyspace.sweep_expired(self.now, 200, |db, place, entry| due.push((db, place, entry.key().to_vec())));
            for (db, place, key) in due {
                self.keyspace.remove(db, self.keyspace.table(db).find(&key, place).unwrap());
                let (_, deadline) = self.model.remove(&(db, key)).unwrap();
                assert!(deadline.unwrap() < self.now);
            }
        }
    }

    fn assert_matches_model(&self) {
        let mut contents = Model::new();
        for (db, table) in (0..).zip(self.keyspace.tables()) {
            let mut deadlines = Vec::new();
            table.for_each(|entry| {
                contents.record(db, entry);
                deadlines.extend(entry.deadline().map(i128::from));
            });
            assert!(deadlines.iter().all(|deadline| *deadline >= self.now.into()), "an expired key was missed");
            let totals = table.totals();
            assert_eq!((totals.deadlines, totals.deadline_sum), (deadlines.len(), deadlines.iter().sum()));
        }
        assert!(contents == self.model);
        assert_eq!(self.keyspace.tables().iter().map(|table| table.totals().keys).sum::<usize>(), contents.len());
    }
}

#[test]
fn a_snapshot_is_its_first_instant_whatever_happens_during_the_walk() {
    for seed in 0..12 {
        let mut trial = Trial::new(seed);
        trial.churn(1500, 0);
        // Growth, then shrinking, then a mix; every third walk is abandoned half-way.
        for (round, removal_percent) in [0, 100, 30, 0, 99, 50].into_iter().enumerate() {
            let expected = trial.model.clone();
            trial.keyspace.begin_snapshot(Model::new());
            let steps_max = if (round + seed as usize).is_multiple_of(3) { 20 } else { usize::MAX };
            let mut steps = 0;
            while steps < steps_max && trial.keyspace.advance_snapshot() {
                steps += 1;
                trial.churn(200, removal_percent);
                trial.expire();
                if trial.random.u8(..) == 0 {
                    trial.keyspace.flush(1);
                    trial.model.retain(|(db, _), _| *db != 1);
                }
                if trial.random.u8(..20) == 0 {
                    trial.keyspace.swap(0, 1);
                    trial.model = trial.model.into_iter().map(|((db, key), value)| ((1 - db, key), value)).collect();
                }
            }
            if steps < steps_max {
                assert!(trial.keyspace.end_snapshot().unwrap() == expected, "seed {seed}, round {round}");
            }
            trial.assert_matches_model();
        }
    }
}

#[test]
fn a_scan_sees_each_lasting_key_once_while_the_table_grows_and_shrinks() {
    let mut trial = Trial::new(1);
    let lasting: BTreeSet<Vec<u8>> = (0..100).map(|n| format!("lasting:{n}").into_bytes()).collect();
    for key in &lasting {
        trial.keyspace.insert(0, trial.router.address(key).place, Entry::new(key, b""[..].into(), None));
    }
    let (mut position, mut seen, mut steps) = (0, BTreeSet::new(), 0);
    while position < END {
        position = trial.keyspace.table(0).scan(position, |entry| assert!(seen.insert(entry.key().to_vec())));
        trial.churn(1000, if steps % 100 < 20 { 0 } else { 100 });
        steps += 1;
    }
    assert!(seen.is_superset(&lasting));
}

#[test]
fn an_emptied_table_gives_its_segments_back() {
    let mut trial = Trial::new(2);
    trial.churn(50_000, 0);
    trial.churn(300_000, 100);
    assert_eq!(
        trial.keyspace.table(0).totals(),
        Totals { memory_bytes: segment::NARROW * segment::BUCKET_BYTES, ..Totals::default() }
    );
}

fn stage(model: &Model, router: &Router) -> Staging {
    let mut staging = Staging::new(2);
    for ((db, key), (value, deadline)) in model {
        staging.add(*db, router.address(key).place, Entry::new(key, value[..].into(), *deadline));
    }
    staging
}

#[test]
fn a_staged_table_is_as_good_as_a_grown_one() {
    // The larger two fill their segments to the brim, and the last also fills blocks.
    for count in [0, 1, 500, 8 * 400, 256 * 533] {
        let mut trial = Trial::new(count as u64);
        let deadline = |number: usize| number.is_multiple_of(7).then_some(number as UnixMillis % 5);
        trial.model =
            (0..count).map(|number| ((1, format!("key:{number}").into()), (vec![], deadline(number)))).collect();
        let mut staging = stage(&trial.model, &trial.router);
        let slices = std::iter::repeat_with(|| staging.build(100).unwrap()).take_while(|is_whole| !is_whole).count();
        assert!(slices >= count / 700, "{count} keys in {slices} slices");
        trial.keyspace.replace_with(staging);
        for _ in 0..3 {
            trial.assert_matches_model();
            trial.expire();
            trial.churn(3000, 50);
        }
    }
}

#[test]
fn a_key_that_is_staged_twice_is_named() {
    let model: Model = (0..5000).map(|number| ((0, format!("key:{number}").into()), (vec![], None))).collect();
    let router = Router::new([1; 16], 1);
    let mut staging = stage(&model, &router);
    staging.add(0, router.address(b"key:7").place, Entry::new(b"key:7", b"other"[..].into(), None));
    assert_eq!(&staging.build(usize::MAX).unwrap_err().0[..], b"key:7");
}
