//! The calls by which a program could take over, block, misplace or send the sampling signal.

use std::ffi::c_int;

use super::entry;
use crate::os::real;
use crate::os::session::{self, Session};
use crate::sampling::{self, SIGNAL, sent_signals, signal_stack};
use libc::{pid_t, pthread_t, sighandler_t, sigset_t};

fn is_sampling_signal(number: c_int) -> bool {
    number == SIGNAL && session::current().is_some_and(Session::is_this_process)
}

fn swap_handler(handler: sighandler_t, flags: c_int) -> sighandler_t {
    let old = sampling::program_action();
    sampling::set_program_action(sampling::action(handler, flags, 0));
    old.sa_sigaction
}

hook! {
    fn sigaction(
        number: c_int,
        new: *const libc::sigaction,
        old: *mut libc::sigaction
    ) -> c_int {
        // SAFETY: the program's own call; its pointers are null or point to actions.
        unsafe {
            if !is_sampling_signal(number) {
                let change = |new| real::sigaction(number, new, old);
                let status = signal_stack::change_action(number, new, old, change);
                // A child process that is not being recorded has inherited our handler.
                if let Some(old) = old.as_mut().filter(|old| status == 0 && sampling::is_ours(old)) {
                    *old = sampling::program_action();
                }
                return status;
            }
            let previous = sampling::program_action();
            if let Some(&new) = new.as_ref() {
                sampling::set_program_action(new);
            }
            if let Some(old) = old.as_mut() {
                *old = previous;
            }
        }
        0
    }
}

hook! {
    fn sigaltstack(new: *const libc::stack_t, old: *mut libc::stack_t) -> c_int {
        // SAFETY: the program's own call.
        unsafe { signal_stack::change(!new.is_null(), old, || real::sigaltstack(new, old)) }
    }
}

hook! {
    fn signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        if is_sampling_signal(number) && handler != libc::SIG_ERR {
            return swap_handler(handler, libc::SA_RESTART);
        }
        // SAFETY: the program's own call.
        unsafe { real::signal(number, handler) }
    }
}

hook! {
    /// What `signal` compiles to in strict ISO C.
    fn __sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        if is_sampling_signal(number) && handler != libc::SIG_ERR {
            return swap_handler(handler, libc::SA_RESETHAND | libc::SA_NODEFER);
        }
        // SAFETY: the program's own call.
        unsafe { real::__sysv_signal(number, handler) }
    }
}

hook! {
    fn bsd_signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        // SAFETY: the program's own call, under its other name.
        unsafe { signal(number, handler) }
    }
}

hook! {
    fn sysv_signal(number: c_int, handler: sighandler_t) -> sighandler_t {
        // SAFETY: as above.
        unsafe { __sysv_signal(number, handler) }
    }
}

hook! {
    fn sigset(number: c_int, handler: sighandler_t) -> sighandler_t {
        const SIG_HOLD: sighandler_t = 2;
        // SAFETY: the program's own call, or the steps that it stands for.
        unsafe {
            if !is_sampling_signal(number) || handler == libc::SIG_ERR {
                return real::sigset(number, handler);
            }
            let (mut only, mut old) = (std::mem::zeroed(), std::mem::zeroed());
            libc::sigaddset(&mut only, SIGNAL);
            let (how, previous) = match handler {
                SIG_HOLD => (libc::SIG_BLOCK, sampling::program_action().sa_sigaction),
                _ => (libc::SIG_UNBLOCK, swap_handler(handler, 0)),
            };
            sigprocmask(how, &only, &mut old);
            if libc::sigismember(&old, SIGNAL) == 1 { SIG_HOLD } else { previous }
        }
    }
}

hook! {
    fn sigignore(number: c_int) -> c_int {
        // SAFETY: ignoring a signal runs no code.
        unsafe { sigaction(number, &sampling::action(libc::SIG_IGN, 0, 0), std::ptr::null_mut()) }
    }
}

hook! {
    fn sigrelse(number: c_int) -> c_int {
        // SAFETY: the steps that the call stands for.
        unsafe {
            let mut only = std::mem::zeroed();
            match libc::sigaddset(&mut only, number) {
                0 => sigprocmask(libc::SIG_UNBLOCK, &only, std::ptr::null_mut()),
                failure => failure,
            }
        }
    }
}

hook! {
    fn pthread_sigmask(
        how: c_int,
        new: *const sigset_t,
        old: *mut sigset_t
    ) -> c_int {
        // SAFETY: the program's own call, with a copy of its set.
        unsafe { sampling::change_mask(how, new, old, |new| real::pthread_sigmask(how, new, old)) }
    }
}

hook! {
    fn sigprocmask(
        how: c_int,
        new: *const sigset_t,
        old: *mut sigset_t
    ) -> c_int {
        // SAFETY: the program's own call, with a copy of its set.
        unsafe { sampling::change_mask(how, new, old, |new| real::sigprocmask(how, new, old)) }
    }
}

/// Calls `send`, which sends signal `number` to the thread whose id `target` gives.
pub(super) fn send<T>(number: c_int, target: impl FnOnce() -> u32, send: impl FnOnce() -> T) -> T {
    if is_sampling_signal(number) { sent_signals::send(target(), send) } else { send() }
}

hook! {
    fn pthread_kill(thread: pthread_t, number: c_int) -> c_int {
        // SAFETY: the program's own call, so `thread` is valid.
        unsafe {
            let target = || super::thread::tid(thread).unwrap_or(0);
            send(number, target, || real::pthread_kill(thread, number))
        }
    }
}

hook! {
    fn tgkill(pid: pid_t, tid: pid_t, number: c_int) -> c_int {
        // SAFETY: the program's own call.
        send(number, || tid as u32, || unsafe { real::tgkill(pid, tid, number) })
    }
}
