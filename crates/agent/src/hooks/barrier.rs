//! Barriers.

use std::ffi::c_int;

use libc::pthread_barrier_t;
use lockprof_profile::live::LockKind;

use crate::address::LockAddress;
use crate::table::Site;
use crate::{real, signalling};

hook! {
    fn pthread_barrier_wait(caller, barrier: *mut pthread_barrier_t) -> c_int {
        // SAFETY: the program vouches for the barrier. Since glibc 2.23 its third word has been the
        // count, which never changes.
        let parties = unsafe { *barrier.cast::<u32>().add(2) };
        let site = Site::new(LockAddress::new(LockKind::Barrier, barrier), caller);
        // SAFETY: the program's own call.
        let sleep = || unsafe { real::pthread_barrier_wait(barrier) };
        signalling::wait_at_barrier(site, parties.into(), sleep)
    }
}
