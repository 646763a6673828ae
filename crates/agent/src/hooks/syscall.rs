//! libc's `syscall`, for the two calls that matter.

use std::ffi::{c_int, c_long};

use super::{futex, signal};
use crate::arch::Caller;
use crate::real;

syscall_hook!(libc::SYS_futex, libc::SYS_tgkill => dispatch);

extern "C" fn dispatch(caller: Caller, arguments: &[usize; 6], number: c_long) -> c_long {
    if number == libc::SYS_futex {
        return futex::futex(caller, arguments);
    }
    let &[pid, tid, signal, ..] = arguments;
    // SAFETY: the program's own call.
    let send = || unsafe { real::syscall(number, pid, tid, signal, 0, 0, 0) };
    signal::send(signal as c_int, || tid as u32, send)
}
