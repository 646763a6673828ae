//! Calls that replace the signal mask while they wait. The hooks only note the call for the signal
//! handler, and nothing of the agent is on the stack while it runs.

use super::entry;
use crate::arch::Caller;
use crate::sampling::{SIGNAL, masked_wait};
use crate::waits::risks;
use std::ffi::c_int;

/// Each of these is also I/O or sleep, and so a risk of the section that has it.
macro_rules! masked_waits {
    ($($name:ident => $number:ident,)*) => {$(
        observing_hook!($name, always observe::<{ libc::$number }>);
    )*};
}

masked_waits! {
    sigsuspend => SYS_rt_sigsuspend,
    pselect => SYS_pselect6,
    ppoll => SYS_ppoll,
    __ppoll_chk => SYS_ppoll,
    epoll_pwait => SYS_epoll_pwait,
    epoll_pwait2 => SYS_epoll_pwait2,
}

extern "C" fn observe<const NUMBER: i64>(
    caller: Caller,
    next: &entry::Next,
    arguments: &[usize; 6],
) -> u64 {
    risks::note_transfer(caller);
    masked_wait::note(caller, NUMBER, Some(arguments[0]));
    next.address()
}

// What `sigpause` compiles to. It unblocks only the signal that it is given.
observing_hook!(__xpg_sigpause, always observe_pause);

extern "C" fn observe_pause(caller: Caller, next: &entry::Next, arguments: &[usize; 6]) -> u64 {
    if arguments[0] as c_int == SIGNAL {
        masked_wait::note(caller, libc::SYS_rt_sigsuspend, None);
    }
    next.address()
}

/// For the same calls, made through `syscall`.
pub(super) extern "C" fn observe_syscall(
    caller: Caller,
    next: &entry::Next,
    arguments: &[usize; 6],
) -> u64 {
    masked_wait::note(caller, arguments[0] as i64, Some(arguments[1]));
    next.address()
}
