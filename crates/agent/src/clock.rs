//! The kernel's clock, reached past libc: the program may have its own `clock_gettime`, which may
//! lie, count its calls or take a lock.

use std::ffi::c_int;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use libc::{clockid_t, timespec};

use crate::arch::{self, VDSO_CLOCK};
use crate::loader::Image;
use crate::sys::{self, syscall};

type Read = unsafe extern "C" fn(clockid_t, *mut timespec) -> c_int;

/// Relaxed: either function will do.
static READ: AtomicPtr<()> = AtomicPtr::new(by_system_call as Read as *mut ());

/// The cycle counter and the clock at one moment. Relaxed: they are set before any thread attaches.
static ORIGIN: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

unsafe extern "C" fn by_system_call(clock: clockid_t, time: *mut timespec) -> c_int {
    // SAFETY: the caller vouches for `time`.
    unsafe { syscall!(SYS_clock_gettime, clock, time) }.map_or(-1, |_| 0)
}

/// Finds the form that needs no system call, if the kernel offers it.
pub fn prepare() {
    // SAFETY: the vDSO stays mapped, and is linked to start at zero.
    let image = match unsafe { libc::getauxval(libc::AT_SYSINFO_EHDR) } {
        0 => None,
        // SAFETY: as above.
        start => unsafe { Image::at(start, start) },
    };
    if let Some(address) = image.and_then(|image| image.dynamic()?.export(VDSO_CLOCK)) {
        READ.store(address as *mut (), Ordering::Relaxed);
    }
    ORIGIN[0].store(arch::cycles(), Ordering::Relaxed);
    ORIGIN[1].store(sys::now(), Ordering::Relaxed);
}

/// By the rate of the cycle counter from the process's start until `now`.
pub fn nanoseconds_in(cycles: u64, now: u64) -> u64 {
    let [first_cycle, first_time] = ORIGIN.each_ref().map(|word| word.load(Ordering::Relaxed));
    let all_cycles = arch::cycles().saturating_sub(first_cycle).max(cycles).max(1);
    (u128::from(cycles) * u128::from(now.saturating_sub(first_time)) / u128::from(all_cycles))
        as u64
}

#[inline]
pub fn monotonic() -> timespec {
    let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `READ` is a function of this type, and the pointer is to a time.
    unsafe {
        let read = std::mem::transmute::<*mut (), Read>(READ.load(Ordering::Relaxed));
        read(libc::CLOCK_MONOTONIC, &mut time);
    }
    time
}

#[test]
fn the_quick_form_is_found_and_agrees_with_libc() {
    prepare();
    assert_ne!(READ.load(Ordering::Relaxed), by_system_call as Read as *mut ());
    let by_libc = || std::time::Duration::from(nix::time::ClockId::CLOCK_MONOTONIC.now().unwrap());
    let (before, ours, after) = (by_libc(), crate::sys::now(), by_libc());
    assert!((before.as_nanos()..=after.as_nanos()).contains(&ours.into()));
}
