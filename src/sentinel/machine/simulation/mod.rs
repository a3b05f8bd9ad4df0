//! Real sentinels watch model servers over a model network, all from one seed.

mod network;
mod server;
mod world;

use super::Millis;
use world::World;

const SCHEDULE_COUNT: u64 = 1000;
const FAULT_TIME: Millis = 40_000;
/// A tilt, a failover that waits for another's, and the repairs after it.
const HEALING_TIME_MAX: Millis = 150_000;

/// Each election is checked as it is won. Returns how many there were.
fn run(seed: u64) -> usize {
    let mut world = World::new(seed);
    world.converge(HEALING_TIME_MAX);
    let end = world.now + FAULT_TIME;
    while world.now < end {
        world.cause_a_fault();
        let time = world.random.i64(100..5000);
        world.run_for(time);
    }
    world.heal();
    let primary = world.converge(HEALING_TIME_MAX);
    world.crash(primary);
    world.break_a_disk();
    assert_ne!(world.converge(HEALING_TIME_MAX), primary, "seed {seed}");
    world.leaders.len()
}

#[test]
fn no_epoch_has_two_leaders_and_all_converge_after_healing() {
    if let Ok(seed) = std::env::var("SENTINEL_SEED") {
        return println!("{} elections", run(seed.parse().unwrap()));
    }
    let halves = [0, 1].map(|first| std::thread::spawn(move || (first..SCHEDULE_COUNT).step_by(2).map(run).sum()));
    let elections: usize = halves.into_iter().map(|half| -> usize { half.join().unwrap() }).sum();
    assert!(elections as u64 > SCHEDULE_COUNT * 3 / 2, "the faults caused only {elections} elections");
}

#[test]
fn a_handover_whose_leader_was_cut_off_and_whose_target_restarted_is_finished() {
    assert!(run(16147) > 0);
}

#[test]
fn a_minority_never_promotes() {
    for seed in 0..50 {
        let mut world = World::new(seed);
        let primary = world.converge(HEALING_TIME_MAX);
        world.leave_a_minority_with_the_replicas(primary);
        world.run_for(60_000);
        assert!(world.leaders.is_empty() && world.primary_count() == 1, "seed {seed}");
    }
}
