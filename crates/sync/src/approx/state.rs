//! A section's policy, and the statistics of each thread in it.
//!
//! Orderings are `Relaxed` throughout: every word is a number on its own, and the lock does all the
//! synchronising. The means are therefore a little stale, which costs nothing.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::thread_state::{ThreadState, mix};
use super::{Error, MARK_PREFIX, Policy};
use crate::mark::{Event, Mark};

/// The first threads, up to this many, each own a row of counters. Later threads share a second set
/// of as many rows, which they update by atomic additions.
const OWN_ROWS: usize = 32;
/// A mean needs this many observations before a policy uses it to skip.
const WARM_UP: u64 = 8;
/// A thread recomputes a mean after this many observations of its own.
const MEAN_INTERVAL: u64 = 100;
const LOCK_HASHES: usize = 64;

/// How often a section was entered and skipped. A section whose policy is exact is not counted, so
/// that it costs nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    pub entered: u64,
    pub skipped: u64,
}

/// What a thread can measure when it finds the lock taken.
#[derive(Clone, Copy)]
pub enum Quantity {
    /// The number of waiters, including this thread.
    Queue,
    /// The length of the wait, in nanoseconds.
    Wait,
}

/// One thread's counters. The inline code in the C header reads the first three words, and
/// increments the second.
#[derive(Debug, Default)]
#[repr(C, align(64))]
struct Row {
    /// The value of `State::mode` when `skips_at` was chosen.
    drawn_for: AtomicU64,
    entered: AtomicU64,
    /// Under a rate, the value of `entered` at which the next try is skipped.
    skips_at: AtomicU64,
    skipped: AtomicU64,
    /// For each [`Quantity`], how many observations there were and their sum.
    observed: [[AtomicU64; 2]; 2],
}

#[derive(Debug)]
#[repr(C)]
pub struct State {
    /// The policy, and zero if there is nothing to do but lock. The C header reads this word.
    mode: AtomicU64,
    /// Always zero. A thread without a row has offset zero, so the C header reads `mode` and these
    /// words as its row. That row allows no entry, which sends the thread to the slow path.
    no_row: [u64; 2],
    pub name: String,
    /// Whether the environment has chosen the policy.
    is_fixed: bool,
    pub is_logged: bool,
    /// The name that tells a recording where the section is, and whether it has been sent.
    mark: String,
    is_marked: AtomicBool,
    /// For each [`Quantity`], the bits of its mean, or zero while that is not known.
    means: [AtomicU64; 2],
    /// A sample of the section's locks. Their addresses are hashed into buckets, and each bucket
    /// keeps its largest hash. Two sections that use the same locks, however many, end up with the
    /// same values.
    locks: [AtomicU64; LOCK_HASHES],
    rows: [Row; 2 * OWN_ROWS],
}

impl State {
    pub fn new(name: String, fixed: Option<Policy>, is_logged: bool) -> Self {
        let state = Self {
            mode: AtomicU64::new(0),
            no_row: [0; 2],
            mark: format!("{MARK_PREFIX}{name}"),
            name,
            is_fixed: fixed.is_some(),
            is_logged,
            is_marked: AtomicBool::new(false),
            means: Default::default(),
            locks: [const { AtomicU64::new(0) }; LOCK_HASHES],
            rows: std::array::from_fn(|_| Row::default()),
        };
        state.store(fixed.unwrap_or_default());
        state
    }

    #[inline(always)]
    pub fn is_passthrough(&self) -> bool {
        self.mode.load(Relaxed) == 0
    }

    fn store(&self, policy: Policy) {
        self.mode.store(self.mode_of(policy), Relaxed);
    }

    #[inline(always)]
    fn mode_of(&self, policy: Policy) -> u64 {
        let (kind, number) = match policy {
            Policy::Exact => (0, f32::from(u8::from(self.is_logged))),
            Policy::Counting(factor) => (1, factor),
            Policy::Timed(factor) => (2, factor),
            Policy::Rate(rate) => (3, rate),
        };
        kind << 32 | u64::from(number.to_bits())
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

    /// The offset in words of `thread`'s row, or zero if it must always call `decide`.
    #[cfg(feature = "c")]
    pub fn row_offset(&self, thread: &ThreadState) -> u32 {
        let bytes = std::mem::offset_of!(Self, rows) + thread.index() * size_of::<Row>();
        if thread.index() < OWN_ROWS && !self.is_logged { bytes as u32 / 8 } else { 0 }
    }

    /// Adds to a word of `thread`'s row, and returns the sum.
    #[inline(always)]
    fn add(&self, thread: &ThreadState, word: impl FnOnce(&Row) -> &AtomicU64, amount: u64) -> u64 {
        let index = thread.index();
        if index >= OWN_ROWS {
            let shared = &self.rows[OWN_ROWS + index % OWN_ROWS];
            return word(shared).fetch_add(amount, Relaxed) + amount;
        }
        let word = word(&self.rows[index]);
        let sum = word.load(Relaxed) + amount;
        word.store(sum, Relaxed);
        sum
    }

    #[inline(always)]
    pub fn count(&self, thread: &ThreadState, is_entered: bool) {
        self.add(thread, |row| if is_entered { &row.entered } else { &row.skipped }, 1);
    }

    /// Whether to skip this time, with probability `rate`. A thread that owns a row chooses in
    /// advance how many entries come before its next skip, so that an entry costs only a
    /// comparison.
    #[inline(always)]
    pub fn is_skip_due(&self, thread: &ThreadState, rate: f32) -> bool {
        let Some(row) = self.rows[..OWN_ROWS].get(thread.index()) else {
            return thread.chance(rate);
        };
        let (mode, entered) = (self.mode_of(Policy::Rate(rate)), row.entered.load(Relaxed));
        let draw = || row.skips_at.store(entered.saturating_add(thread.gap(rate)), Relaxed);
        if row.drawn_for.load(Relaxed) != mode || entered > row.skips_at.load(Relaxed) {
            row.drawn_for.store(mode, Relaxed);
            draw();
        }
        let is_due = entered == row.skips_at.load(Relaxed);
        if is_due {
            draw();
        }
        is_due
    }

    fn sum(&self, word: impl Fn(&Row) -> &AtomicU64) -> u64 {
        self.rows.iter().map(|row| word(row).load(Relaxed)).sum()
    }

    pub fn counts(&self) -> Counts {
        Counts { entered: self.sum(|row| &row.entered), skipped: self.sum(|row| &row.skipped) }
    }

    /// For a child of `fork`, whose other threads are gone.
    pub fn forget_counts(&self) {
        for row in self
            .rows
            .iter()
            .filter(|row| row.entered.load(Relaxed) | row.skipped.load(Relaxed) != 0)
        {
            for word in [&row.drawn_for, &row.entered, &row.skipped] {
                word.store(0, Relaxed);
            }
        }
    }

    pub fn observe(&self, thread: &ThreadState, quantity: Quantity, value: u64) {
        let index = quantity as usize;
        self.add(thread, |row| &row.observed[index][1], value.max(1));
        let own = self.add(thread, |row| &row.observed[index][0], 1);
        if own <= WARM_UP || own.is_multiple_of(MEAN_INTERVAL) || own.is_power_of_two() {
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
        if !self.is_marked.load(Relaxed) {
            self.send_mark();
        }
        let hash = mix(address as u64);
        let largest = &self.locks[hash as usize % LOCK_HASHES];
        if largest.load(Relaxed) < hash {
            largest.fetch_max(hash, Relaxed);
        }
    }

    #[cold]
    fn send_mark(&self) {
        self.is_marked.store(true, Relaxed);
        Mark::new(self).named(&self.mark).send(Event::NamingSection);
    }

    pub fn lock_hashes(&self) -> impl Iterator<Item = u64> {
        self.locks.iter().map(|hash| hash.load(Relaxed)).filter(|&hash| hash != 0)
    }
}
