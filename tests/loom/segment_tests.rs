use crate::model;
use crate::segment::{Consumer, segment};
use loom::thread;

fn take(consumer: &mut Consumer<Vec<u32>>) -> Option<Vec<u32>> {
    let value = consumer.peek()?.clone();
    consumer.pop(Vec::clear);
    Some(value)
}

#[test]
fn values_arrive_whole_and_in_order_while_nodes_are_reused() {
    model(4, || {
        let (mut producer, mut consumer) = segment::<Vec<u32>>();
        let shard = thread::spawn(move || {
            for value in 0..4 {
                producer.open().push(value);
                producer.publish();
            }
        });
        let mut taken: Vec<_> = (0..4).filter_map(|_| take(&mut consumer)).collect();
        shard.join().unwrap();
        taken.extend(std::iter::from_fn(|| take(&mut consumer)));
        assert_eq!(taken, [[0], [1], [2], [3]]);
    });
}

#[test]
fn freeing_the_nodes_of_a_burst_spares_those_still_read() {
    model(3, || {
        let (mut producer, mut consumer) = segment::<Vec<u32>>();
        let mut publish = move |value| {
            producer.open().push(value);
            producer.publish();
        };
        (0..12).for_each(&mut publish);
        assert!((0..10).all(|value| take(&mut consumer) == Some(vec![value])));
        let shard = thread::spawn(move || (12..14).for_each(publish));
        assert_eq!([take(&mut consumer), take(&mut consumer)], [Some(vec![10]), Some(vec![11])]);
        shard.join().unwrap();
        assert_eq!(std::iter::from_fn(|| take(&mut consumer)).collect::<Vec<_>>(), [[12], [13]]);
    });
}
