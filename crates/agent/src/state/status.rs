//! What other threads' samples may know of a thread. `Relaxed` is enough, since it only feeds
//! estimates.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use lockprof_profile::live::{Id, Lock, LockKind};

#[derive(Default)]
pub struct Status {
    /// The id of the [`Lock`] record that the thread waits for, or zero.
    pub awaited: AtomicU64,
    /// When a sample last found the thread at work.
    pub sampled_at: AtomicU64,
}

impl Status {
    /// Set in `awaited` if the agent sees the sections of this kind of lock, and so its holder.
    pub const FOR_HOLDER: u64 = 1 << 63;

    pub fn begin_wait(&self, lock: Id<Lock>, kind: LockKind) {
        use LockKind::{Marked, Mutex, OmpCritical, OmpLock, ReadWrite, Spin};
        // A futex's holder is not seen to be inside a section, so it may be any working thread.
        let has_holder = matches!(kind, Mutex | Spin | ReadWrite | OmpCritical | OmpLock | Marked);
        self.awaited.store(lock.bits() | if has_holder { Self::FOR_HOLDER } else { 0 }, Relaxed);
    }

    pub fn end_wait(&self) {
        self.awaited.store(0, Relaxed);
    }

    pub fn leave(&self) {
        self.sampled_at.store(0, Relaxed);
    }
}
