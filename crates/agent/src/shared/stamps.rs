//! For `record --order`: stamps that put the steps of all threads' acquisitions of a lock in one
//! order.
//!
//! A step's stamp comes from a counter that all the users of a lock share. An arrival and a release
//! are stamped before they happen; joining the queue and entering are stamped after. So a stamp
//! that is late or early can hide a violation of fairness, but cannot invent one.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};

use super::address::LockAddress;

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
    /// The thread has taken its place in the lock's queue, or its first try has failed.
    Queue,
    Enter,
    GiveUp,
    Release,
}
