//! Random histories against the standard library's collections, with clones that must not change.

use super::packed::{Encoded, Items};
use super::*;
use crate::keyspace::END;
use proptest::prelude::*;
use std::collections::{BTreeMap, BTreeSet, VecDeque};

fn blob(number: usize) -> Blob {
    number.to_string().repeat(1 + number % 7).as_bytes().into()
}

fn assert_holds(tree: &Tree<Blob>, model: &VecDeque<Blob>) {
    assert!(tree.iter().eq(model) && tree.iter().rev().eq(model.iter().rev()));
    assert_eq!(tree.heap_bytes(), model.iter().cloned().collect::<Tree<_>>().heap_bytes());
}

#[test]
fn a_tree_is_a_sequence() {
    let (mut tree, mut model, mut random) = (Tree::default(), VecDeque::new(), fastrand::Rng::with_seed(1));
    for round in 0..60 {
        let (earlier, expected) = (tree.clone(), model.clone());
        for step in 0..3000 {
            let rank = [0, model.len(), random.usize(..=model.len()), model.len() / 3][round % 4];
            let removed = rank.min(model.len().saturating_sub(1))..model.len().min(rank + 1 + step % 500 / 499 * 900);
            if random.u8(..10) < [8, 8, 2][round / 8 % 3] {
                tree.insert(rank, blob(step));
                model.insert(rank, blob(step));
            } else if random.u8(..4) > 0 || rank == model.len() {
                tree.remove(removed.clone());
                model.drain(removed);
            } else {
                tree.edit(rank, |item| *item = blob(step));
                model[rank] = blob(step);
            }
            assert!(tree.get(rank) == model.get(rank));
        }
        assert_holds(&tree, &model);
        assert_holds(&earlier, &expected);
        assert!(earlier.into_items().eq(expected));
    }
}

#[test]
fn a_sorted_tree_finds_each_key() {
    let (mut tree, mut model, mut random) = (Tree::default(), BTreeSet::new(), fastrand::Rng::with_seed(2));
    for step in 0..200_000 {
        let key = (random.i64(..).rem_euclid(9000), blob(1));
        assert_eq!(tree.find(&key).is_some(), model.contains(&key));
        if step / 50_000 % 2 == 1 {
            tree.remove_key(&key);
            model.remove(&key);
        } else if model.insert(key.clone()) {
            tree.insert_sorted(key);
        }
    }
    assert!(tree.iter().eq(&model));
    assert!(model.iter().enumerate().all(|(rank, key)| tree.search(key) == Ok(rank)));
}

#[test]
fn a_map_scans_each_lasting_key_once_while_it_grows_and_shrinks() {
    let (mut map, mut model, mut random) = (Map::default(), BTreeMap::new(), fastrand::Rng::with_seed(3));
    (0..200).for_each(|number| assert!(map.insert(blob(number), 0) == model.insert(blob(number), 0)));
    let (mut position, mut seen, mut rounds) = (0, BTreeSet::new(), 0);
    while position < END {
        position = map.scan(position, 1 + map.len() / 50, |key, _| assert!(seen.insert(key.clone())));
        let (earlier, expected) = (map.clone(), model.clone());
        for value in 0..20_000i64 {
            let key = blob(random.usize(200..12_000));
            match rounds % 8 < 2 {
                true => assert_eq!(map.insert(key.clone(), value), model.insert(key, value)),
                false => assert_eq!(map.remove(&key), model.remove(&key)),
            }
        }
        assert!(earlier.into_entries().collect::<BTreeMap<_, _>>() == expected);
        assert!(map.len() == model.len() && map.iter().enumerate().all(|(rank, entry)| map.nth(rank) == Some(entry)));
        rounds += 1;
    }
    assert!((0..200).all(|number| seen.contains(&blob(number))));
}

proptest! {
    #[test]
    fn packed_items_read_back(text in "-?[0-9]{1,20}|.{0,200}", number: i64, shift in 0..64, bits: u64, thousandths: i32) {
        let scores = [f64::from_bits(bits), f64::from(thousandths) / 1000.0, number as f64, f64::INFINITY];
        let scores = scores.map(|score| if score.is_nan() { 0.5 } else { score });
        let mut bytes = Vec::new();
        Encoded::string(text.as_bytes()).append_to(&mut bytes);
        Encoded::integer(number >> shift).append_to(&mut bytes);
        scores.iter().for_each(|score| Encoded::score(*score).append_to(&mut bytes));
        let mut items = Items::new(&bytes);
        let first = items.take_one();
        prop_assert!(first.is(&Encoded::string(text.as_bytes())) && first.element()[..] == *text.as_bytes());
        prop_assert_eq!(items.take_one().integer(), Some(number >> shift));
        prop_assert!(items.map(|item| item.score()).eq(scores));
    }
}
