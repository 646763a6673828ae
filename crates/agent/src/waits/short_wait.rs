//! Waits that are too short for the ledger.
//!
//! Settling with a waiter adds about 200 ns to a section. Where sections are shorter than that, it
//! would put waiters to sleep that never slept before, and each sleep costs tens of microseconds.
//! So a thread whose waits are frequent and mostly short first retries the lock by itself. If that
//! succeeds, the wait is timed but no holder is blamed for it directly. The analysis shares its
//! blame among the holders of the short waits that did enter the ledger.

use super::Lock;
use crate::arch::Caller;
use crate::state::Local;
use crate::state::short_sections::SHORT_WAIT_NS;
use crate::{os, thread};

#[inline(always)]
pub fn is_likely(lock: impl Lock) -> bool {
    let local = Local::get();
    local.short_waits.are_usual() && local.inline_holds.get().is_some() && lock.is_inlinable()
}

/// How some retries ended.
pub struct Retries {
    pub took: bool,
    /// No clock is read once the lock has been taken.
    at: u64,
    /// Whether glibc would have gone to sleep instead.
    saved_sleep: bool,
}

pub fn keep_trying(lock: impl Lock, since: u64) -> Retries {
    let (mut at, mut saved_sleep) = (since, false);
    while at - since < SHORT_WAIT_NS {
        if lock.try_or_pause() {
            return Retries { took: true, at, saved_sleep };
        }
        saved_sleep |= lock.would_have_slept();
        at = os::now().max(since);
    }
    Retries { took: false, at, saved_sleep: false }
}

/// Returns whether it has taken `lock`. If not, the wait that follows includes the time spent here.
pub fn wait(lock: impl Lock, caller: Caller) -> bool {
    let Some(wait) =
        thread::record(|recorder| recorder.begin_short_wait(lock.site(caller))).flatten()
    else {
        return false;
    };
    Local::get().short_waits.retrying_since.set(wait.since);
    let Retries { took, at, saved_sleep } = keep_trying(lock, wait.since);
    Local::get().short_waits.count_retries(saved_sleep);
    Local::get().short_waits.retrying_since.set(0);
    thread::record(|recorder| recorder.end_short_wait(wait, took, at));
    took
}
