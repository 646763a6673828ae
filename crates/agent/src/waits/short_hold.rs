//! Holds that are too short for the ledger.
//!
//! A waiter that has been woken may not run for milliseconds, while others take the lock thousands
//! of times. If each of them updated the ledger, that would cost more than their sections. So a
//! thread that is often blamed for very short holds may, for its next few holds of that lock, only
//! read the lock's entry and the cycle counter:
//!
//! - If the hold turns out short, the ledger is left alone, and later counts the time as hand-off.
//!   The blame is added up in the thread. The hold that fills a batch is charged for all of it, and
//!   the analysis takes as much off the hand-off.
//! - If it turns out long, the ledger is settled at the release. What was already owed at the start
//!   of the hold is hand-off, and the rest is blame.

use crate::arch;
use crate::os::{self, clock};
use crate::shared::address::LockAddress;
use crate::shared::ledger::{LEDGER, Queue};
use crate::state::Local;

/// A few microseconds.
const SHORT_CYCLES: u64 = 8192;
/// A hold fills a batch with a probability in proportion to its blame, so batching adds no bias.
const BATCH_CYCLES: u64 = 1 << 19;

pub enum Ended {
    Short,
    /// Short, and it has filled a batch of this much blame, in cycles.
    Batch(u64),
    /// Long, with the nanoseconds of waiting that came before it.
    Long(u64),
}

/// The thread has just taken `lock`. Returns whether that needs no settling.
#[inline(always)]
pub fn begin(lock: LockAddress) -> bool {
    let own = &Local::get().short_holds;
    let is_allowed = own.lock.get() == lock.bits() && own.credit.get() > 0;
    let entry = is_allowed.then(|| LEDGER.sole_entry(Queue::first(lock))).flatten();
    match entry {
        Some(entry) => own.begin(lock, entry),
        None if own.lock.get() == lock.bits() => _ = own.end(),
        None => {}
    }
    entry.is_some()
}

/// The thread is about to release `lock`. Returns `None` if the hold did not skip the ledger.
#[inline(always)]
pub fn end(lock: LockAddress) -> Option<Ended> {
    let own = &Local::get().short_holds;
    let (since, entry) = (own.lock.get() == lock.bits()).then(|| own.end())?;
    let cycles = (since != 0).then(arch::cycles)?.saturating_sub(since);
    if cycles < SHORT_CYCLES {
        own.blame.set(own.blame.get() + cycles * entry.waiters);
        return Some(match own.blame.get() {
            ..BATCH_CYCLES => Ended::Short,
            _ => Ended::Batch(own.blame.take()),
        });
    }
    let now = os::now();
    Some(Ended::Long(
        entry.owed(now.saturating_sub(clock::nanoseconds_in(cycles, now))).max(0) as u64
    ))
}
