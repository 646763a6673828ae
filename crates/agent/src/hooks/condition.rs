//! Condition waits, which release and retake their mutex inside glibc.
//!
//! These are cancellation points, so no value with a destructor may be alive across them.

use std::ffi::c_int;

use libc::{clockid_t, pthread_cond_t, pthread_mutex_t, timespec};

use super::mutex::Mutex;
use crate::{locking, real};

hook! {
    fn pthread_cond_wait(
        caller, condition: *mut pthread_cond_t, mutex: *mut pthread_mutex_t
    ) -> c_int {
        // SAFETY: the program's own call.
        let sleep = || unsafe { real::pthread_cond_wait(condition, mutex) };
        locking::release_during(Mutex(mutex), caller, sleep)
    }
}

hook! {
    fn pthread_cond_timedwait(
        caller, condition: *mut pthread_cond_t, mutex: *mut pthread_mutex_t,
        deadline: *const timespec
    ) -> c_int {
        // SAFETY: the program's own call.
        let sleep = || unsafe { real::pthread_cond_timedwait(condition, mutex, deadline) };
        locking::release_during(Mutex(mutex), caller, sleep)
    }
}

hook! {
    fn pthread_cond_clockwait(
        caller, condition: *mut pthread_cond_t, mutex: *mut pthread_mutex_t, clock: clockid_t,
        deadline: *const timespec
    ) -> c_int {
        // SAFETY: the program's own call.
        let sleep = || unsafe { real::pthread_cond_clockwait(condition, mutex, clock, deadline) };
        locking::release_during(Mutex(mutex), caller, sleep)
    }
}
