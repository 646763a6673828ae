//! A thread's state for keeping very short waits and holds out of the ledger. `waits/short_wait.rs`
//! and `waits/short_hold.rs` explain why, and use this state.

use std::cell::Cell;

use lockprof_profile::live::Word;

use super::holds::Holds;
use crate::shared::address::LockAddress;
use crate::shared::ledger;
use crate::{arch, os};

/// A wait is short if it takes less than this. It is also how long a thread retries a lock.
pub const SHORT_WAIT_NS: u64 = 2_000;

/// Starts as zero bytes.
pub struct ShortWaits {
    /// A short wait adds one, up to twice [`Self::USUAL_SCORE`], and any other takes one off.
    score: Cell<u8>,
    /// The retries of this window, and how many of them took the place of a sleep.
    window: Cell<(u8, u8)>,
    /// How many more waits must pass before the thread retries again.
    pause: Cell<u16>,
    /// When the retries in progress began, or zero.
    pub retrying_since: Cell<u64>,
}

impl ShortWaits {
    const USUAL_SCORE: u8 = 8;

    const WINDOW: u8 = 128;
    const MAX_SAVED_SLEEPS: u8 = 4;
    const PAUSE: u16 = 4096;

    /// Retrying must not spare a program the sleeps that it would have had, or it would run much faster when recorded.
    pub fn count_retries(&self, saved_sleep: bool) {
        let (all, sleeps) = self.window.take();
        let (all, sleeps) = (all + 1, sleeps + u8::from(saved_sleep));
        if all < Self::WINDOW {
            self.window.set((all, sleeps));
        } else if sleeps > Self::MAX_SAVED_SLEEPS {
            self.pause.set(Self::PAUSE);
        }
    }

    pub fn count(&self, ns: u64) {
        self.pause.set(self.pause.get().saturating_sub(1));
        let score = self.score.get();
        let new = if ns < SHORT_WAIT_NS { score + 1 } else { score.saturating_sub(1) };
        self.score.set(new.min(2 * Self::USUAL_SCORE));
    }

    /// Whether most of the thread's recent waits were short.
    #[inline(always)]
    pub fn are_usual(&self) -> bool {
        self.score.get() >= Self::USUAL_SCORE && self.pause.get() == 0
    }

    /// Whether the thread is retrying a lock. The time limit is for a signal handler that has
    /// jumped out of the retries.
    pub fn is_retrying(&self) -> bool {
        const LONGEST_NS: u64 = 200_000;
        let since = self.retrying_since.get();
        since != 0 && os::now().saturating_sub(since) < LONGEST_NS
    }
}

/// Starts as zero bytes.
pub struct ShortHolds {
    /// The lock, and how many more of its holds may skip the ledger.
    pub lock: Cell<u64>,
    pub credit: Cell<u32>,
    /// The cycle count at which the hold in progress began, or zero, and the lock's entry then.
    taken: Cell<(u64, ledger::Entry)>,
    /// The field of the thread's record that tells the analysis of that hold, in case it never
    /// ends.
    published: Cell<Option<&'static Word>>,
    /// Waiters × cycles, over the short holds of this batch.
    pub blame: Cell<u64>,
}

impl ShortHolds {
    /// Lets `credit` more holds of `lock` skip the ledger.
    pub fn allow(&self, lock: LockAddress, credit: u32, published: &'static Word) {
        self.lock.set(lock.bits());
        self.credit.set(credit);
        self.published.set(Some(published));
        self.end();
    }

    /// The thread's record is no longer its own, as after `fork`.
    pub fn revoke(&self) {
        self.lock.set(0);
        self.published.set(None);
    }

    #[inline(always)]
    pub fn begin(&self, lock: LockAddress, entry: ledger::Entry) {
        self.credit.set(self.credit.get() - 1);
        self.published.get().inspect(|field| field.set(lock.address()));
        self.taken.set((arch::cycles(), entry));
    }

    /// Returns the cycle count and the ledger entry that [`Self::begin`] saved.
    #[inline(always)]
    pub fn end(&self) -> (u64, ledger::Entry) {
        self.published.get().inspect(|field| field.set(0));
        self.taken.take()
    }

    /// Whether one of the thread's `holds` has skipped the ledger.
    pub fn is_under_way(&self, holds: &Holds) -> bool {
        self.taken.get().0 != 0 && holds.locks().any(|lock| lock.bits() == self.lock.get())
    }
}
