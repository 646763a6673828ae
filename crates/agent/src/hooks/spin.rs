//! Spin locks.

use std::ffi::c_int;
use std::sync::atomic::AtomicI32;

use super::entry;
use crate::os::{glibc_locks, real};
use crate::shared::address::LockAddress;
use crate::waits::{self, Lock, acquire};
use libc::pthread_spinlock_t;
use lockprof_profile::live::LockKind;

/// A spin lock that the program has passed to a hook, and so vouches for until it is unlocked.
#[derive(Clone, Copy)]
struct Spin(*mut pthread_spinlock_t);

impl Spin {
    fn new(lock: *mut pthread_spinlock_t) -> Self {
        Self(lock)
    }
}

impl Lock for Spin {
    #[inline(always)]
    fn address(self) -> LockAddress {
        LockAddress::new(LockKind::Spin, self.0)
    }

    #[inline(always)]
    fn try_lock(self) -> c_int {
        // SAFETY: see the type.
        unsafe { real::pthread_spin_trylock(self.0) }
    }

    #[inline(always)]
    fn unlock(self) -> c_int {
        // SAFETY: see the type.
        unsafe { real::pthread_spin_unlock(self.0) }
    }

    #[inline(always)]
    fn is_inlinable(self) -> bool {
        true
    }

    #[inline(always)]
    fn try_or_pause(self) -> bool {
        // SAFETY: see the type.
        glibc_locks::take_spin_lock_or_pause(unsafe { AtomicI32::from_ptr(self.0) })
    }
}

inline_lock_hook! {
    take Spin, fn pthread_spin_lock(caller, lock: *mut pthread_spinlock_t) {
        // SAFETY: the program's own call.
        acquire::lock(Spin(lock), caller, move || unsafe { real::pthread_spin_lock(lock) })
    }
}

hook! {
    fn pthread_spin_trylock(caller, lock: *mut pthread_spinlock_t) -> c_int {
        acquire::try_lock(Spin(lock), caller)
    }
}

inline_lock_hook! {
    release Spin, fn pthread_spin_unlock(caller, lock: *mut pthread_spinlock_t) {
        waits::unlock(Spin(lock), caller)
    }
}

hook! {
    fn pthread_spin_init(lock: *mut pthread_spinlock_t, shared: c_int) -> c_int {
        acquire::forget(Spin(lock).address());
        // SAFETY: the program's own call.
        unsafe { real::pthread_spin_init(lock, shared) }
    }
}

hook! {
    fn pthread_spin_destroy(lock: *mut pthread_spinlock_t) -> c_int {
        acquire::forget(Spin(lock).address());
        // SAFETY: the program's own call.
        unsafe { real::pthread_spin_destroy(lock) }
    }
}
