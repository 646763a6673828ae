//! Waits too brief for the ledger.
//!
//! Settling with a waiter adds about 200 ns to a section. Where sections are shorter than that, it
//! would send waiters to sleep that never slept before, and each sleep costs tens of microseconds. So a
//! thread whose waits are frequent and mostly brief first goes on trying by itself. If that succeeds,
//! the wait is timed but no holder hears of it, and the recorder shares its blame among the holders
//! of the brief waits that did enter the ledger.

use crate::arch::Caller;
use crate::local::Local;
use crate::lock::Lock;
use crate::{sys, thread};

/// How long a thread goes on trying.
pub const BRIEF_NS: u64 = 2_000;
/// A brief wait adds one to a thread's score, up to twice this, and any other takes one off.
const BRISK_SCORE: u8 = 8;

pub fn count_wait(ns: u64) {
    let score = &Local::get().briskness;
    let new = if ns < BRIEF_NS { score.get() + 1 } else { score.get().saturating_sub(1) };
    score.set(new.min(2 * BRISK_SCORE));
}

#[inline(always)]
pub fn is_likely(lock: impl Lock) -> bool {
    let local = Local::get();
    local.briskness.get() >= BRISK_SCORE && local.plain_holds.get().is_some() && lock.is_plain()
}

/// Returns whether it has taken `lock`, and the time. No clock is read once it has.
pub fn keep_trying(lock: impl Lock, since: u64) -> (bool, u64) {
    let mut now = since;
    while now - since < BRIEF_NS {
        if lock.try_or_pause() {
            return (true, now);
        }
        now = sys::now().max(since);
    }
    (false, now)
}

/// Whether a sample has found the thread in [`wait`]. A signal handler may have jumped out of it.
pub fn is_trying() -> bool {
    const LONGEST_NS: u64 = 200_000;
    let since = Local::get().trying_since.get();
    since != 0 && sys::now().saturating_sub(since) < LONGEST_NS
}

/// Returns whether it has taken `lock`. If not, the wait that follows includes the time spent here.
pub fn wait(lock: impl Lock, caller: Caller) -> bool {
    let Some(wait) = thread::record(|table| table.begin_brief_wait(lock.site(caller))).flatten()
    else {
        return false;
    };
    Local::get().trying_since.set(wait.since);
    let (took, at) = keep_trying(lock, wait.since);
    Local::get().trying_since.set(0);
    thread::record(|table| table.end_brief_wait(wait, took, at));
    took
}
