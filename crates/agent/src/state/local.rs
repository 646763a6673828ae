//! The agent's thread-local variables.

use std::cell::Cell;

use super::ThreadSlot;
use super::file_locks::FileLocks;
use super::holds::Holds;
use super::open_turns::OpenTurns;
use super::short_sections::{ShortHolds, ShortWaits};
use crate::arch::{self, Caller};
use crate::os::{self, glibc_locks};
use crate::shared::address::LockAddress;
use crate::shared::stamps;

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
    /// In a wait that sleeps.
    Blocking,
    /// At an OpenMP barrier, where it spins or runs tasks.
    AtBarrier,
}

/// Starts as zero bytes. A signal handler shares it with the code that it interrupts.
pub struct Local {
    /// Acquisitions left until the next sampled one.
    pub countdown: Cell<i32>,
    pub short_waits: ShortWaits,
    pub short_holds: ShortHolds,
    pub phase: Cell<Phase>,
    pub activity: Cell<Activity>,
    /// The bits of the lock that [`Self::waking`] is releasing, or zero.
    pub waking: Cell<u64>,
    pub tid: Cell<u32>,
    /// Set when the thread attaches, for [`Self::if_reachable`].
    pub own_address: Cell<u64>,
    pub slot: Cell<Option<&'static ThreadSlot>>,
    /// The slot's holds, if the hooks may take locks inline.
    pub inline_holds: Cell<Option<&'static Holds>>,
    /// Identifies the thread that created this one. The pointer is never dereferenced.
    pub creator: Cell<*const Local>,
    /// The stack pointer of the call of the OpenMP barrier that the thread is in, if any.
    pub barrier_frame: Cell<u64>,
    pub last_signal: RepeatFilter,
    pub last_transfer: RepeatFilter,
    pub allocations: SectionFilter,
    pub is_yielding: Cell<bool>,
    /// The lock that the thread has last tried and failed to take, or zero, and when.
    pub refused: Cell<(u64, u64)>,
    /// The last call that slept without such a failure just before it.
    pub plain_sleep: Cell<(u64, u64)>,
    pub turns: OpenTurns,
    pub file_locks: FileLocks,
}

thread_variable!(Local, "lockprof_local");

impl Local {
    /// As [`Self::get`], but safe whatever the thread pointer is. `None` if it does not lead to the
    /// variables of a thread that has attached.
    pub fn if_reachable() -> Option<&'static Self> {
        let pointer = arch::thread_pointer();
        let local = thread_variable_at!("lockprof_local", pointer);
        let own_address = local.wrapping_add(std::mem::offset_of!(Self, own_address) as u64);
        (os::read_word(own_address)? == local && os::read_word(pointer)? == pointer).then(Self::get)
    }

    /// The kernel's id of the calling thread.
    pub fn tid() -> u32 {
        Some(Self::get().tid.get()).filter(|&tid| tid != 0).unwrap_or_else(os::tid)
    }

    /// Returns the slot that the thread had before.
    pub fn replace_slot(&self, slot: Option<&'static ThreadSlot>) -> Option<&'static ThreadSlot> {
        self.short_holds.revoke();
        let may_inline = glibc_locks::may_inline() && !stamps::is_on();
        self.inline_holds.set(slot.filter(|_| may_inline).map(|slot| &slot.holds));
        self.slot.replace(slot)
    }

    /// Runs `wake`, which releases `lock` while that has waiters. A sample meanwhile is the lock's overhead.
    #[inline(always)]
    pub fn waking<T>(lock: LockAddress, wake: impl FnOnce() -> T) -> T {
        Self::get().waking.set(lock.bits());
        let result = wake();
        Self::get().waking.set(0);
        result
    }

    #[inline(always)]
    pub fn holds() -> Option<&'static Holds> {
        Self::get().slot.get().map(|slot| &slot.holds)
    }
}

/// Filters out repeats of one kind of call, such as signalling or I/O. It has a hash of the
/// thread's last such call and its section, and a wrapping count of calls.
pub struct RepeatFilter(Cell<(u64, u8)>);

impl RepeatFilter {
    /// A number that changes with each call.
    pub fn tick(&self) -> u8 {
        self.0.get().1
    }

    /// Whether this call differs from the last. Every 256th call counts as new regardless.
    #[inline(always)]
    pub fn is_new(&self, caller: Caller, taken_at: u64) -> bool {
        let ((pointer, return_address), (last, repeats)) = (caller.call(), self.0.get());
        let hash = pointer ^ return_address << 16 ^ taken_at << 32;
        self.0.set((hash, repeats.wrapping_add(1)));
        hash != last || repeats == 0
    }
}

/// Filters out repeats of a call that one section may make from many places, such as allocating. It
/// has hashes of the last sections that made one, and a count of calls.
pub struct SectionFilter {
    sections: [Cell<u32>; 8],
    calls: Cell<u64>,
}

impl SectionFilter {
    /// Sections that are entered through one wrapper have the same hash. So a thread's first calls,
    /// and then one in this many, count as new regardless. A prime keeps out of step with loops.
    const PERIOD: u64 = 509;

    #[inline(always)]
    pub fn is_new(&self, sections: u64) -> bool {
        let hash = (sections.wrapping_mul(crate::shared::address::HASH_MULTIPLIER) >> 32) as u32;
        let calls = self.calls.replace(self.calls.get() + 1);
        self.sections[(hash >> 29) as usize].replace(hash) != hash
            || calls < Self::PERIOD
            || calls.is_multiple_of(Self::PERIOD)
    }
}
