//! Sharing out the waiting of the moment among the threads that are working.
//!
//! This is Algorithm 1 of Tallent, Mellor-Crummey and Porterfield: threads inside a section share
//! the waiting for locks, and the others share the rest. Each sample counts the threads afresh from
//! their seats, so no lock call has to keep a global counter. `Relaxed` will do for such a count.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use lockprof_profile::live::{Id, Lock, LockKind};

use crate::pacer::Random;
use crate::seat::Seat;

/// A thread is at work if it had a sample within this time, or within a few periods. Without this,
/// one that is asleep in a call that the agent does not see would take a share and never pay it.
const RECENT_NS: u64 = 50_000_000;
/// With more threads than this, only some samples look at them.
const SEATS_PER_SAMPLE: u64 = 64;
const FOR_HOLDER: u64 = 1 << 63;

/// What other threads' samples may know of a thread.
#[derive(Default)]
pub struct Presence {
    /// The record of the lock that it waits for.
    awaited: AtomicU64,
    sampled_at: AtomicU64,
}

impl Presence {
    pub fn begin_wait(&self, lock: Id<Lock>, kind: LockKind) {
        use LockKind::{Marked, Mutex, OmpCritical, OmpLock, ReadWrite, Spin};
        // A futex's holder is not seen to be inside a section, so any worker may be it.
        let has_holder = matches!(kind, Mutex | Spin | ReadWrite | OmpCritical | OmpLock | Marked);
        self.awaited.store(lock.bits() | if has_holder { FOR_HOLDER } else { 0 }, Relaxed);
    }

    pub fn end_wait(&self) {
        self.awaited.store(0, Relaxed);
    }

    pub fn leave(&self) {
        self.sampled_at.store(0, Relaxed);
    }
}

/// The waiting that a sample of `ns` in the thread at `own` answers for, and a lock to put it down
/// to, which is that of a waiter picked at random.
pub fn share(own: &Seat, ns: u64, now: u64, random: &mut Random) -> Option<(Id<Lock>, u64)> {
    own.presence.sampled_at.store(now, Relaxed);
    let stride = (Seat::count() as u64).div_ceil(SEATS_PER_SAMPLE);
    if random.below(stride) != 0 {
        return None;
    }
    let is_inside = |seat: &Seat| seat.holds.locks().next().is_some();
    let (inside, recent) = (is_inside(own), now.saturating_sub(RECENT_NS.max(4 * ns)));
    let (mut workers, mut waiters, mut picked) = (0, 0, 0);
    for seat in Seat::all() {
        let awaited = seat.presence.awaited.load(Relaxed);
        if awaited == 0 {
            let is_at_work = seat.presence.sampled_at.load(Relaxed) > recent;
            workers += u64::from(is_at_work && is_inside(seat) == inside);
        } else if (awaited & FOR_HOLDER != 0) == inside {
            waiters += 1;
            picked = if random.below(waiters) == 0 { awaited } else { picked };
        }
    }
    Some((Id::from_bits(picked & !FOR_HOLDER)?, ns * stride * waiters / workers.max(1)))
}
