//! What the agent needs to know of each kind of lock whose holders it sees.

use std::ffi::c_int;

use crate::arch::Caller;
use crate::os;
use crate::record::Site;
use crate::shared::address::LockAddress;
use crate::shared::ledger::{LEDGER, Queue, Settled};
use crate::state::holds::Hold;

/// A lock that the program has passed to a hook.
pub trait Lock: Copy {
    fn address(self) -> LockAddress;
    fn try_lock(self) -> c_int;
    fn unlock(self) -> c_int;

    fn site(self, caller: Caller) -> Site {
        Site::new(self.address(), caller)
    }

    /// Tries the lock on the way to blocking, or returns `None` to go straight there untimed.
    #[inline(always)]
    fn probe(self) -> Option<c_int> {
        Some(self.try_lock())
    }

    /// Whether the agent can take and release it without calling glibc.
    #[inline(always)]
    fn is_inlinable(self) -> bool {
        false
    }

    /// One round of an inlinable lock's wait loop, without the sleep: takes the lock, or lets a
    /// moment pass.
    fn try_or_pause(self) -> bool {
        false
    }

    /// Whether glibc would have gone to sleep in the round that has just ended.
    fn would_have_slept(self) -> bool {
        false
    }

    /// The kernel's id of the thread that holds it, if that is known.
    fn holder(self) -> Option<u32> {
        None
    }

    /// Whether blocking would fail at once, because the calling thread holds the lock.
    fn refuses_to_wait(self) -> bool {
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

    /// Whether a holder keeps all others out.
    fn has_one_holder(self) -> bool {
        true
    }

    /// Where the calling thread would wait.
    fn queue(self) -> Queue {
        Queue::first(self.address())
    }

    /// Settles the lock's other queue after an acquisition, and returns the hand-off.
    fn settle_other_queue(self) -> Settled {
        Settled::default()
    }

    /// Settles before a release, and returns the blame.
    fn settle_release(self, _: &Hold) -> Settled {
        LEDGER.release(self.queue(), os::now)
    }
}
