//! Random delays at synchronisation points, by which `lockprof tune` shakes out failures.
//!
//! They are for a process that is not being recorded, whose hooks all take their slow paths.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::os::{self, Random, syscall};

/// The environment variable that holds the seed, which is a number above zero.
pub const VARIABLE: &std::ffi::CStr = c"LOCKPROF_DELAYS";
/// A delay is from 1 µs up to 2 to the power of this, evenly on a logarithmic scale.
const LONGEST_EXPONENT: u64 = 11;

// Relaxed: a race only adds to the randomness.
/// Zero if there are to be no delays.
static SEED: AtomicU64 = AtomicU64::new(0);
/// No delay starts before this, so that they take at most about half of the run.
static QUIET_UNTIL: AtomicU64 = AtomicU64::new(0);

pub fn prepare() {
    // SAFETY: the name ends in a zero, and so does what `getenv` returns.
    let text =
        unsafe { libc::getenv(VARIABLE.as_ptr()).as_ref().map(|at| std::ffi::CStr::from_ptr(at)) };
    SEED.store(text.and_then(|text| text.to_str().ok()?.parse().ok()).unwrap_or(0), Relaxed);
}

#[inline(always)]
pub fn are_wanted() -> bool {
    SEED.load(Relaxed) != 0
}

#[inline(always)]
pub fn point() {
    if are_wanted() {
        perhaps_sleep();
    }
}

#[cold]
#[inline(never)]
fn perhaps_sleep() {
    if os::now() < QUIET_UNTIL.load(Relaxed) {
        return;
    }
    let mut random = Random::new(SEED.load(Relaxed));
    SEED.store(1 + random.below(u64::MAX), Relaxed);
    // Otherwise the point after a quiet spell would always be the one delayed.
    if random.below(3) != 0 {
        return;
    }
    let microseconds = 1 << random.below(LONGEST_EXPONENT);
    let ns = 1000 * (microseconds + random.below(microseconds));
    let (time, start) = (libc::timespec { tv_sec: 0, tv_nsec: ns as i64 }, os::now());
    QUIET_UNTIL.store(start + 2 * ns, Relaxed);
    // SAFETY: the pointer is to a time.
    let _ = unsafe { syscall!(SYS_nanosleep, &raw const time) };
    QUIET_UNTIL.store(2 * os::now() - start, Relaxed);
}
