//! Counting the signals on each condition, semaphore and futex, to show whether threads get past it one
//! at a time. Addresses share counters by their hash, which can only hide a lock.
//!
//! Orderings are `Relaxed`: the counts are evidence, and guard nothing.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::address::LockAddress;
use super::common;

const BITS: u32 = 12;
const SHARED_BITS: u32 = 9;

pub struct Counter {
    signals: AtomicU32,
    /// One more than the count of signals at the latest turn that has ended.
    last_turn: AtomicU32,
}

static COUNTERS: [Counter; 1 << BITS] =
    [const { Counter { signals: AtomicU32::new(0), last_turn: AtomicU32::new(0) } }; _];

impl Counter {
    #[inline]
    pub fn of(lock: LockAddress) -> &'static Self {
        // SAFETY: these are atomics, and nothing else uses this part.
        let table = || unsafe { common::table::<[Self; 1 << SHARED_BITS], { common::TURNS }>() };
        let shared = lock.is_shared().then(table).flatten();
        shared.map_or(&COUNTERS[lock.hash(BITS)], |shared| &shared[lock.hash(SHARED_BITS)])
    }

    #[inline]
    pub fn signals(&self) -> u32 {
        self.signals.load(Relaxed)
    }

    pub fn count_signal(&self) {
        self.signals.fetch_add(1, Relaxed);
    }

    /// Ends a turn that began after this many `signals`. Returns whether no other thread's had begun then too.
    pub fn was_alone(&self, signals: u32) -> bool {
        self.last_turn.swap(signals.wrapping_add(1), Relaxed) != signals.wrapping_add(1)
    }
}
