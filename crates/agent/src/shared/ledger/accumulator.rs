//! A sum kept beside a ledger entry, for waiting that several threads are to share.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const SUM_BITS: u32 = 48;
const SUM: u64 = (1 << SUM_BITS) - 1;

/// The low bits are the sum, in nanoseconds. The high bits count the entries that have used the
/// ledger slot.
pub struct Accumulator(AtomicU64);

/// An accumulator's value at some moment.
#[derive(Clone, Copy)]
pub struct Reading {
    accumulator: *const Accumulator,
    word: u64,
}

impl Accumulator {
    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub(super) fn renew(&self) {
        let _ = self.0.fetch_update(Relaxed, Relaxed, |word| Some((word | SUM).wrapping_add(1)));
    }

    pub fn add(&self, ns: u64) -> Reading {
        Reading { accumulator: self, word: self.0.fetch_add(ns, Relaxed).wrapping_add(ns) }
    }

    /// Takes out one of `parts` equal parts.
    pub fn take(&self, parts: u64) -> u64 {
        let part = |word| (word & SUM) / parts.max(1);
        self.0.fetch_update(Relaxed, Relaxed, |word| Some(word - part(word))).map_or(0, part)
    }
}

impl Reading {
    /// What has been added since `earlier`. If `earlier` is not a reading for the same ledger
    /// entry, that is the whole sum.
    pub fn since(self, earlier: Option<Self>) -> u64 {
        let same = |other: &Self| {
            other.accumulator == self.accumulator && (other.word ^ self.word) & !SUM == 0
        };
        (self.word & SUM).saturating_sub(earlier.filter(same).map_or(0, |other| other.word & SUM))
    }
}
