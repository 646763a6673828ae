//! Taking a lock, for every kind whose holders are seen.
//!
//! The fast path counts down a thread-local number, tries the lock, reads one word of the ledger
//! and pushes the lock on the thread's holds. Everything else is out of line. For default mutexes
//! and spin locks, the hooks' own first instructions do the same.

use std::ffi::c_int;

use lockprof_profile::live::Header;

use super::{Lock, delays, order, polling, short_hold, short_wait};
use crate::arch::Caller;
use crate::os::{self, session};
use crate::record::{Recorder, WaitEnd};
use crate::shared::address::LockAddress;
use crate::shared::ledger::{Ending, LEDGER, Settled};
use crate::shared::lock_index::LOCK_INDEX;
use crate::shared::stamps::{self, Step};
use crate::state::{Activity, Local};
use crate::thread;

/// How long a thread that cannot record waits before it tries again, in acquisitions.
const RETRY_GAP: i32 = 64;
/// Waiting that may have had a holder counts as hand-off only if it is shorter than this.
pub const DOUBTFUL_HANDOFF_NS: u64 = 50_000_000;

/// How an attempt on a lock went.
#[derive(Clone, Copy)]
pub struct Outcome {
    pub status: c_int,
    pub took: bool,
    pub waited: bool,
}

#[inline(always)]
pub fn is_taken(status: c_int) -> bool {
    status == 0 || status == libc::EOWNERDEAD
}

/// Takes `lock`, calling `block` if that means waiting.
#[inline(always)]
pub fn lock(lock: impl Lock, caller: Caller, block: impl FnOnce() -> c_int) -> c_int {
    if stamps::is_on() {
        return lock_in_order(lock, caller, block);
    }
    if is_sample_due() {
        return lock_sampled(lock, caller, block);
    }
    match lock.probe() {
        Some(0) if !LEDGER.may_have_entry(lock.address()) => {
            begin_hold(lock, caller);
            0
        }
        probed => after_probe(lock, caller, probed, block).status,
    }
}

#[cold]
#[inline(never)]
fn lock_in_order(lock: impl Lock, caller: Caller, block: impl FnOnce() -> c_int) -> c_int {
    let block = move || {
        order::log(Step::Queue, lock, caller);
        block()
    };
    attempt(lock, caller, move || after_probe(lock, caller, lock.probe(), block))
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
        Some(libc::EBUSY) if short_wait::is_likely(lock) => retry_then_wait(lock, caller, block),
        Some(libc::EBUSY) if !lock.refuses_to_wait() && begin_wait(lock, caller) => {
            after_wait(lock, caller, block())
        }
        Some(libc::EBUSY) => without_wait(lock, caller, wait_unrecorded(block)),
        None => without_wait(lock, caller, block()),
        Some(status) => without_wait(lock, caller, status),
    }
}

fn retry_then_wait(lock: impl Lock, caller: Caller, block: impl FnOnce() -> c_int) -> Outcome {
    if short_wait::wait(lock, caller) {
        return Outcome { waited: true, ..without_wait(lock, caller, 0) };
    }
    begin_wait(lock, caller);
    let took = short_wait::keep_trying(lock, os::now()).took;
    after_wait(lock, caller, if took { 0 } else { block() })
}

/// A thread for which the live tables had no room can still add its wait to the total that was
/// dropped.
fn wait_unrecorded(block: impl FnOnce() -> c_int) -> c_int {
    let header = session::current().map(|session| session.arena.header());
    let is_shut_out =
        |header: &&Header| Local::holds().is_none() && header.dropped_records.get() > 0;
    let timed = header.filter(is_shut_out).map(|header| (header, os::now()));
    let status = block();
    timed.map(|(header, since)| header.dropped_wait.add_shared(os::now() - since));
    status
}

#[inline(always)]
pub fn try_lock(lock: impl Lock, caller: Caller) -> c_int {
    let status = attempt(lock, caller, move || without_wait(lock, caller, lock.try_lock()));
    match status {
        libc::EBUSY => polling::note_refusal(lock.address()),
        _ => polling::forget_refusal(),
    }
    status
}

/// As [`counted`], for an attempt that is seen from its start.
#[inline(always)]
pub fn attempt(lock: impl Lock, caller: Caller, attempt: impl FnOnce() -> Outcome) -> c_int {
    order::log(Step::Arrive, lock, caller);
    counted(lock, caller, attempt)
}

/// The lock at `address` is being created or destroyed.
#[inline(always)]
pub fn forget(address: LockAddress) {
    if LOCK_INDEX.may_have(address) || Local::holds().is_some_and(|holds| !holds.is_empty()) {
        forget_slowly(address);
    }
}

#[inline(never)]
fn forget_slowly(address: LockAddress) {
    LOCK_INDEX.forget(address);
    if let Some(holds) = Local::holds() {
        holds.forget(address);
    }
}

#[inline(always)]
fn begin_hold(lock: impl Lock, caller: Caller) {
    if let Some(holds) = Local::holds() {
        holds.push(lock.address(), caller.return_address());
    }
}

#[inline(always)]
fn is_sample_due() -> bool {
    let countdown = &Local::get().countdown;
    countdown.set(countdown.get().wrapping_sub(1));
    countdown.get() <= 0
}

/// Counts an attempt on a lock.
#[inline(always)]
pub fn counted(lock: impl Lock, caller: Caller, attempt: impl FnOnce() -> Outcome) -> c_int {
    if is_sample_due() { sampled(lock, caller, attempt) } else { attempt().status }
}

#[cold]
#[inline(never)]
fn sampled(lock: impl Lock, caller: Caller, attempt: impl FnOnce() -> Outcome) -> c_int {
    let countdown = &Local::get().countdown;
    countdown.set(if delays::are_wanted() { 1 } else { RETRY_GAP });
    delays::point();
    let sample = thread::record(|recorder| {
        let sample = recorder.sample_acquisition(lock.site(caller));
        countdown.set(recorder.countdown());
        sample
    });
    let outcome = attempt();
    delays::point();
    if let Some(sample) = sample.flatten().filter(|_| outcome.took) {
        thread::record(|recorder| recorder.confirm(sample, lock.address(), outcome.waited));
    }
    outcome.status
}

#[inline(always)]
pub fn without_wait(lock: impl Lock, caller: Caller, status: c_int) -> Outcome {
    let (took, mut waited) = (is_taken(status), false);
    if took {
        begin_hold(lock, caller);
        waited = LEDGER.may_have_entry(lock.address()) && settle_acquisition(lock, caller);
    }
    order::log(if took { Step::Enter } else { Step::GiveUp }, lock, caller);
    Outcome { status, took, waited }
}

/// Returns whether the wait is being recorded.
pub fn begin_wait(lock: impl Lock, caller: Caller) -> bool {
    let begin = |recorder: &mut Recorder| {
        recorder.begin_wait(lock.site(caller), lock.queue())?;
        // Read last: from here on, whoever takes the lock finds this waiter, and records the
        // acquisition.
        recorder.thread.waiting_holder.set(lock.holder().unwrap_or(0).into());
        Some(())
    };
    thread::record(begin).flatten().is_some()
}

/// Ends the thread's wait for `lock`, if it has one, with the `status` of blocking.
pub fn after_wait(lock: impl Lock, caller: Caller, status: c_int) -> Outcome {
    let took = is_taken(status);
    // A reader's hold is annotated as the wait ends, so it must have begun.
    if took {
        begin_hold(lock, caller);
    }
    order::log(if took { Step::Enter } else { Step::GiveUp }, lock, caller);
    let waited =
        thread::record(|recorder| end_wait(recorder, lock, caller, took)).flatten().is_some()
            || took && LEDGER.may_have_entry(lock.address()) && settle_acquisition(lock, caller);
    Outcome { status, took, waited }
}

fn end_wait(recorder: &mut Recorder, lock: impl Lock, caller: Caller, took: bool) -> Option<()> {
    let ticket = recorder.ticket(lock.address())?;
    let ending = if took { Ending::Took } else { Ending::GaveUp };
    let own = LEDGER.end_wait(ticket, ending, os::now);
    let mut end = WaitEnd { at: own.at, took, ..WaitEnd::default() };
    if took {
        end.handoff = handoff(own.and(lock.settle_other_queue()), lock.is_shared());
    }
    recorder.end_wait(Some(lock.site(caller)), end);
    Some(())
}

/// How much of the waiting that an acquisition finds was hand-off, and not an unseen holder's
/// doing.
pub fn handoff(settled: Settled, is_shared: bool) -> u64 {
    let was_free = match (settled.after_release, is_shared) {
        (true, false) => true,
        (false, true) => false,
        // Another process may have held it in between, or the release just missed a new waiter.
        _ => settled.each() < DOUBTFUL_HANDOFF_NS,
    };
    if was_free { settled.ns } else { 0 }
}

/// Returns whether the thread had been waiting for `lock`, by trying it again and again.
#[cold]
#[inline(never)]
fn settle_acquisition(lock: impl Lock, caller: Caller) -> bool {
    let is_polling = Local::get().activity.get() == Activity::Spinning;
    // The inner acquisition of a recursive lock changes no hands.
    if lock.outlasts_unlock()
        || !is_polling && lock.is_inlinable() && short_hold::begin(lock.address())
    {
        return false;
    }
    if is_polling
        && thread::record(|recorder| end_wait(recorder, lock, caller, true)).flatten().is_some()
    {
        return true;
    }
    let settled = LEDGER.acquire(lock.queue(), os::now).and(lock.settle_other_queue());
    if settled.waiters > 0 {
        let ns = handoff(settled, lock.is_shared());
        thread::record(|recorder| recorder.charge_handoff(lock.address(), ns, settled.at));
    }
    false
}
