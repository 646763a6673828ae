//! Taking and releasing a lock, for every kind of lock.
//!
//! The fast paths count down a thread-local number, note the caller in thread-local memory, try
//! the lock and read one word of the ledger. Everything else is out of line.

use std::ffi::c_int;

use lockprof_profile::live::LockKind;

use crate::arch::Caller;
use crate::directory::DIRECTORY;
use crate::ledger::{LEDGER, LockAddress, Settled};
use crate::local::{Activity, Local};
use crate::table::{Debt, Site};
use crate::{sys, thread};

/// How long a thread that cannot record waits before it tries again, in acquisitions.
const RETRY_GAP: i32 = 64;
/// Waiting that may have had a holder counts as hand-off only if it is shorter than this.
const DOUBTFUL_HANDOFF_NS: u64 = 50_000_000;

/// What the ledger needs to know of a lock. Only `try_lock` and `unlock` may change it.
pub trait Lock: Copy {
    const KIND: LockKind;

    fn address(self) -> LockAddress;
    fn try_lock(self) -> c_int;
    fn unlock(self) -> c_int;

    /// Tries the lock on the way to blocking, or returns `None` to go straight there untimed.
    #[inline(always)]
    fn probe(self) -> Option<c_int> {
        Some(self.try_lock())
    }

    /// Whether the lock is free, and nobody else could take it first.
    #[inline(always)]
    fn is_surely_free(self) -> bool {
        false
    }

    /// Whether it is known that the calling thread holds the lock.
    fn is_mine(self) -> bool {
        false
    }

    /// Whether the lock would stay held after an unlock by the calling thread.
    fn outlasts_unlock(self) -> bool {
        false
    }

    /// Whether another process may hold it.
    fn is_shared(self) -> bool {
        false
    }
}

/// How an attempt on a lock went.
#[derive(Clone, Copy)]
struct Outcome {
    status: c_int,
    took_at_once: bool,
}

#[inline(always)]
fn holds(status: c_int) -> bool {
    status == 0 || status == libc::EOWNERDEAD
}

fn site<L: Lock>(lock: L, caller: Caller) -> Site {
    Site { lock: lock.address(), kind: L::KIND, caller }
}

/// Takes `lock`, calling `block` if that means waiting.
#[inline(always)]
pub fn lock(lock: impl Lock, caller: Caller, block: impl FnOnce() -> c_int) -> c_int {
    if is_sample_due() {
        return lock_sampled(lock, caller, block);
    }
    // Cheaper here than after the attempt, and harmless if that fails.
    Local::get().remember(lock.address(), caller.return_address());
    if lock.is_surely_free() {
        return block();
    }
    match lock.probe() {
        Some(0) if !LEDGER.0.may_hold(lock.address()) => 0,
        probed => after_probe(lock, caller, probed, block).status,
    }
}

#[cold]
#[inline(never)]
fn lock_sampled(lock: impl Lock, caller: Caller, block: impl FnOnce() -> c_int) -> c_int {
    sampled(lock, caller, move || after_probe(lock, caller, lock.probe(), block))
}

#[cold]
#[inline(never)]
fn after_probe(
    lock: impl Lock,
    caller: Caller,
    probed: Option<c_int>,
    block: impl FnOnce() -> c_int,
) -> Outcome {
    match probed {
        Some(libc::EBUSY) => wait(lock, caller, block),
        Some(status) => without_wait(lock, caller, status),
        None => without_wait(lock, caller, block()),
    }
}

#[inline(always)]
pub fn try_lock(lock: impl Lock, caller: Caller) -> c_int {
    counted(lock, caller, move || without_wait(lock, caller, lock.try_lock()))
}

#[inline(always)]
pub fn unlock(lock: impl Lock, caller: Caller) -> c_int {
    if LEDGER.0.may_hold(lock.address()) { unlock_watched(lock, caller) } else { lock.unlock() }
}

/// Runs `sleep`, a condition wait that releases `lock` and takes it again.
///
/// There is no moment between glibc's release and its sleep, and the sleep may never end, so this
/// is the one release that unwinds first.
pub fn release_during(lock: impl Lock, caller: Caller, sleep: impl FnOnce() -> c_int) -> c_int {
    if let Some(debt) = settle_release(lock) {
        thread::record(|table| table.charge_blame(site(lock, caller), debt));
    }
    counted(lock, caller, move || {
        let status = sleep();
        let took_at_once = holds(status) || status == libc::ETIMEDOUT;
        if took_at_once && LEDGER.0.may_hold(lock.address()) {
            settle_acquisition(lock);
        }
        Outcome { status, took_at_once }
    })
}

/// The lock at `address` is being created or destroyed.
#[inline]
pub fn forget(address: LockAddress) {
    DIRECTORY.0.forget(address);
}

/// Counts an attempt on a lock.
#[inline(always)]
fn is_sample_due() -> bool {
    let countdown = &Local::get().countdown;
    countdown.set(countdown.get().wrapping_sub(1));
    countdown.get() <= 0
}

#[inline(always)]
fn counted(lock: impl Lock, caller: Caller, attempt: impl FnOnce() -> Outcome) -> c_int {
    if is_sample_due() { sampled(lock, caller, attempt) } else { attempt().status }
}

#[cold]
#[inline(never)]
fn sampled(lock: impl Lock, caller: Caller, attempt: impl FnOnce() -> Outcome) -> c_int {
    let countdown = &Local::get().countdown;
    countdown.set(RETRY_GAP);
    let sample = thread::record(|table| {
        let sample = table.sample_acquisition(site(lock, caller));
        countdown.set(table.countdown);
        sample
    });
    let outcome = attempt();
    if let Some(sample) = sample.flatten().filter(|_| outcome.took_at_once) {
        thread::record(|_| sample.confirm());
    }
    outcome.status
}

#[inline(always)]
fn without_wait(lock: impl Lock, caller: Caller, status: c_int) -> Outcome {
    let took_at_once = holds(status);
    if took_at_once {
        Local::get().remember(lock.address(), caller.return_address());
        if LEDGER.0.may_hold(lock.address()) {
            settle_acquisition(lock);
        }
    }
    Outcome { status, took_at_once }
}

fn wait<L: Lock>(lock: L, caller: Caller, block: impl FnOnce() -> c_int) -> Outcome {
    let site = site(lock, caller);
    let begin = || thread::record(|table| table.begin_wait(site));
    let Some(wait) = (!lock.is_mine()).then(begin).flatten() else {
        return without_wait(lock, caller, block());
    };
    let local = Local::get();
    let before = local.activity.replace(match L::KIND {
        LockKind::Spin => Activity::Spinning,
        LockKind::Mutex => Activity::Blocking,
    });
    let status = block();
    let took = holds(status);
    let settled = LEDGER.0.end_wait(wait.ticket, took, sys::now);
    local.activity.set(before);
    if took {
        local.remember(site.lock, caller.return_address());
    }
    let handoff = if took { handoff(lock, settled) } else { 0 };
    thread::record(|table| table.end_wait(Some(site), wait, settled.at, took, handoff));
    Outcome { status, took_at_once: false }
}

/// How much of the waiting that an acquisition finds was hand-off, and not an unseen holder's doing.
fn handoff(lock: impl Lock, settled: Settled) -> u64 {
    let was_free = match (settled.after_release, lock.is_shared()) {
        (true, false) => true,
        (false, true) => false,
        // Another process may have held it in between, or the release just missed a new waiter.
        _ => settled.ns < DOUBTFUL_HANDOFF_NS,
    };
    if was_free { settled.ns } else { 0 }
}

#[cold]
#[inline(never)]
fn settle_acquisition(lock: impl Lock) {
    // The inner acquisition of a recursive mutex changes no hands.
    if lock.is_mine() && lock.outlasts_unlock() {
        return;
    }
    let ns = handoff(lock, LEDGER.0.acquire(lock.address(), sys::now));
    if ns > 0 {
        thread::record(|table| table.charge_handoff(lock.address(), ns));
    }
}

#[inline]
fn settle_release(lock: impl Lock) -> Option<Debt> {
    if lock.outlasts_unlock() {
        return None;
    }
    let Settled { ns, at, .. } = LEDGER.0.release(lock.address(), sys::now);
    // The lock may be destroyed the moment it is free, so it is identified now.
    (ns > 0).then(|| Debt { ns, at, lock: DIRECTORY.0.find(lock.address()) })
}

#[cold]
#[inline(never)]
fn unlock_watched(lock: impl Lock, caller: Caller) -> c_int {
    let debt = settle_release(lock);
    let status = lock.unlock();
    if let Some(debt) = debt {
        thread::record(|table| table.charge_blame(site(lock, caller), debt));
    }
    status
}
