//! The fair locks on real threads. Their order is checked by the model, and by `record --order`.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::thread;

use lockprof_sync::fair::{Algorithm, Mutex};

#[test]
fn no_update_is_lost_with_many_more_threads_than_cores() {
    for algorithm in Algorithm::ALL {
        for (threads, rounds) in [(1, 1000), (2, 20_000), (20, 200)] {
            let counter = Mutex::new("counter", algorithm, threads, 0);
            thread::scope(|scope| {
                for _ in 0..threads {
                    scope.spawn(|| {
                        for round in 0..rounds {
                            // Seats change hands too.
                            let mut seat =
                                std::iter::repeat_with(|| counter.join()).flatten().next().unwrap();
                            let mut count = seat.lock();
                            let before = *count;
                            if round % 64 == 0 {
                                thread::yield_now();
                            }
                            *count = before + 1;
                        }
                    });
                }
            });
            assert_eq!(counter.into_inner(), threads * rounds, "{algorithm:?}");
        }
    }
}

#[test]
fn seats_are_limited_and_a_panic_releases_the_lock() {
    let mutex = Mutex::new("mutex", Algorithm::Bounded, 1, 0);
    let mut seat = mutex.join().unwrap();
    assert!(mutex.join().is_none());
    let fails = AssertUnwindSafe(|| {
        let _guard = seat.lock();
        panic!("in the section");
    });
    assert!(catch_unwind(fails).is_err());
    drop(seat);
    assert_eq!(*mutex.join().unwrap().lock(), 0);
}

#[test]
fn the_seat_of_a_leaked_guard_is_never_used_again() {
    let mutex = Mutex::new("mutex", Algorithm::BlackWhite, 1, 0);
    let mut seat = mutex.join().unwrap();
    std::mem::forget(seat.lock());
    assert!(catch_unwind(AssertUnwindSafe(|| drop(seat.lock()))).is_err());
    drop(seat);
    assert!(mutex.join().is_none());
}
