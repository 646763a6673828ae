//! The agent's thread-local variables: all that an uncontended lock writes.

use std::cell::Cell;

use crate::ledger::LockAddress;
use crate::sampler::Source;
use crate::seat::Seat;
use crate::signal_stack;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Phase {
    /// Will attach when it first has something to record.
    Unseen = 0,
    Attached,
    /// Ending, or could not attach.
    Detached,
}

/// What a sample finds the thread doing.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Activity {
    Working = 0,
    Spinning,
    /// In the slow path of a sleeping lock.
    Blocking,
}

/// Starts as zero bytes. A signal handler shares it with the code that it interrupts.
pub struct Local {
    /// Acquisitions left until the next sampled one.
    pub countdown: Cell<i32>,
    pub phase: Cell<Phase>,
    pub activity: Cell<Activity>,
    /// Whether the thread's table is borrowed; see [`crate::thread::record`].
    pub busy: Cell<bool>,
    /// Whether the program believes that it has blocked the sampling signal.
    pub blocks_signal: Cell<bool>,
    pub tid: Cell<u32>,
    pub source: Cell<Source>,
    pub signal_stack: Cell<signal_stack::State>,
    pub seat: Cell<Option<&'static Seat>>,
    /// Where the thread last took some locks. A collision loses only that hint.
    taken: [Cell<(LockAddress, u64)>; 16],
}

impl Local {
    #[inline(always)]
    pub fn get() -> &'static Self {
        // SAFETY: zero is valid for every field. The block lasts as long as the thread, and the
        // reference cannot leave the thread because `Local` is not `Sync`.
        unsafe { &*crate::arch::local() }
    }

    #[inline(always)]
    pub fn remember(&self, lock: LockAddress, return_address: u64) {
        self.taken[lock.bucket() % 16].set((lock, return_address));
    }

    /// The return address of the call that took `lock`.
    pub fn taken_at(&self, lock: LockAddress) -> Option<u64> {
        let (remembered, return_address) = self.taken[lock.bucket() % 16].get();
        (remembered == lock).then_some(return_address)
    }
}
