//! libc's `syscall`, for the calls that have hooks under other names too, and for futexes.

use std::ffi::{c_int, c_long};

use super::{futex, masked_waits, signal};
use crate::arch::Caller;
use crate::real;

syscall_hook! {
    libc::SYS_futex, libc::SYS_tgkill => dispatch;
    libc::SYS_rt_sigsuspend, libc::SYS_ppoll, libc::SYS_pselect6, libc::SYS_epoll_pwait,
    libc::SYS_epoll_pwait2, libc::SYS_io_uring_enter => masked_waits::observe_syscall
}

extern "C" fn dispatch(caller: Caller, arguments: &[usize; 6], number: c_long) -> c_long {
    if number == libc::SYS_futex {
        return futex::futex(caller, arguments);
    }
    let &[pid, tid, signal, ..] = arguments;
    // SAFETY: the program's own call.
    let send = || unsafe { real::syscall(number, pid, tid, signal, 0, 0, 0) };
    signal::send(signal as c_int, || tid as u32, send)
}
