//! The conditions, semaphores and futexes that a thread has got past, and has not signalled since.

use std::cell::Cell;

use lockprof_profile::live::Account;

use crate::shared::address::LockAddress;

const CAPACITY: usize = 4;

#[derive(Clone, Copy)]
pub struct Turn {
    /// `None` if the thread did not have to wait.
    pub account: Option<&'static Account>,
    /// How many signals there had been.
    pub signals: u32,
    /// When the wait ended, and the return address of its call.
    pub at: u64,
    pub call: u64,
    /// Whether other threads were still waiting.
    pub has_queue: bool,
}

/// The latest is first. It starts as zero bytes.
pub struct OpenTurns {
    locks: Cell<[u64; CAPACITY]>,
    turns: Cell<[Turn; CAPACITY]>,
}

impl OpenTurns {
    #[inline(always)]
    pub fn has(&self, lock: LockAddress) -> bool {
        self.locks.get().contains(&lock.bits())
    }

    /// Replaces an earlier turn at the same lock or, if there is no room, the oldest.
    pub fn begin(&self, lock: LockAddress, turn: Turn) {
        let (mut locks, mut turns) = (self.locks.get(), self.turns.get());
        let free = self.position(lock.bits()).or(self.position(0)).unwrap_or(CAPACITY - 1);
        locks.copy_within(..free, 1);
        turns.copy_within(..free, 1);
        (locks[0], turns[0]) = (lock.bits(), turn);
        self.turns.set(turns);
        self.locks.set(locks);
    }

    pub fn end(&self, lock: LockAddress) -> Option<Turn> {
        let (index, mut locks) = (self.position(lock.bits())?, self.locks.get());
        locks[index] = 0;
        self.locks.set(locks);
        Some(self.turns.get()[index])
    }

    pub fn clear(&self) {
        self.locks.set([0; _]);
    }

    fn position(&self, bits: u64) -> Option<usize> {
        self.locks.get().iter().position(|&one| one == bits)
    }
}
