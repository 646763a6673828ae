//! Holds too brief for the ledger.
//!
//! A waiter that has been woken may not run for milliseconds, while others take the lock thousands of
//! times. Were each of them to settle, the ledger would cost more than their sections. So a thread
//! that runs up brief debts fast may, for its next few holds of that lock, only glance at the entry
//! and the cycle counter:
//!
//! | the hold turns out | the ledger | the blame |
//! |---|---|---|
//! | brief | is left alone, and later yields it as hand-off | is added up here; the hold that fills a batch is charged for all of it, and the recorder takes as much off the hand-off |
//! | long | is settled at the release | is all but what the glance saw owed, which is hand-off |

use std::cell::Cell;

use lockprof_profile::live::Word;

use crate::address::LockAddress;
use crate::holds::Holds;
use crate::ledger::{Entry, LEDGER, Queue};
use crate::local::Local;
use crate::{arch, clock, sys};

/// A few microseconds.
const BRIEF_CYCLES: u64 = 8192;
/// A hold fills a batch with a probability in proportion to its blame, so this favours none.
const BATCH_CYCLES: u64 = 1 << 19;

/// A thread's part in this. It starts as zero bytes.
pub struct Glances {
    /// The lock, and how many more of its holds may go unsettled.
    lock: Cell<u64>,
    credit: Cell<u32>,
    /// When the hold in progress began, or zero, and the lock's entry then.
    taken: Cell<(u64, Entry)>,
    /// Tells the recorder of that hold, in case it never ends.
    mark: Cell<Option<&'static Word>>,
    /// Waiters × cycles, over the brief holds of this batch.
    blame: Cell<u64>,
}

impl Glances {
    #[inline(always)]
    fn take(&self) -> (u64, Entry) {
        self.mark.get().inspect(|mark| mark.set(0));
        self.taken.take()
    }

    /// The thread's record is no longer its own, as after `fork`.
    pub fn revoke(&self) {
        self.lock.set(0);
        self.mark.set(None);
    }
}

pub enum Ended {
    Briefly,
    /// The same, and with a batch to take on, in cycles.
    Batch(u64),
    /// With the waiting that came before it.
    Late(u64),
}

/// Whether one of the thread's `holds` began with a glance.
pub fn is_under_way(holds: &Holds) -> bool {
    let own = &Local::get().glances;
    own.taken.get().0 != 0 && holds.locks().any(|lock| lock.bits() == own.lock.get())
}

/// Allows `credit` more glances, at `lock`.
pub fn renew(lock: LockAddress, credit: u32, mark: &'static Word) {
    let own = &Local::get().glances;
    own.lock.set(lock.bits());
    own.credit.set(credit);
    own.mark.set(Some(mark));
    own.take();
}

/// The thread has just taken `lock`. Returns whether that needs no settling.
#[inline(always)]
pub fn begin(lock: LockAddress) -> bool {
    let own = &Local::get().glances;
    let is_allowed = own.lock.get() == lock.bits() && own.credit.get() > 0;
    let entry = is_allowed.then(|| LEDGER.0.sole_entry(Queue::first(lock))).flatten();
    match entry {
        Some(entry) => {
            own.credit.set(own.credit.get() - 1);
            own.mark.get().inspect(|mark| mark.set(lock.address()));
            own.taken.set((arch::cycles(), entry));
        }
        None if own.lock.get() == lock.bits() => _ = own.take(),
        None => {}
    }
    entry.is_some()
}

/// The thread is about to release `lock`. Returns `None` if the hold began with no glance.
#[inline(always)]
pub fn end(lock: LockAddress) -> Option<Ended> {
    let own = &Local::get().glances;
    let (since, entry) = (own.lock.get() == lock.bits()).then(|| own.take())?;
    let cycles = (since != 0).then(arch::cycles)?.saturating_sub(since);
    if cycles < BRIEF_CYCLES {
        own.blame.set(own.blame.get() + cycles * entry.waiters);
        return Some(match own.blame.get() {
            ..BATCH_CYCLES => Ended::Briefly,
            _ => Ended::Batch(own.blame.take()),
        });
    }
    let now = sys::now();
    Some(Ended::Late(
        entry.owed(now.saturating_sub(clock::nanoseconds_in(cycles, now))).max(0) as u64
    ))
}
