//! Raw system calls, which set no `errno`, are no cancellation points and pass through no hook.

use std::ffi::c_int;

use nix::errno::Errno;

/// Makes a system call and gives `Result<usize, Errno>`. Arguments that are left out are zero.
macro_rules! syscall {
    ($name:ident $(, $argument:expr)*) => {
        $crate::os::outcome($crate::arch::syscall(
            libc::$name,
            $crate::os::padded(&[$($argument as usize),*]),
        ))
    };
}
pub(crate) use syscall;

#[inline(always)]
pub fn padded(arguments: &[usize]) -> [usize; 6] {
    std::array::from_fn(|index| arguments.get(index).copied().unwrap_or(0))
}

#[inline(always)]
pub fn outcome(result: isize) -> Result<usize, Errno> {
    if (-4095..0).contains(&result) {
        Err(Errno::from_raw(-result as i32))
    } else {
        Ok(result as usize)
    }
}

pub fn pid() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { syscall!(SYS_getpid) }.unwrap_or(0) as u32
}

pub fn tid() -> u32 {
    // SAFETY: takes no arguments.
    unsafe { syscall!(SYS_gettid) }.unwrap_or(0) as u32
}

/// The calling thread's name, padded with zeros.
pub fn thread_name() -> [u8; 16] {
    let mut name = [0; 16];
    // SAFETY: the kernel writes at most 16 bytes.
    let _ = unsafe { syscall!(SYS_prctl, libc::PR_GET_NAME, name.as_mut_ptr()) };
    name
}

/// Changes the calling thread's signal mask, which has one bit for each signal, and returns the old
/// one.
pub fn mask_signals(how: c_int, set: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: both pointers are to kernel signal sets.
    let _ = unsafe { syscall!(SYS_rt_sigprocmask, how, &raw const set, &raw mut old, 8) };
    old
}
