//! A greedy thread and an occasional one share a lock. How many turns does the second have to sit out?
//!
//!     cargo run --release --example fair --features fair

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use lockprof_sync::fair::{Algorithm, Mutex};

fn main() {
    for algorithm in Algorithm::ALL {
        let printer = Mutex::new("printer", algorithm, 2, ());
        let [mut greedy, mut occasional] = [(); 2].map(|()| printer.join().unwrap());
        let (turns, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
        thread::scope(|scope| {
            scope.spawn(|| {
                while !is_over.load(Relaxed) && turns.load(Relaxed) < 5000 {
                    let _printer = greedy.lock();
                    turns.fetch_add(1, Relaxed);
                    let start = Instant::now();
                    while start.elapsed() < Duration::from_micros(50) {}
                }
            });
            let sat_out = (0..20).map(|_| {
                thread::sleep(Duration::from_millis(1));
                let before = turns.load(Relaxed);
                let _printer = occasional.lock();
                turns.load(Relaxed) - before
            });
            println!("{algorithm:?}: passed by up to {}", sat_out.fold(0, u64::max));
            is_over.store(true, Relaxed);
        });
    }
}
