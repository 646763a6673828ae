//! Releasing a lock. The fast path reads one word of the ledger and pops the thread's holds.

use std::ffi::c_int;

use super::short_hold::{self, Ended};
use super::{Lock, delays, order};
use crate::arch::Caller;
use crate::record::{Blame, TimedHold};
use crate::shared::ledger::{LEDGER, Settled};
use crate::shared::lock_index::LOCK_INDEX;
use crate::shared::stamps::Step;
use crate::state::holds::Hold;
use crate::state::{Local, ThreadSlot};
use crate::thread;

#[inline(always)]
pub fn unlock(lock: impl Lock, caller: Caller) -> c_int {
    order::log(Step::Release, lock, caller);
    match Local::holds() {
        Some(holds) if !LEDGER.may_have_entry(lock.address()) && holds.pop(lock.address()) => {
            lock.unlock()
        }
        _ => release(lock, caller, move || lock.unlock()),
    }
}

/// Settles with the waiters for `lock`, calls `unlock`, and only then unwinds.
#[cold]
#[inline(never)]
pub fn release<T>(lock: impl Lock, caller: Caller, unlock: impl FnOnce() -> T) -> T {
    let address = lock.address();
    match short_hold::end(address) {
        Some(Ended::Short) if Local::holds().is_some_and(|holds| holds.pop(address)) => {
            Local::waking(address, unlock)
        }
        short => settle(lock, caller, short, unlock),
    }
}

fn end_hold(lock: impl Lock, changes_hands: bool) -> Option<Hold> {
    Local::holds()?.remove(lock.address()).or_else(|| {
        // A lock can be passed from thread to thread.
        let _ = changes_hands
            && lock.has_one_holder()
            && ThreadSlot::all().any(|slot| slot.holds.disown(lock.address()));
        None
    })
}

#[inline(never)]
fn settle<T>(
    lock: impl Lock,
    caller: Caller,
    short: Option<Ended>,
    unlock: impl FnOnce() -> T,
) -> T {
    let (address, changes_hands) = (lock.address(), !lock.outlasts_unlock());
    let hold = end_hold(lock, changes_hands).unwrap_or_default();
    let timed = hold.note.timer.map(TimedHold::ending_now);
    // The lock may be destroyed the moment it is free, so it is identified now.
    let (batch, before) = match short {
        Some(Ended::Short) => (None, None),
        Some(Ended::Batch(cycles)) => (LOCK_INDEX.find(address).zip(Some(cycles)), None),
        Some(Ended::Long(before)) => (None, Some(before)),
        None => (None, Some(0)),
    };
    let before = before.filter(|_| changes_hands && LEDGER.may_have_entry(address));
    let settled = before.map(|_| lock.settle_release(&hold)).unwrap_or_default();
    let handoff = settled.ns.min(before.unwrap_or(0));
    let blame = Blame::of(Settled { ns: settled.ns - handoff, ..settled }, address, hold.taken_at);
    let result = Local::waking(address, unlock);
    delays::point();
    if timed.is_some() || blame.is_some() || batch.is_some() || handoff > 0 {
        thread::record(|recorder| {
            let site = lock.site(caller);
            if handoff > 0 {
                recorder.charge_handoff(address, handoff, settled.at);
            }
            if let Some(timed) = timed {
                recorder.charge_hold(timed, site, hold.taken_at);
            }
            if let Some((lock, cycles)) = batch {
                recorder.charge_batch(site, lock, hold.taken_at, cycles);
            }
            blame.map(|blame| recorder.charge_blame(site, blame))
        });
    }
    result
}
