//! Whether to skip: the three algorithms of Akram, Alam and Muzahid's approximate locks.
//!
//! | policy | the lock is free | it is taken |
//! |---|---|---|
//! | rate | skip by chance | skip by the same chance, or wait |
//! | counting | enter | skip if the waiters have reached the factor × the mean queue |
//! | timed | enter | skip after the factor × the mean wait |

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::state::{Quantity, State};
use super::thread_state::{ThreadState, mix};
use super::{Lock, Policy};

/// Under the timed policy, this share of waits has no time limit, and the mean wait is taken from
/// those alone. If waits that were cut short at a fraction of the mean counted too, the mean would
/// shrink to zero.
const UNLIMITED_WAIT_SHARE: f32 = 1.0 / 32.0;
/// A timed wait spins for this long at most, since no sleep can be timed so finely.
const MAX_SPIN: Duration = Duration::from_micros(50);
/// Under the counting policy, a waiter pauses this many times, for well under a microsecond, before
/// it tries the lock again. An immediate retry would bounce the lock's cache line between the
/// waiter and a holder that runs many short sections.
const BACKOFF_PAUSES: u32 = 16;
/// A longer time limit is treated as no limit.
const NO_LIMIT_NS: f64 = 3e12;

#[repr(align(64))]
struct Waiters(AtomicU32);

/// The number of waiters for each lock, indexed by a hash of its address, since the lock itself has
/// no room for a count. Relaxed: it is only a hint.
static WAITERS: [Waiters; 1024] = [const { Waiters(AtomicU32::new(0)) }; 1024];

#[inline]
pub fn lock<L: Lock>(state: &State, lock: L) -> Option<L::Guard> {
    if state.is_logged {
        state.note_lock(lock.address());
    }
    let policy = state.policy();
    // Work done after taking the lock lengthens the section. So an entry is counted beforehand,
    // except under these two policies, whose decision depends on trying the lock.
    if let Policy::Counting(_) | Policy::Timed(_) = policy {
        let guard = lock.try_lock().or_else(|| lock_contended(state, lock, policy));
        ThreadState::with(|thread| state.count(thread, guard.is_some()));
        return guard;
    }
    let is_entered = ThreadState::with(|thread| {
        let is_skipped = matches!(policy, Policy::Rate(rate) if state.is_skip_due(thread, rate));
        state.count(thread, !is_skipped);
        !is_skipped
    });
    is_entered.then(|| lock.lock())
}

#[cold]
#[inline(never)]
fn lock_contended<L: Lock>(state: &State, lock: L, policy: Policy) -> Option<L::Guard> {
    ThreadState::with(|thread| match policy {
        Policy::Counting(factor) => count_waiters(state, thread, lock, factor.into()),
        Policy::Timed(factor) => wait_with_limit(state, thread, lock, factor.into()),
        _ => Some(lock.lock()),
    })
}

fn count_waiters<L: Lock>(
    state: &State,
    thread: &ThreadState,
    lock: L,
    factor: f64,
) -> Option<L::Guard> {
    struct InQueue(&'static AtomicU32);
    impl Drop for InQueue {
        fn drop(&mut self) {
            self.0.fetch_sub(1, Relaxed);
        }
    }
    let waiters = &WAITERS[mix(lock.address() as u64) as usize % WAITERS.len()].0;
    let limit = state.mean(Quantity::Queue).map_or(f64::INFINITY, |mean| factor * mean);
    let join = |others: u32| (f64::from(others) < limit).then_some(others + 1);
    let joined = waiters.fetch_update(Relaxed, Relaxed, join);
    // The queue's length counts towards the mean whether this thread joins it or skips.
    let (Ok(others) | Err(others)) = joined;
    state.observe(thread, Quantity::Queue, u64::from(others) + 1);
    let _place = joined.ok().map(|_| InQueue(waiters))?;
    (0..BACKOFF_PAUSES).for_each(|_| std::hint::spin_loop());
    Some(lock.lock())
}

fn wait_with_limit<L: Lock>(
    state: &State,
    thread: &ThreadState,
    lock: L,
    factor: f64,
) -> Option<L::Guard> {
    let Some(mean) = state.mean(Quantity::Wait).filter(|_| !thread.chance(UNLIMITED_WAIT_SHARE))
    else {
        let start = Instant::now();
        let guard = lock.lock();
        state.observe(thread, Quantity::Wait, start.elapsed().as_nanos() as u64);
        return Some(guard);
    };
    if factor * mean >= NO_LIMIT_NS {
        return Some(lock.lock());
    }
    let (start, limit) = (Instant::now(), Duration::from_nanos((factor * mean) as u64));
    // A long wait goes straight to sleep, as it would without a policy.
    if limit <= MAX_SPIN { spin(lock, start + limit) } else { lock.lock_until(start + limit) }
}

/// Tries the lock at doubling intervals, the last time at `deadline`.
fn spin<L: Lock>(lock: L, deadline: Instant) -> Option<L::Guard> {
    let (mut now, mut gap) = (Instant::now(), Duration::from_nanos(64));
    lock.begin_polling();
    while now < deadline {
        let next = deadline.min(now + gap);
        while now < next {
            std::hint::spin_loop();
            now = Instant::now();
        }
        if let Some(guard) = lock.try_lock() {
            return Some(guard);
        }
        gap *= 2;
    }
    lock.give_up();
    None
}
