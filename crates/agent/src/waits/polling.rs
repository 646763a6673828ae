//! Waiting by trying a lock again and again, with a sleep or a yield in between.

use lockprof_profile::live::LockKind;

use super::{acquire, risks};
use crate::arch::Caller;
use crate::record::{self, Site, WaitEnd};
use crate::shared::address::LockAddress;
use crate::shared::ledger::{Ending, LEDGER, Queue};
use crate::state::{Activity, Local};
use crate::{os, thread};

/// A sleep that begins this soon after a failed attempt on a lock is a wait for that lock.
const RETRYING_NS: u64 = 200_000;
/// A yield that returns sooner has not given up the processor.
const SHORTEST_YIELD_NS: u64 = 1_500;

/// The thread has tried `lock` without waiting, and found it taken.
#[cold]
pub fn note_refusal(lock: LockAddress) {
    if Local::holds().is_some() {
        Local::get().refused.set((lock.bits(), os::now()));
    }
}

/// The thread has got a lock, so any earlier refusal is behind it.
#[inline(always)]
pub fn forget_refusal() {
    Local::get().refused.set((0, 0));
}

/// Runs `sleep`, which is a cancellation point.
#[inline(always)]
pub fn sleep<T>(caller: Caller, sleep: impl FnOnce() -> T) -> T {
    risks::note_transfer(caller);
    let (local, (refused, at)) = (Local::get(), Local::get().refused.take());
    match LockAddress::from_bits(refused).filter(|_| os::now() - at < RETRYING_NS) {
        // A thread that skips its work when the lock is taken sleeps in the same call either way.
        Some(lock) if local.plain_sleep.get() != caller.call() => {
            sleep_for_lock(Site::new(lock, caller), sleep)
        }
        _ => {
            local.plain_sleep.set(caller.call());
            sleep()
        }
    }
}

#[inline(never)]
fn sleep_for_lock<T>(site: Site, sleep: impl FnOnce() -> T) -> T {
    // A marked lock is waited for from its first failed attempt to its last.
    let is_waiting = Local::get().activity.get() != Activity::Working;
    if is_waiting
        || thread::record(|all| all.begin_wait(site, Queue::first(site.lock))).flatten().is_none()
    {
        return sleep();
    }
    let result = sleep();
    thread::record(|recorder| {
        let settled = LEDGER.end_wait(recorder.ticket(site.lock)?, Ending::Polled, os::now);
        let handoff = acquire::handoff(settled, site.lock.kind() == LockKind::File);
        recorder.end_wait(Some(site), WaitEnd { at: settled.at, took: false, handoff });
        Some(())
    });
    result
}

/// Runs `give_way`, which yields. A thread that yields in a loop gets few samples, however long it waits.
pub fn time_yield<T>(caller: Caller, give_way: impl FnOnce() -> T) -> T {
    let local = Local::get();
    let since =
        (Local::holds().is_some() && local.activity.get() == Activity::Working).then(os::now);
    local.is_yielding.set(true);
    let result = give_way();
    local.is_yielding.set(false);
    if let Some((since, now)) = since.map(|since| (since, os::now()))
        && now - since >= SHORTEST_YIELD_NS
    {
        record::with_recorder(|recorder| recorder.charge_yield(caller, now - since, now));
    }
    result
}
