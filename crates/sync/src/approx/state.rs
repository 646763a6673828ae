//! A section's policy, and the statistics of each thread in it.
//!
//! Orderings are `Relaxed` throughout: every word is a number on its own, and the lock does all the
//! synchronising. The means are therefore a little stale, which costs nothing.

use std::cell::Cell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::{Error, Policy};

/// This many threads get a row each. Later ones share as many more, by atomic additions.
const OWN_ROWS: usize = 32;
/// Observations that a mean needs before anything is skipped by it.
const WARM_UP: u64 = 8;
/// A thread works a mean out afresh after this many observations of its own.
const INTERVAL: u64 = 100;
const LOCK_HASHES: usize = 64;

/// How often a section was entered and skipped. An exact one keeps no count, so as to cost nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub entered: u64,
    pub skipped: u64,
}

/// What a contended try can observe.
#[derive(Clone, Copy)]
pub enum Quantity {
    /// In threads, the observer included.
    Queue,
    /// In nanoseconds.
    Wait,
}

#[derive(Debug, Default)]
#[repr(align(64))]
struct Row {
    entered: AtomicU64,
    skipped: AtomicU64,
    /// For each [`Quantity`], how many observations there were and their sum.
    observed: [[AtomicU64; 2]; 2],
}

#[derive(Debug)]
#[repr(C)]
pub struct State {
    /// The policy, and zero if there is nothing to do but lock. The C header reads this word.
    mode: AtomicU64,
    pub name: String,
    /// Whether the environment has chosen the policy.
    is_fixed: bool,
    pub is_logged: bool,
    /// For each [`Quantity`], the bits of its mean, or zero while that is not known.
    means: [AtomicU64; 2],
    /// The largest hash of a lock's address in each class. Two sections that use the same locks,
    /// however many, come to have the same ones here.
    locks: [AtomicU64; LOCK_HASHES],
    rows: [Row; 2 * OWN_ROWS],
}

/// The calling thread.
pub struct Visitor {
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

impl Visitor {
    #[inline(always)]
    pub fn with<T>(work: impl FnOnce(&Self) -> T) -> T {
        // It has no destructor, so it serves in other destructors too.
        thread_local!(static VISITOR: Visitor = const { Visitor { number: Cell::new(0), random: Cell::new(0) } });
        VISITOR.with(|visitor| {
            if visitor.number.get() == 0 {
                visitor.arrive();
            }
            work(visitor)
        })
    }

    #[cold]
    fn arrive(&self) {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        self.number.set(1 + THREADS.fetch_add(1, Relaxed));
        self.random.set(mix(mix(super::registry::seed()) ^ self.number.get() as u64));
    }

    /// True with this probability.
    #[inline(always)]
    pub fn chance(&self, probability: f32) -> bool {
        self.random.set(self.random.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
        ((mix(self.random.get()) >> 40) as u32 as f32) < probability * (1 << 24) as f32
    }

    /// Adds to a word of this thread's row, and returns the sum.
    #[inline(always)]
    fn add(&self, state: &State, word: impl FnOnce(&Row) -> &AtomicU64, amount: u64) -> u64 {
        let index = self.number.get() - 1;
        if index >= OWN_ROWS {
            return word(&state.rows[OWN_ROWS + index % OWN_ROWS]).fetch_add(amount, Relaxed)
                + amount;
        }
        let word = word(&state.rows[index]);
        let sum = word.load(Relaxed) + amount;
        word.store(sum, Relaxed);
        sum
    }
}

impl State {
    pub fn new(name: String, fixed: Option<Policy>, is_logged: bool) -> Self {
        let state = Self {
            mode: AtomicU64::new(0),
            name,
            is_fixed: fixed.is_some(),
            is_logged,
            means: Default::default(),
            locks: [const { AtomicU64::new(0) }; LOCK_HASHES],
            rows: std::array::from_fn(|_| Row::default()),
        };
        state.store(fixed.unwrap_or_default());
        state
    }

    #[inline(always)]
    pub fn is_plain(&self) -> bool {
        self.mode.load(Relaxed) == 0
    }

    fn store(&self, policy: Policy) {
        let (kind, number) = match policy {
            Policy::Exact => (0, f32::from(u8::from(self.is_logged))),
            Policy::Counting(factor) => (1, factor),
            Policy::Timed(factor) => (2, factor),
            Policy::Rate(rate) => (3, rate),
        };
        self.mode.store(kind << 32 | u64::from(number.to_bits()), Relaxed);
    }

    #[inline(always)]
    pub fn policy(&self) -> Policy {
        let mode = self.mode.load(Relaxed);
        let number = f32::from_bits(mode as u32);
        match mode >> 32 {
            1 => Policy::Counting(number),
            2 => Policy::Timed(number),
            3 => Policy::Rate(number),
            _ => Policy::Exact,
        }
    }

    pub fn set_policy(&self, policy: Policy) -> Result<(), Error> {
        let policy = policy.checked()?;
        if !self.is_fixed {
            self.store(policy);
        }
        Ok(())
    }

    #[inline(always)]
    pub fn count(&self, visitor: &Visitor, is_entered: bool) {
        visitor.add(self, |row| if is_entered { &row.entered } else { &row.skipped }, 1);
    }

    fn sum(&self, word: impl Fn(&Row) -> &AtomicU64) -> u64 {
        self.rows.iter().map(|row| word(row).load(Relaxed)).sum()
    }

    pub fn counts(&self) -> Counts {
        Counts { entered: self.sum(|row| &row.entered), skipped: self.sum(|row| &row.skipped) }
    }

    pub fn observe(&self, visitor: &Visitor, quantity: Quantity, value: u64) {
        let index = quantity as usize;
        visitor.add(self, |row| &row.observed[index][1], value.max(1));
        let own = visitor.add(self, |row| &row.observed[index][0], 1);
        if own <= WARM_UP || own.is_multiple_of(INTERVAL) || own.is_power_of_two() {
            let [count, sum] = [0, 1].map(|word| self.sum(|row| &row.observed[index][word]));
            if count >= WARM_UP {
                self.means[index].store((sum as f64 / count as f64).to_bits(), Relaxed);
            }
        }
    }

    pub fn mean(&self, quantity: Quantity) -> Option<f64> {
        Some(f64::from_bits(self.means[quantity as usize].load(Relaxed))).filter(|&mean| mean > 0.0)
    }

    #[inline]
    pub fn note_lock(&self, address: usize) {
        let hash = mix(address as u64);
        let largest = &self.locks[hash as usize % LOCK_HASHES];
        if largest.load(Relaxed) < hash {
            largest.fetch_max(hash, Relaxed);
        }
    }

    pub fn lock_hashes(&self) -> impl Iterator<Item = u64> {
        self.locks.iter().map(|hash| hash.load(Relaxed)).filter(|&hash| hash != 0)
    }
}
