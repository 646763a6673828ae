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
use super::visitor::{Visitor, mix};
use super::{Lock, Policy};

/// This share of timed waits is seen through, and only they make the mean. A mean of waits that were
/// cut short at a fraction of it would shrink to nothing.
const FULL_WAITS: f32 = 1.0 / 32.0;
/// A timed wait spins for this long at most, since no sleep can be timed so finely.
const SPINNING: Duration = Duration::from_micros(50);
/// A counted waiter stands back for this many pauses, well under a microsecond. Coming straight back
/// would drag the lock's cache line to and fro between it and a holder of many short sections.
const PAUSES: u32 = 16;
/// A limit further off than this is as good as none.
const FOR_EVER_NS: f64 = 3e12;

#[repr(align(64))]
struct Waiters(AtomicU32);

/// By a hash of the lock's address, since the lock has no room. Relaxed: it is only a hint.
static WAITERS: [Waiters; 1024] = [const { Waiters(AtomicU32::new(0)) }; 1024];

#[inline]
pub fn lock<L: Lock>(state: &State, lock: L) -> Option<L::Guard> {
    if state.is_logged {
        state.note_lock(lock.address());
    }
    let policy = state.policy();
    // Whatever comes after the lock lengthens the section, so entries are counted before it if they can be.
    if let Policy::Counting(_) | Policy::Timed(_) = policy {
        let guard = lock.try_lock().or_else(|| when_taken(state, lock, policy));
        Visitor::with(|visitor| state.count(visitor, guard.is_some()));
        return guard;
    }
    let is_entered = Visitor::with(|visitor| {
        let is_skipped = matches!(policy, Policy::Rate(rate) if state.is_skip_due(visitor, rate));
        state.count(visitor, !is_skipped);
        !is_skipped
    });
    is_entered.then(|| lock.lock())
}

#[cold]
#[inline(never)]
fn when_taken<L: Lock>(state: &State, lock: L, policy: Policy) -> Option<L::Guard> {
    Visitor::with(|visitor| match policy {
        Policy::Counting(factor) => count_waiters(state, visitor, lock, factor.into()),
        Policy::Timed(factor) => wait_a_while(state, visitor, lock, factor.into()),
        _ => Some(lock.lock()),
    })
}

fn count_waiters<L: Lock>(
    state: &State,
    visitor: &Visitor,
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
    // A thread that skips saw the queue as well as one that joins it.
    let (Ok(others) | Err(others)) = joined;
    state.observe(visitor, Quantity::Queue, u64::from(others) + 1);
    let _place = joined.ok().map(|_| InQueue(waiters))?;
    (0..PAUSES).for_each(|_| std::hint::spin_loop());
    Some(lock.lock())
}

fn wait_a_while<L: Lock>(
    state: &State,
    visitor: &Visitor,
    lock: L,
    factor: f64,
) -> Option<L::Guard> {
    let Some(mean) = state.mean(Quantity::Wait).filter(|_| !visitor.chance(FULL_WAITS)) else {
        let start = Instant::now();
        let guard = lock.lock();
        state.observe(visitor, Quantity::Wait, start.elapsed().as_nanos() as u64);
        return Some(guard);
    };
    if factor * mean >= FOR_EVER_NS {
        return Some(lock.lock());
    }
    let (start, limit) = (Instant::now(), Duration::from_nanos((factor * mean) as u64));
    // A long wait goes straight to sleep, as it would without a policy.
    if limit <= SPINNING { spin(lock, start + limit) } else { lock.lock_until(start + limit) }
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
