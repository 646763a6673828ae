//! `record --order`: putting each step of each acquisition in one order with those of other threads.
//!
//! A step's stamp comes from a counter that all the users of a lock share. An arrival is stamped before
//! it happens, joining the queue and entering after, and a release before. So a stamp that is late or
//! early can hide a violation, but cannot invent one.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};

use crate::address::LockAddress;
use crate::arch::Caller;
use crate::lock::Lock;
use crate::thread;

const COUNTER_BITS: u32 = 8;

#[repr(align(64))]
struct Counter(AtomicU32);

/// The log has too few steps for one of these to wrap.
static COUNTERS: [Counter; 1 << COUNTER_BITS] =
    [const { Counter(AtomicU32::new(1)) }; 1 << COUNTER_BITS];
/// Relaxed: it is set before any thread attaches.
static IS_ON: AtomicBool = AtomicBool::new(false);

pub fn turn_on() {
    IS_ON.store(true, Relaxed);
}

#[inline(always)]
pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

/// SeqCst: a stamp stays between the lock's own accesses before it and after it.
fn counter(lock: LockAddress) -> &'static AtomicU32 {
    &COUNTERS[lock.hash(COUNTER_BITS)].0
}

pub fn stamp(lock: LockAddress) -> u32 {
    counter(lock).fetch_add(1, SeqCst)
}

/// Above every stamp so far, and no greater than any to come. A try that fails thus uses none up.
pub fn next_stamp(lock: LockAddress) -> u32 {
    counter(lock).load(SeqCst)
}

#[derive(Clone, Copy)]
pub enum Step {
    Arrive,
    /// Its doorway is behind it, or its first try has failed.
    Queue,
    Enter,
    GiveUp,
    Release,
}

#[inline(always)]
pub fn log(step: Step, lock: impl Lock, caller: Caller) {
    if is_on() {
        log_slowly(step, lock, caller);
    }
}

#[cold]
#[inline(never)]
fn log_slowly(step: Step, lock: impl Lock, caller: Caller) {
    let step = match step {
        // The inner acquisitions of a recursive lock are no turns.
        Step::Enter if lock.outlasts_unlock() => Step::GiveUp,
        Step::Release if lock.outlasts_unlock() => return,
        step => step,
    };
    thread::record(|table| table.log_step(step, lock.site(caller), !lock.has_one_holder()));
}
