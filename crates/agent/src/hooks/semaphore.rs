//! Semaphores.

use std::ffi::c_int;

use libc::{clockid_t, sem_t, timespec};
use lockprof_profile::live::LockKind;
use nix::errno::Errno;

use super::entry;
use super::{is_valid, pthread_testcancel};
use crate::arch::Caller;
use crate::os::real;
use crate::record::Site;
use crate::shared::address::LockAddress;
use crate::waits::conditions::{self, Reach};

#[inline(always)]
fn address(semaphore: *mut sem_t) -> LockAddress {
    // SAFETY: the program vouches for the semaphore when it calls a hook. Since glibc 2.21 its third
    // word has said whether processes share it, and never changes.
    let is_shared = unsafe { *semaphore.cast::<u32>().add(2) } != 0;
    LockAddress::of(LockKind::Semaphore, semaphore, is_shared)
}

hook! {
    fn sem_trywait(semaphore: *mut sem_t) -> c_int {
        let address = address(semaphore);
        // SAFETY: the program's own call.
        let status = unsafe { real::sem_trywait(semaphore) };
        if status == 0 {
            conditions::pass_at_once(address);
        }
        status
    }
}

/// # Safety
/// `sleep` is a wait on `semaphore` that the program has asked for.
unsafe fn wait(caller: Caller, semaphore: *mut sem_t, sleep: impl FnOnce() -> c_int) -> c_int {
    let errno = Errno::last_raw();
    // SAFETY: the caller's promise.
    if unsafe { sem_trywait(semaphore) } == 0 {
        return 0;
    }
    Errno::set_raw(errno);
    let site = Site::new(address(semaphore), caller);
    if conditions::wait_on_semaphore(site, || sleep() == 0) { 0 } else { -1 }
}

hook! {
    fn sem_wait(caller, semaphore: *mut sem_t) -> c_int {
        // SAFETY: the program's own call, which is a cancellation point even if it need not wait.
        unsafe {
            pthread_testcancel();
            wait(caller, semaphore, || real::sem_wait(semaphore))
        }
    }
}

hook! {
    fn sem_timedwait(caller, semaphore: *mut sem_t, deadline: *const timespec) -> c_int {
        // SAFETY: as above.
        unsafe {
            let sleep = || real::sem_timedwait(semaphore, deadline);
            if !is_valid(libc::CLOCK_REALTIME, deadline) {
                return sleep();
            }
            pthread_testcancel();
            wait(caller, semaphore, sleep)
        }
    }
}

hook! {
    fn sem_clockwait(
        caller, semaphore: *mut sem_t, clock: clockid_t, deadline: *const timespec
    ) -> c_int {
        // SAFETY: the program's own call. glibc makes it a cancellation point only if it waits.
        unsafe {
            let sleep = || real::sem_clockwait(semaphore, clock, deadline);
            if is_valid(clock, deadline) { wait(caller, semaphore, sleep) } else { sleep() }
        }
    }
}

hook! {
    fn sem_post(caller, semaphore: *mut sem_t) -> c_int {
        // SAFETY: the program's own call.
        let post = || unsafe { real::sem_post(semaphore) };
        conditions::signal(Site::new(address(semaphore), caller), Reach::One, post)
    }
}
