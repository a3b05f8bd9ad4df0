use crate::model;
use crate::sync::{Ordering, fence};
use crate::tickets::{Reader, Ticket, TicketRing};
use loom::sync::atomic::AtomicBool;
use loom::thread;
use std::sync::Arc;

/// Runs what is ready for one shard, and returns each ticket with its time and work.
fn run_ready(ring: &TicketRing<char>, reader: &mut Reader<char>) -> Vec<(Ticket, i64, char)> {
    let run = || {
        let claim = reader.claim()?;
        let seen = (claim.ticket(), claim.unix_millis, *claim.work);
        ring.finish(claim);
        Some(seen)
    };
    std::iter::from_fn(run).collect()
}

#[test]
fn shards_agree_on_the_order_and_time_never_runs_against_it() {
    model(3, || {
        let (ring, readers, mut retirer) = TicketRing::new(2, 2);
        let cores = readers.into_iter().zip([('a', 20), ('b', 10)]).map(|(mut reader, (work, clock))| {
            let ring = Arc::clone(&ring);
            thread::spawn(move || {
                ring.publish(&Arc::new(work), &[0, 1], clock).unwrap();
                (run_ready(&ring, &mut reader), reader)
            })
        });
        let seen: Vec<_> = (cores.collect::<Vec<_>>().into_iter().map(|core| core.join().unwrap()))
            .collect::<Vec<_>>()
            .into_iter()
            .map(|(early, mut reader)| [early, run_ready(&ring, &mut reader)].concat())
            .collect();
        assert_eq!(seen[0], seen[1]);
        let [(first, earlier, _), (second, later, _)] = seen[0][..] else { panic!("two tickets") };
        assert!(first < second && earlier <= later);
        assert!(seen[0].iter().all(|(ticket, _, work)| retirer.retire() == Some((*ticket, Arc::new(*work)))));
    });
}

#[test]
fn a_slot_is_reused_only_after_its_ticket_is_finished_and_retired() {
    model(3, || {
        // The two shards are in different stamps.
        let (ring, mut readers, mut retirer) = TicketRing::new(1, 33);
        let (mut high, mut low) = (readers.pop().unwrap(), readers.swap_remove(0));
        let publisher = thread::spawn({
            let ring = Arc::clone(&ring);
            move || ring.publish(&Arc::new('a'), &[0], 0).unwrap()
        });
        let bystander = thread::spawn({
            let ring = Arc::clone(&ring);
            move || (run_ready(&ring, &mut high), high)
        });
        let has_run = !run_ready(&ring, &mut low).is_empty();
        let has_retired = retirer.retire().is_some();
        assert!(has_run || !has_retired);
        let second = has_retired.then(|| ring.publish(&Arc::new('b'), &[32], 0).unwrap());
        publisher.join().unwrap();
        let (early, mut high) = bystander.join().unwrap();
        let seen = [early, run_ready(&ring, &mut high)].concat();
        assert_eq!(seen, Vec::from_iter(second.map(|ticket| (ticket, 0, 'b'))));
        assert_eq!(ring.publish(&Arc::new('c'), &[0], 0), None, "the ring is full either way");
    });
}

#[test]
fn a_shard_sleeps_through_laps_that_are_not_for_it() {
    model(3, || {
        let (ring, mut readers, mut retirer) = TicketRing::new(2, 2);
        let (mut sleeper, mut busy) = (readers.pop().unwrap(), readers.pop().unwrap());
        let waking = thread::spawn({
            let ring = Arc::clone(&ring);
            move || (run_ready(&ring, &mut sleeper), sleeper)
        });
        for _ in 0..3 {
            ring.publish(&Arc::new('a'), &[0], 0).unwrap();
            run_ready(&ring, &mut busy);
            retirer.retire().unwrap();
        }
        ring.publish(&Arc::new('b'), &[1], 0).unwrap();
        let (early, mut sleeper) = waking.join().unwrap();
        assert_eq!([early, run_ready(&ring, &mut sleeper)].concat(), [(Ticket(3), 0, 'b')]);
    });
}

/// Shard 1 is woken for its own ticket, finds an earlier one unpublished, and parks again. That one is
/// not addressed to it, yet its publisher must wake it.
#[test]
fn a_shard_parked_behind_an_unpublished_ticket_is_woken() {
    model(3, || {
        let (ring, mut readers, _retirer) = TicketRing::new(2, 2);
        let is_parked = Arc::new(AtomicBool::new(false));
        let other_core = thread::spawn({
            let (ring, is_parked) = (Arc::clone(&ring), Arc::clone(&is_parked));
            move || {
                let ticket = ring.publish(&Arc::new('a'), &[0], 0).unwrap();
                ring.is_overtaken(ticket) && is_parked.load(Ordering::Relaxed)
            }
        });
        ring.publish(&Arc::new('b'), &[1], 0).unwrap();
        is_parked.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        let has_found_work = readers[1].is_ready();
        assert!(other_core.join().unwrap() || has_found_work);
    });
}
