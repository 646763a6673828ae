//! Checks every interleaving of a few threads on the ledger. Its atomics here hand control to
//! shuttle's scheduler before each operation.

use std::cell::Cell;
use std::sync::atomic::{AtomicU64, Ordering};

use lockprof_profile::live::LockKind;
use shuttle::scheduler::{DfsScheduler, RandomScheduler, Scheduler};

use super::{BUCKET_BITS, Ending, Ledger, Queue};
use crate::shared::address::LockAddress;

thread_local! {
    static IN_MODEL: Cell<bool> = const { Cell::new(false) };
}

fn switch() {
    if IN_MODEL.get() {
        shuttle::thread::sleep(std::time::Duration::ZERO);
    }
}

macro_rules! scheduled {
    ($name:ident($inner:ty, $value:ty): $($method:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        pub struct $name($inner);

        impl $name {
            pub const fn new(value: $value) -> Self {
                Self(<$inner>::new(value))
            }

            $(pub fn $method(&self, $($argument: $type),*) -> $result {
                switch();
                self.0.$method($($argument),*)
            })*
        }
    };
}

scheduled! {
    AtomicU32(std::sync::atomic::AtomicU32, u32):
    load(order: Ordering) -> u32;
    fetch_add(value: u32, order: Ordering) -> u32;
    fetch_sub(value: u32, order: Ordering) -> u32;
}

scheduled! {
    AtomicU128(portable_atomic::AtomicU128, u128):
    load(order: Ordering) -> u128;
    compare_exchange(old: u128, new: u128, success: Ordering, failure: Ordering) -> Result<u128, u128>;
}

/// One ledger serves every execution, since each must leave it empty.
struct World {
    ledger: Ledger,
    time: AtomicU64,
}

/// What a thread waited, and what it took out of the ledger.
type Totals = (u64, u64);

impl World {
    fn clock(&self) -> impl Fn() -> u64 {
        || self.time.fetch_add(7, Ordering::Relaxed)
    }

    fn wait(&self, queue: Queue, ending: Ending) -> Totals {
        let ticket = self.ledger.begin_wait(queue, self.clock());
        assert!(self.ledger.may_have_entry(queue.lock), "a waiter is hidden from the fast path");
        let settled = self.ledger.end_wait(ticket, ending, self.clock());
        (settled.at - ticket.since, settled.ns)
    }

    fn release(&self, queue: Queue) -> Totals {
        (0, self.ledger.release(queue, self.clock()).ns)
    }
}

#[derive(Clone, Copy)]
enum Part {
    Wait(Ending),
    Release,
}

/// Each thread plays its part on one of two locks that share a bucket. However they interleave,
/// what is settled for each lock equals what was waited for it, and the bucket ends empty.
fn check(scheduler: impl Scheduler + 'static, parts: &'static [(usize, Part)]) -> usize {
    let world: &World =
        Box::leak(Box::new(World { ledger: Ledger::new(), time: AtomicU64::new(1) }));
    let all =
        (1..).map(|number: usize| LockAddress::new(LockKind::Mutex, (number * 8) as *const u8));
    let queues: Vec<_> =
        all.filter(|lock| lock.hash(BUCKET_BITS) == 1).map(Queue::first).take(2).collect();
    IN_MODEL.set(true);
    let executions = shuttle::Runner::new(scheduler, shuttle::Config::new()).run(move || {
        let start = |&(lock, part): &(usize, Part)| {
            let queue = queues[lock];
            shuttle::thread::spawn(move || match part {
                Part::Wait(ending) => (lock, world.wait(queue, ending)),
                Part::Release => (lock, world.release(queue)),
            })
        };
        let mut totals = [(0, 0); 2];
        for thread in Vec::from_iter(parts.iter().map(start)) {
            let (lock, (waited, paid)) = thread.join().unwrap();
            totals[lock] = (totals[lock].0 + waited, totals[lock].1 + paid);
        }
        for (&queue, (waited, paid)) in queues.iter().zip(totals) {
            assert_eq!(waited, paid + world.release(queue).1);
        }
        assert!(!world.ledger.may_have_entry(queues[0].lock));
    });
    IN_MODEL.set(false);
    executions
}

#[test]
fn a_waiter_and_a_release_balance_in_every_order() {
    for parts in [
        &[(0, Part::Wait(Ending::Took)), (0, Part::Release)],
        &[(0, Part::Wait(Ending::GaveUp)), (0, Part::Release)],
    ] {
        assert!(check(DfsScheduler::new(None, false), parts) > 100);
    }
}

#[test]
fn racing_waiters_on_colliding_locks_balance() {
    const PARTS: &[(usize, Part)] = &[
        (0, Part::Wait(Ending::Took)),
        (0, Part::Wait(Ending::Withdrew)),
        (1, Part::Wait(Ending::Took)),
        (0, Part::Release),
    ];
    assert_eq!(check(RandomScheduler::new_from_seed(1, 5000), PARTS), 5000);
}
