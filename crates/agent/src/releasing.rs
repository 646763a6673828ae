//! A release that has something to settle or to record.

use crate::arch::Caller;
use crate::directory::DIRECTORY;
use crate::glance::{self, Ended};
use crate::holds::Hold;
use crate::ledger::{LEDGER, Settled};
use crate::local::Local;
use crate::lock::Lock;
use crate::seat::Seat;
use crate::table::Debt;
use crate::{delays, thread};

/// Settles with the waiters for `lock`, calls `unlock`, and only then unwinds.
#[cold]
#[inline(never)]
pub fn release<T>(lock: impl Lock, caller: Caller, unlock: impl FnOnce() -> T) -> T {
    let address = lock.address();
    match glance::end(address) {
        Some(Ended::Briefly) if Local::holds().is_some_and(|holds| holds.pop(address)) => unlock(),
        glanced => settle(lock, caller, glanced, unlock),
    }
}

fn end_hold(lock: impl Lock, changes_hands: bool) -> Option<Hold> {
    Local::holds()?.remove(lock.address()).or_else(|| {
        // A lock can be passed from thread to thread.
        let _ = changes_hands
            && lock.has_one_holder()
            && Seat::all().any(|seat| seat.holds.disown(lock.address()));
        None
    })
}

#[inline(never)]
fn settle<T>(
    lock: impl Lock,
    caller: Caller,
    glanced: Option<Ended>,
    unlock: impl FnOnce() -> T,
) -> T {
    let (address, changes_hands) = (lock.address(), !lock.outlasts_unlock());
    let hold = end_hold(lock, changes_hands).unwrap_or_default();
    let lap = hold.note.stopwatch.map(|stopwatch| stopwatch.stop());
    // The lock may be destroyed the moment it is free, so it is identified now.
    let (batch, before) = match glanced {
        Some(Ended::Briefly) => (None, None),
        Some(Ended::Batch(cycles)) => (DIRECTORY.0.find(address).zip(Some(cycles)), None),
        Some(Ended::Late(before)) => (None, Some(before)),
        None => (None, Some(0)),
    };
    let before = before.filter(|_| changes_hands && LEDGER.0.may_hold(address));
    let settled = before.map(|_| lock.settle_release(&hold)).unwrap_or_default();
    let handoff = settled.ns.min(before.unwrap_or(0));
    let debt = Debt::of(Settled { ns: settled.ns - handoff, ..settled }, address, hold.taken_at);
    let result = unlock();
    delays::point();
    if lap.is_some() || debt.is_some() || batch.is_some() || handoff > 0 {
        thread::record(|table| {
            let site = lock.site(caller);
            if handoff > 0 {
                table.charge_handoff(address, handoff, settled.at);
            }
            if let Some(lap) = lap {
                table.charge_hold(lap, site, hold.taken_at);
            }
            if let Some((lock, cycles)) = batch {
                table.charge_batch(site, lock, hold.taken_at, cycles);
            }
            debt.map(|debt| table.charge_blame(site, debt))
        });
    }
    result
}
