use std::sync::Mutex;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

fn queue(address: usize) -> Queue {
    Queue::first(LockAddress::new(LockKind::Mutex, address as *const u8))
}

/// Distinct locks that all fall into one bucket.
fn colliding(count: usize) -> Vec<Queue> {
    let locks = (1..).map(|index| queue(0x7f00_0000_0000 + index));
    locks.filter(|queue| queue.lock.hash(BUCKET_BITS) == 7).take(count).collect()
}

#[derive(Default)]
struct Model {
    held: bool,
    waiters: Vec<Ticket>,
    /// Counted up tick by tick, which is not how the ledger does it.
    owed: u64,
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn colliding_locks_each_settle_their_own_waiting(
        events in prop::collection::vec((0..3usize, 0..4u8, 1..1u64 << 40), 0..200)
    ) {
        let ledger = Box::new(Ledger::new());
        let locks = colliding(3);
        let mut models: [Model; 3] = Default::default();
        let mut now = 1 << 62;
        for (index, event, elapsed) in events {
            now += elapsed;
            for model in &mut models {
                model.owed += elapsed * model.waiters.len() as u64;
            }
            let (lock, model) = (locks[index], &mut models[index]);
            let settled = match (event, model.held) {
                (0, _) => {
                    model.waiters.push(ledger.begin_wait(lock, || now));
                    continue;
                }
                (1, true) => {
                    model.waiters.pop().map(|ticket| ledger.end_wait(ticket, Ending::GaveUp, || now));
                    continue;
                }
                (_, true) => ledger.release(lock, || now).ns,
                (2, false) if !model.waiters.is_empty() => {
                    ledger.end_wait(model.waiters.remove(0), Ending::Took, || now).ns
                }
                (_, false) => ledger.acquire(lock, || now).ns,
            };
            model.held = !model.held;
            prop_assert_eq!(settled, std::mem::take(&mut model.owed));
        }
        let waited_for = models.iter().any(|model| !model.waiters.is_empty() || model.owed > 0);
        prop_assert_eq!(ledger.may_have_entry(locks[0].lock), waited_for);
    }
}

#[test]
fn a_full_bucket_still_times_the_wait() {
    let ledger = Box::new(Ledger::new());
    let tickets: Vec<_> = colliding(4).iter().map(|&lock| ledger.begin_wait(lock, || 10)).collect();
    assert!(tickets[2].slot.is_some() && tickets[3].slot.is_none());
    let settled = ledger.end_wait(tickets[3], Ending::Took, || 25);
    assert_eq!((settled.at - tickets[3].since, settled.ns), (15, 0));
}

#[test]
fn a_new_lock_inherits_nothing_from_an_abandoned_one() {
    let ledger = Box::new(Ledger::new());
    let lock = queue(0x1000);
    ledger.end_wait(ledger.begin_wait(lock, || 10), Ending::GaveUp, || 500);
    assert_eq!(ledger.acquire(lock, || 600).ns, 0);
    assert_eq!(ledger.release(lock, || 700).ns, 0);
    assert!(!ledger.may_have_entry(lock.lock));
}

#[test]
fn an_uncontended_neighbour_reads_no_clock() {
    let ledger = Box::new(Ledger::new());
    let locks = colliding(2);
    ledger.begin_wait(locks[0], || 10);
    assert_eq!(ledger.acquire(locks[1], || unreachable!()).ns, 0);
    assert_eq!(ledger.release(locks[1], || unreachable!()).ns, 0);
}

#[test]
fn racing_threads_settle_exactly_what_they_waited() {
    let ledger = Box::new(Ledger::new());
    let (lock, mutex) = (queue(0x1000), Mutex::new(()));
    let contend = || {
        (0..20_000).fold((0, 0), |(waited, settled), _| {
            let ticket = ledger.begin_wait(lock, crate::os::now);
            let _held = mutex.lock().unwrap();
            let handoff = ledger.end_wait(ticket, Ending::Took, crate::os::now);
            let blame = ledger.release(lock, crate::os::now).ns;
            (waited + handoff.at - ticket.since, settled + handoff.ns + blame)
        })
    };
    let totals = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(contend)).map(|thread| thread.join().unwrap())
    });
    let waited: u64 = totals.iter().map(|total| total.0).sum();
    assert_eq!(waited, totals.iter().map(|total| total.1).sum());
    assert!(waited > 0 && !ledger.may_have_entry(lock.lock));
}

#[test]
fn a_wait_that_withdraws_takes_only_its_own_time() {
    let ledger = Box::new(Ledger::new());
    let lock = queue(0x1000);
    let (stays, leaves) = (ledger.begin_wait(lock, || 100), ledger.begin_wait(lock, || 200));
    ledger.end_wait(leaves, Ending::Withdrew, || 500);
    assert_eq!(ledger.release(lock, || 700).ns, 600);
    ledger.end_wait(stays, Ending::Withdrew, || 900);
    assert!(!ledger.may_have_entry(lock.lock));
}

#[test]
fn an_accumulator_lasts_as_long_as_its_entry() {
    let ledger = Box::new(Ledger::new());
    let queue = Queue::second(queue(0x1000).lock);
    let ticket = ledger.begin_wait(queue, || 10);
    let early = ledger.accumulator(queue).unwrap().add(70);
    ledger.end_wait(ticket, Ending::GaveUp, || 20);
    ledger.release_part(queue, || 30);
    assert_eq!(ledger.accumulator(queue).unwrap().add(5).since(Some(early)), 5);
    ledger.release(queue, || 40);
    assert!(ledger.accumulator(queue).is_none());
    ledger.begin_wait(queue, || 50);
    assert_eq!(ledger.accumulator(queue).unwrap().add(90).since(Some(early)), 90);
}
