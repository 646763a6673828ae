//! Sleeping and yielding, which may be how a thread waits for a lock.

use std::ffi::{c_int, c_uint};

use libc::{clockid_t, timespec};

use super::entry;
use crate::os::real;
use crate::os::session::{self, Session};
use crate::waits::polling;

macro_rules! sleeps {
    ($(fn $name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {$(
        hook! {
            fn $name(caller $(, $argument: $type)*) -> $result {
                // SAFETY: the program's own call.
                polling::sleep(caller, || unsafe { real::$name($($argument),*) })
            }
        }
    )*};
}

sleeps! {
    fn sleep(seconds: c_uint) -> c_uint;
    fn usleep(microseconds: c_uint) -> c_int;
    fn nanosleep(time: *const timespec, left: *mut timespec) -> c_int;
    fn thrd_sleep(time: *const timespec, left: *mut timespec) -> c_int;
    fn clock_nanosleep(clock: clockid_t, flags: c_int, time: *const timespec, left: *mut timespec) -> c_int;
}

hook! {
    fn sched_yield(caller) -> c_int {
        let process = session::current().and_then(Session::record);
        if let Some(process) = process.filter(|process| process.yield_hook.get() == 0) {
            process.yield_hook.set(sched_yield as *const () as u64);
        }
        // SAFETY: it takes no argument.
        polling::time_yield(caller, || unsafe { real::sched_yield() })
    }
}
