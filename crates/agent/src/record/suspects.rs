//! Sharing out the current waiting among the threads that are working.
//!
//! This is Algorithm 1 of Tallent, Mellor-Crummey and Porterfield: threads inside a section share
//! the waiting for locks, and the others share the rest. Each sample counts the threads afresh from
//! their slots, so no lock call has to keep a global counter. `Relaxed` is enough for such a count.

use std::sync::atomic::Ordering::Relaxed;

use lockprof_profile::live::{Id, Lock};

use crate::os::Random;
use crate::state::{Status, ThreadSlot};

/// A thread is at work if it had a sample within this time, or within a few periods. Without this,
/// one that is asleep in a call that the agent does not see would be given a share that no sample
/// ever records.
const RECENT_NS: u64 = 50_000_000;
/// With more threads than this, only some samples look at them.
const SLOTS_PER_SAMPLE: u64 = 64;

/// The share of waiting for a sample of `ns` in the thread whose slot is `own`, and the lock to
/// charge it to. The lock is that of a waiter picked at random.
pub fn share(own: &ThreadSlot, ns: u64, now: u64, random: &mut Random) -> Option<(Id<Lock>, u64)> {
    own.status.sampled_at.store(now, Relaxed);
    let stride = (ThreadSlot::count() as u64).div_ceil(SLOTS_PER_SAMPLE);
    if random.below(stride) != 0 {
        return None;
    }
    let is_inside = |slot: &ThreadSlot| slot.holds.locks().next().is_some();
    let (inside, recent) = (is_inside(own), now.saturating_sub(RECENT_NS.max(4 * ns)));
    let (mut workers, mut waiters, mut picked) = (0, 0, 0);
    for slot in ThreadSlot::all() {
        let awaited = slot.status.awaited.load(Relaxed);
        if awaited == 0 {
            let is_at_work = slot.status.sampled_at.load(Relaxed) > recent;
            workers += u64::from(is_at_work && is_inside(slot) == inside);
        } else if (awaited & Status::FOR_HOLDER != 0) == inside {
            waiters += 1;
            picked = if random.below(waiters) == 0 { awaited } else { picked };
        }
    }
    Some((Id::from_bits(picked & !Status::FOR_HOLDER)?, ns * stride * waiters / workers.max(1)))
}
