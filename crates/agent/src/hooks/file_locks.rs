//! `flock`, `lockf` and the locks of `fcntl`. A call that may block is first made in the form that cannot.

use std::ffi::c_int;

use libc::{F_OFD_SETLK, F_OFD_SETLKW, F_SETLK, F_SETLKW, off_t};

use super::{entry, pthread_testcancel};
use crate::arch::Caller;
use crate::os::{self, real, syscall};
use crate::state::Local;
use crate::state::file_locks::Region;
use crate::waits::files;

/// The locks of `flock` are separate from those on bytes, so they stand at an offset that no file has.
const FLOCK: u64 = 1 << 63;

hook! {
    fn flock(caller, descriptor: c_int, operation: c_int) -> c_int {
        // SAFETY: the arguments are numbers.
        let call = |extra| unsafe { real::flock(descriptor, operation | extra) };
        let region = Region { descriptor, start: FLOCK, end: u64::MAX };
        match operation & !libc::LOCK_NB {
            libc::LOCK_SH | libc::LOCK_EX => {
                let block = (operation & libc::LOCK_NB == 0).then_some(|| call(0));
                files::lock(caller, region, || call(libc::LOCK_NB), block)
            }
            other => {
                if other == libc::LOCK_UN {
                    files::release(caller, region);
                }
                call(0)
            }
        }
    }
}

fn bytes(descriptor: c_int, whence: c_int, start: off_t, length: off_t) -> Region {
    let origin = match whence {
        libc::SEEK_CUR => {
            // SAFETY: the arguments are numbers, and the offset stays as it is.
            unsafe { syscall!(SYS_lseek, descriptor, 0, whence) }.unwrap_or(0) as off_t
        }
        libc::SEEK_END => os::stat_descriptor(descriptor).map_or(0, |file| file.st_size),
        _ => 0,
    };
    let start = origin.saturating_add(start).saturating_add(length.min(0)).max(0) as u64;
    let end =
        if length == 0 { FLOCK } else { start.saturating_add(length.unsigned_abs()).min(FLOCK) };
    Region { descriptor, start, end }
}

/// `call` is the program's own call, with another command.
#[inline(always)]
fn control(
    caller: Caller,
    descriptor: c_int,
    command: c_int,
    argument: usize,
    call: impl Fn(c_int) -> c_int,
) -> c_int {
    let at_once = match command {
        F_SETLK | F_SETLKW => F_SETLK,
        F_OFD_SETLK | F_OFD_SETLKW => F_OFD_SETLK,
        _ => return call(command),
    };
    // SAFETY: the struct is made of numbers.
    let Some(wanted) = (unsafe { os::read_argument(argument as *const libc::flock) }) else {
        return call(command);
    };
    let region = bytes(descriptor, wanted.l_whence.into(), wanted.l_start, wanted.l_len);
    if c_int::from(wanted.l_type) == libc::F_UNLCK {
        files::release(caller, region);
        return call(command);
    }
    let block = (command != at_once).then(|| {
        // SAFETY: the blocking form is a cancellation point even if it need not wait.
        unsafe { pthread_testcancel() };
        || call(command)
    });
    files::lock(caller, region, || call(at_once), block)
}

/// `call` is the program's own call, with another command.
fn lock_from_offset(
    caller: Caller,
    descriptor: c_int,
    command: c_int,
    length: off_t,
    call: impl Fn(c_int) -> c_int,
) -> c_int {
    let region = bytes(descriptor, libc::SEEK_CUR, 0, length);
    match command {
        libc::F_LOCK | libc::F_TLOCK => {
            let block = (command == libc::F_LOCK).then(|| {
                // SAFETY: as in `control`.
                unsafe { pthread_testcancel() };
                || call(command)
            });
            files::lock(caller, region, || call(libc::F_TLOCK), block)
        }
        other => {
            if other == libc::F_ULOCK {
                files::release(caller, region);
            }
            call(command)
        }
    }
}

macro_rules! byte_locks {
    ($fcntl:ident $lockf:ident) => {
        hook! {
            fn $fcntl(caller, descriptor: c_int, command: c_int, argument: usize) -> c_int {
                // SAFETY: the program's own call. Its third argument, if any, is in this register.
                control(caller, descriptor, command, argument, |command| unsafe { real::$fcntl(descriptor, command, argument) })
            }
        }
        hook! {
            fn $lockf(caller, descriptor: c_int, command: c_int, length: off_t) -> c_int {
                // SAFETY: the arguments are numbers.
                lock_from_offset(caller, descriptor, command, length, |command| unsafe { real::$lockf(descriptor, command, length) })
            }
        }
    };
}

byte_locks!(fcntl lockf);
byte_locks!(fcntl64 lockf64);

observing_hook!(close, always before_close);

extern "C" fn before_close(caller: Caller, next: &entry::Next, arguments: &[usize; 6]) -> u64 {
    // The child of a `vfork` shares this thread's variables, and closes descriptors of its own.
    if !Local::get().file_locks.is_empty() && os::tid() == Local::get().tid.get() {
        files::release(
            caller,
            Region { descriptor: arguments[0] as c_int, start: 0, end: u64::MAX },
        );
    }
    next.address()
}
