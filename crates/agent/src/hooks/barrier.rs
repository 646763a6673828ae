//! Barriers.

use std::ffi::c_int;

use super::entry;
use crate::os::real;
use crate::record::Site;
use crate::shared::address::LockAddress;
use crate::waits::conditions;
use libc::pthread_barrier_t;
use lockprof_profile::live::LockKind;

hook! {
    fn pthread_barrier_wait(caller, barrier: *mut pthread_barrier_t) -> c_int {
        // SAFETY: the program vouches for the barrier. Since glibc 2.23 its third word has been the
        // count, which never changes.
        let parties = unsafe { *barrier.cast::<u32>().add(2) };
        let site = Site::new(LockAddress::new(LockKind::Barrier, barrier), caller);
        // SAFETY: the program's own call.
        let sleep = || unsafe { real::pthread_barrier_wait(barrier) };
        conditions::wait_at_barrier(site, parties.into(), sleep)
    }
}
