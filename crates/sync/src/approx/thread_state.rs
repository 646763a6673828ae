//! A thread's number and its random choices.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// From this probability up, a few draws cost less than two logarithms.
const HIGH_PROBABILITY: f32 = 0.125;

/// The thread-local state of the calling thread.
pub struct ThreadState {
    /// From 1, or 0 until it has one.
    number: Cell<usize>,
    random: Cell<u64>,
}

/// SplitMix64's finaliser.
pub fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

impl ThreadState {
    #[inline(always)]
    pub fn with<T>(work: impl FnOnce(&Self) -> T) -> T {
        // It has no destructor, so it serves in other destructors too.
        thread_local!(static STATE: ThreadState = const { ThreadState { number: Cell::new(0), random: Cell::new(0) } });
        STATE.with(|thread| {
            if thread.number.get() == 0 {
                thread.assign_number();
            }
            work(thread)
        })
    }

    #[cold]
    fn assign_number(&self) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        self.number.set(1 + THREADS.fetch_add(1, Relaxed));
        self.reseed();
    }

    pub fn reseed(&self) {
        self.random.set(mix(mix(super::registry::seed()) ^ self.number.get() as u64));
    }

    /// From 0, in the order in which threads first came.
    #[inline(always)]
    pub fn index(&self) -> usize {
        self.number.get() - 1
    }

    #[inline(always)]
    fn draw(&self) -> u64 {
        self.random.set(self.random.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
        mix(self.random.get())
    }

    /// True with this probability.
    #[inline(always)]
    pub fn chance(&self, probability: f32) -> bool {
        ((self.draw() >> 40) as u32 as f32) < probability * (1 << 24) as f32
    }

    /// How many times [`Self::chance`] would be false before it was true.
    pub fn gap(&self, probability: f32) -> u64 {
        if probability >= HIGH_PROBABILITY {
            return (0..).take_while(|_: &u64| !self.chance(probability)).count() as u64;
        }
        let uniform = ((self.draw() >> 12) as f64 + 0.5) / (1u64 << 52) as f64;
        (uniform.ln() / f64::from(-probability).ln_1p()).abs() as u64
    }
}
