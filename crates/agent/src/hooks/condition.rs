//! Condition variables, whose waits release and retake their mutex inside glibc.

use std::ffi::c_int;

use libc::{clockid_t, pthread_cond_t, pthread_mutex_t, timespec};
use lockprof_profile::live::LockKind;

use super::entry;
use super::is_valid;
use super::mutex::Mutex;
use crate::arch::Caller;
use crate::os::{glibc_locks, real};
use crate::record::Site;
use crate::shared::address::LockAddress;
use crate::waits::conditions::{self, Reach};

#[inline(always)]
fn address(condition: *mut pthread_cond_t) -> LockAddress {
    // SAFETY: the program vouches for the condition when it calls a hook.
    LockAddress::of(LockKind::Condition, condition, unsafe { glibc_locks::is_shared(condition) })
}

/// # Safety
/// As for `pthread_cond_wait`.
pub(super) unsafe fn wait(
    caller: Caller,
    condition: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
) -> c_int {
    // SAFETY: the caller's promise.
    let sleep = || unsafe { real::pthread_cond_wait(condition, mutex) };
    conditions::wait_on_condition(address(condition), Mutex::new(mutex), caller, sleep)
}

/// Without a `clock`, the deadline is on the condition's own.
///
/// # Safety
/// As for `pthread_cond_clockwait`.
pub(super) unsafe fn wait_until(
    caller: Caller,
    condition: *mut pthread_cond_t,
    mutex: *mut pthread_mutex_t,
    clock: Option<clockid_t>,
    deadline: *const timespec,
) -> c_int {
    // SAFETY: the caller's promise.
    unsafe {
        let sleep = || match clock {
            Some(clock) => real::pthread_cond_clockwait(condition, mutex, clock, deadline),
            None => real::pthread_cond_timedwait(condition, mutex, deadline),
        };
        match is_valid(clock.unwrap_or(libc::CLOCK_REALTIME), deadline) {
            true => {
                conditions::wait_on_condition(address(condition), Mutex::new(mutex), caller, sleep)
            }
            false => sleep(),
        }
    }
}

/// # Safety
/// As for `pthread_cond_signal`.
#[inline(always)]
pub(super) unsafe fn signal(caller: Caller, condition: *mut pthread_cond_t, reach: Reach) -> c_int {
    // SAFETY: the caller's promise.
    conditions::signal(Site::new(address(condition), caller), reach, || unsafe {
        match reach {
            Reach::One => real::pthread_cond_signal(condition),
            Reach::All => real::pthread_cond_broadcast(condition),
        }
    })
}

hook! {
    fn pthread_cond_wait(
        caller, condition: *mut pthread_cond_t, mutex: *mut pthread_mutex_t
    ) -> c_int {
        // SAFETY: the program's own call.
        unsafe { wait(caller, condition, mutex) }
    }
}

hook! {
    fn pthread_cond_timedwait(
        caller, condition: *mut pthread_cond_t, mutex: *mut pthread_mutex_t,
        deadline: *const timespec
    ) -> c_int {
        // SAFETY: the program's own call.
        unsafe { wait_until(caller, condition, mutex, None, deadline) }
    }
}

hook! {
    fn pthread_cond_clockwait(
        caller, condition: *mut pthread_cond_t, mutex: *mut pthread_mutex_t, clock: clockid_t,
        deadline: *const timespec
    ) -> c_int {
        // SAFETY: the program's own call.
        unsafe { wait_until(caller, condition, mutex, Some(clock), deadline) }
    }
}

hook! {
    fn pthread_cond_signal(caller, condition: *mut pthread_cond_t) -> c_int {
        // SAFETY: the program's own call.
        unsafe { signal(caller, condition, Reach::One) }
    }
}

hook! {
    fn pthread_cond_broadcast(caller, condition: *mut pthread_cond_t) -> c_int {
        // SAFETY: the program's own call.
        unsafe { signal(caller, condition, Reach::All) }
    }
}

hook! {
    /// A reference with no version finds the hooks above, but glibc's oldest version of anything
    /// else. So this and `pthread_cond_destroy` are hooked only to give such a caller one layout of
    /// condition variable.
    fn pthread_cond_init(
        condition: *mut pthread_cond_t,
        attributes: *const libc::pthread_condattr_t
    ) -> c_int {
        // SAFETY: the program's own call.
        unsafe { real::pthread_cond_init(condition, attributes) }
    }
}

hook! {
    fn pthread_cond_destroy(condition: *mut pthread_cond_t) -> c_int {
        // SAFETY: the program's own call.
        unsafe { real::pthread_cond_destroy(condition) }
    }
}
