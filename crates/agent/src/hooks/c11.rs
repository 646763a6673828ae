//! C11's mutexes and conditions. In glibc they are the POSIX ones with other return codes, but they
//! reach those by internal calls.

use std::ffi::c_int;

use libc::{pthread_cond_t, pthread_mutex_t, timespec};

use super::condition;
use lockprof_profile::live::LockKind;

use super::entry;
use super::mutex::Mutex;
use crate::os::real;
use crate::shared::address::LockAddress;
use crate::waits::conditions::Reach;
use crate::waits::{self, acquire};

/// `thrd_success`, `thrd_busy`, `thrd_nomem`, `thrd_timedout` or `thrd_error`.
#[inline(always)]
fn translate(status: c_int) -> c_int {
    match status {
        0 => 0,
        libc::EBUSY => 1,
        libc::ENOMEM => 3,
        libc::ETIMEDOUT => 4,
        _ => 2,
    }
}

inline_lock_hook! {
    take Mutex, fn mtx_lock(caller, mutex: *mut pthread_mutex_t) {
        // SAFETY: the program's own call, under its other name.
        let block = move || unsafe { real::pthread_mutex_lock(mutex) };
        translate(acquire::lock(Mutex::new(mutex), caller, block))
    }
}

hook! {
    fn mtx_timedlock(caller, mutex: *mut pthread_mutex_t, deadline: *const timespec) -> c_int {
        // SAFETY: as above.
        let block = move || unsafe { real::pthread_mutex_timedlock(mutex, deadline) };
        translate(acquire::lock(Mutex::new(mutex), caller, block))
    }
}

hook! {
    fn mtx_trylock(caller, mutex: *mut pthread_mutex_t) -> c_int {
        translate(acquire::try_lock(Mutex::new(mutex), caller))
    }
}

inline_lock_hook! {
    release Mutex, fn mtx_unlock(caller, mutex: *mut pthread_mutex_t) {
        translate(waits::unlock(Mutex::new(mutex), caller))
    }
}

hook! {
    fn mtx_init(mutex: *mut pthread_mutex_t, kind: c_int) -> c_int {
        acquire::forget(LockAddress::new(LockKind::Mutex, mutex));
        // SAFETY: the program's own call.
        unsafe { real::mtx_init(mutex, kind) }
    }
}

hook! {
    fn cnd_wait(caller, condition: *mut pthread_cond_t, mutex: *mut pthread_mutex_t) -> c_int {
        // SAFETY: the program's own call, under its other name.
        translate(unsafe { condition::wait(caller, condition, mutex) })
    }
}

hook! {
    fn cnd_timedwait(
        caller, condition: *mut pthread_cond_t, mutex: *mut pthread_mutex_t,
        deadline: *const timespec
    ) -> c_int {
        // SAFETY: as above.
        translate(unsafe { condition::wait_until(caller, condition, mutex, None, deadline) })
    }
}

hook! {
    fn cnd_signal(caller, condition: *mut pthread_cond_t) -> c_int {
        // SAFETY: as above.
        translate(unsafe { condition::signal(caller, condition, Reach::One) })
    }
}

hook! {
    fn cnd_broadcast(caller, condition: *mut pthread_cond_t) -> c_int {
        // SAFETY: as above.
        translate(unsafe { condition::signal(caller, condition, Reach::All) })
    }
}
