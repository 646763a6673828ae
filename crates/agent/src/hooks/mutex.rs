//! Mutexes.

use std::ffi::c_int;
use std::sync::atomic::{AtomicU32, Ordering};

use super::entry;
use crate::os::glibc_locks::MutexFields;
use crate::os::{self, real};
use crate::shared::address::LockAddress;
use crate::shared::ledger::{LEDGER, Queue, Settled};
use crate::state::Local;
use crate::state::holds::Hold;
use crate::waits::{self, Lock, acquire, conditions};
use libc::{clockid_t, pthread_mutex_t, pthread_mutexattr_t, timespec};
use lockprof_profile::live::LockKind;

const TYPE: u32 = 3;
const RECURSIVE: u32 = 1;
const ERROR_CHECKING: u32 = 2;
const ROBUST: u32 = 16;
const PRIORITY_INHERITING: u32 = 32;
const SHARED: u32 = 128;

/// A mutex that the program has passed to a hook, and so vouches for until it is unlocked. Its
/// address is worked out at once, since it is needed after that.
#[derive(Clone, Copy)]
pub(super) struct Mutex(*mut pthread_mutex_t, LockAddress);

impl Mutex {
    #[inline(always)]
    pub(super) fn new(mutex: *mut pthread_mutex_t) -> Self {
        let private = Self(mutex, LockAddress::new(LockKind::Mutex, mutex));
        Self(mutex, LockAddress::of(LockKind::Mutex, mutex, private.is_shared()))
    }

    /// Relaxed: the kind never changes, and the rest is only compared with this thread's id or
    /// shown.
    #[inline(always)]
    fn read(self, field: impl FnOnce(&MutexFields) -> &AtomicU32) -> u32 {
        // SAFETY: see the type.
        field(unsafe { &*self.0.cast() }).load(Ordering::Relaxed)
    }

    #[inline(always)]
    fn kind(self) -> u32 {
        self.read(|fields| &fields.kind)
    }

    fn is_mine(self) -> bool {
        self.holder() == Some(Local::tid())
    }

    /// Whether glibc checks who unlocks it.
    fn has_owner(self) -> bool {
        matches!(self.kind() & TYPE, RECURSIVE | ERROR_CHECKING)
            || self.kind() & (ROBUST | PRIORITY_INHERITING) != 0
    }
}

impl Lock for Mutex {
    #[inline(always)]
    fn address(self) -> LockAddress {
        self.1
    }

    #[inline(always)]
    fn try_lock(self) -> c_int {
        // SAFETY: see the type.
        unsafe { real::pthread_mutex_trylock(self.0) }
    }

    #[inline(always)]
    fn unlock(self) -> c_int {
        // SAFETY: see the type.
        unsafe { real::pthread_mutex_unlock(self.0) }
    }

    /// glibc's trylock leaves an unrecoverable robust mutex locked, which its lock does not. So a
    /// robust mutex is probed by reading its word.
    #[inline(always)]
    fn probe(self) -> Option<c_int> {
        if self.kind() & ROBUST == 0 {
            return Some(self.try_lock());
        }
        (self.read(|fields| &fields.word) & libc::FUTEX_TID_MASK != 0).then_some(libc::EBUSY)
    }

    #[inline(always)]
    fn is_inlinable(self) -> bool {
        // SAFETY: see the type.
        unsafe { &*self.0.cast::<MutexFields>() }.is_inlinable()
    }

    #[inline(always)]
    fn try_or_pause(self) -> bool {
        // SAFETY: see the type.
        unsafe { &*self.0.cast::<MutexFields>() }.take_or_pause(Local::get().tid.get())
    }

    #[inline(always)]
    fn would_have_slept(self) -> bool {
        // SAFETY: see the type.
        unsafe { &*self.0.cast::<MutexFields>() }.is_still_awaited()
    }

    fn holder(self) -> Option<u32> {
        // The owner field of a robust mutex holds a marker while it is inconsistent.
        let tid = match self.kind() & ROBUST {
            0 => self.read(|fields| &fields.owner),
            _ => self.read(|fields| &fields.word) & libc::FUTEX_TID_MASK,
        };
        (tid != 0).then_some(tid)
    }

    fn refuses_to_wait(self) -> bool {
        matches!(self.kind() & TYPE, RECURSIVE | ERROR_CHECKING) && self.is_mine()
    }

    fn outlasts_unlock(self) -> bool {
        self.has_owner()
            && (!self.is_mine()
                || self.kind() & TYPE == RECURSIVE && self.read(|fields| &fields.depth) > 1)
    }

    /// Time that signalled waiters spent with the mutex free is their condition's hand-off.
    fn settle_other_queue(self) -> Settled {
        Settled { ns: 0, ..LEDGER.acquire(Queue::second(self.address()), os::now) }
    }

    fn settle_release(self, _: &Hold) -> Settled {
        LEDGER.release(self.queue(), os::now).and(conditions::settle_retakes(self.address()))
    }

    fn is_shared(self) -> bool {
        self.kind() & SHARED != 0
    }
}

inline_lock_hook! {
    take Mutex, fn pthread_mutex_lock(caller, mutex: *mut pthread_mutex_t) {
        // SAFETY: the program's own call.
        acquire::lock(Mutex::new(mutex), caller, move || unsafe { real::pthread_mutex_lock(mutex) })
    }
}

hook! {
    fn pthread_mutex_trylock(caller, mutex: *mut pthread_mutex_t) -> c_int {
        acquire::try_lock(Mutex::new(mutex), caller)
    }
}

hook! {
    fn pthread_mutex_timedlock(
        caller, mutex: *mut pthread_mutex_t, deadline: *const timespec
    ) -> c_int {
        // SAFETY: the program's own call.
        let block = move || unsafe { real::pthread_mutex_timedlock(mutex, deadline) };
        acquire::lock(Mutex::new(mutex), caller, block)
    }
}

hook! {
    fn pthread_mutex_clocklock(
        caller, mutex: *mut pthread_mutex_t, clock: clockid_t, deadline: *const timespec
    ) -> c_int {
        // SAFETY: the program's own call.
        let block = move || unsafe { real::pthread_mutex_clocklock(mutex, clock, deadline) };
        match clock {
            libc::CLOCK_REALTIME | libc::CLOCK_MONOTONIC => acquire::lock(Mutex::new(mutex), caller, block),
            // Any other clock is an error, even if the mutex is free.
            _ => block(),
        }
    }
}

inline_lock_hook! {
    release Mutex, fn pthread_mutex_unlock(caller, mutex: *mut pthread_mutex_t) {
        waits::unlock(Mutex::new(mutex), caller)
    }
}

hook! {
    fn pthread_mutex_init(
        mutex: *mut pthread_mutex_t,
        attributes: *const pthread_mutexattr_t
    ) -> c_int {
        // SAFETY: the program's own call.
        let status = unsafe { real::pthread_mutex_init(mutex, attributes) };
        acquire::forget(Mutex::new(mutex).address());
        status
    }
}

hook! {
    fn pthread_mutex_destroy(mutex: *mut pthread_mutex_t) -> c_int {
        acquire::forget(Mutex::new(mutex).address());
        // SAFETY: the program's own call.
        unsafe { real::pthread_mutex_destroy(mutex) }
    }
}
