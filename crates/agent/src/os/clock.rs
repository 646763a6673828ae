//! The kernel's clocks, reached without libc. The program may have its own `clock_gettime`, which
//! may give a false time, count its calls or take a lock.

use std::ffi::c_int;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use libc::{clockid_t, timespec};

use super::loader::Image;
use super::syscall;
use crate::arch::{self, VDSO_CLOCK};

type Read = unsafe extern "C" fn(clockid_t, *mut timespec) -> c_int;

/// The system call or the vDSO's function. Relaxed: either gives the right time.
static READ: AtomicPtr<()> = AtomicPtr::new(by_system_call as Read as *mut ());

/// The cycle counter and the clock at one moment. Relaxed: they are set before any thread attaches.
static ORIGIN: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];

unsafe extern "C" fn by_system_call(clock: clockid_t, time: *mut timespec) -> c_int {
    // SAFETY: the caller vouches for `time`.
    unsafe { syscall!(SYS_clock_gettime, clock, time) }.map_or(-1, |_| 0)
}

/// Finds the vDSO's `clock_gettime`, which needs no system call, if the kernel offers it.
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
    ORIGIN[1].store(now(), Ordering::Relaxed);
}

/// Converts `cycles` to nanoseconds, by the rate of the cycle counter from the process's start
/// until `now`.
pub fn nanoseconds_in(cycles: u64, now: u64) -> u64 {
    let [first_cycle, first_time] = ORIGIN.each_ref().map(|word| word.load(Ordering::Relaxed));
    let all_cycles = arch::cycles().saturating_sub(first_cycle).max(cycles).max(1);
    (u128::from(cycles) * u128::from(now.saturating_sub(first_time)) / u128::from(all_cycles))
        as u64
}

#[inline]
fn monotonic() -> timespec {
    let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `READ` is a function of this type, and the pointer is to a time.
    unsafe {
        let read = std::mem::transmute::<*mut (), Read>(READ.load(Ordering::Relaxed));
        read(libc::CLOCK_MONOTONIC, &mut time);
    }
    time
}

fn nanoseconds(time: &libc::timespec) -> u64 {
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// `CLOCK_MONOTONIC`, which takes no system call.
#[inline]
pub fn now() -> u64 {
    nanoseconds(&monotonic())
}

/// The processor time of a thread of this process; 0 names the calling thread.
pub fn cpu_time(tid: u32) -> Option<u64> {
    const PER_THREAD_SCHEDULER_CLOCK: i32 = 6;
    thread_clock(tid, PER_THREAD_SCHEDULER_CLOCK)
}

/// The calling thread's time in user code, which most kernels count in whole ticks.
pub fn user_time() -> Option<u64> {
    const PER_THREAD_USER_CLOCK: i32 = 5;
    thread_clock(0, PER_THREAD_USER_CLOCK)
}

fn thread_clock(tid: u32, kind: i32) -> Option<u64> {
    let clock = !(tid as i32) << 3 | kind;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a timespec.
    unsafe { syscall!(SYS_clock_gettime, clock, &raw mut time) }.ok()?;
    Some(nanoseconds(&time))
}

/// The calling thread's resource usage, as of the last timer tick or context switch.
#[derive(Clone, Copy)]
pub struct Usage {
    pub cpu: u64,
    /// How often it has left the processor, and how often that was to sleep.
    pub switches: u64,
    pub sleeps: u64,
    /// The blocks that it has read from disks, or written for them.
    pub blocks: u64,
    pub page_faults: u64,
}

pub fn usage() -> Option<Usage> {
    let mut usage = std::mem::MaybeUninit::<libc::rusage>::uninit();
    // SAFETY: the kernel fills `usage` if it succeeds.
    let usage = unsafe {
        syscall!(SYS_getrusage, libc::RUSAGE_THREAD, usage.as_mut_ptr()).ok()?;
        usage.assume_init()
    };
    let nanoseconds = |time: libc::timeval| (time.tv_sec * 1_000_000 + time.tv_usec) as u64 * 1000;
    Some(Usage {
        cpu: nanoseconds(usage.ru_utime) + nanoseconds(usage.ru_stime),
        switches: (usage.ru_nvcsw + usage.ru_nivcsw) as u64,
        sleeps: usage.ru_nvcsw as u64,
        blocks: (usage.ru_inblock + usage.ru_oublock) as u64,
        page_faults: (usage.ru_minflt + usage.ru_majflt) as u64,
    })
}

#[test]
fn the_quick_form_is_found_and_agrees_with_libc() {
    prepare();
    assert_ne!(READ.load(Ordering::Relaxed), by_system_call as Read as *mut ());
    let by_libc = || std::time::Duration::from(nix::time::ClockId::CLOCK_MONOTONIC.now().unwrap());
    let (before, ours, after) = (by_libc(), now(), by_libc());
    assert!((before.as_nanos()..=after.as_nanos()).contains(&ours.into()));
}
