//! The system calls that the agent makes, in forms that are safe in a hook.

use std::ffi::{CStr, c_int};
use std::ptr::NonNull;

use nix::errno::Errno;

use crate::arch::PAGE_BYTES;

/// Makes a system call and gives `Result<usize, Errno>`. Arguments that are left out are zero.
macro_rules! syscall {
    ($name:ident $(, $argument:expr)*) => {
        $crate::sys::outcome($crate::arch::syscall(
            libc::$name,
            $crate::sys::padded(&[$($argument as usize),*]),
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

fn nanoseconds(time: &libc::timespec) -> u64 {
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}

/// `CLOCK_MONOTONIC`, which takes no system call.
#[inline]
pub fn now() -> u64 {
    nanoseconds(&crate::clock::monotonic())
}

/// The processor time of a thread of this process; 0 names the calling thread.
pub fn cpu_time(tid: u32) -> Option<u64> {
    const PER_THREAD_SCHEDULER_CLOCK: i32 = 6;
    let clock = !(tid as i32) << 3 | PER_THREAD_SCHEDULER_CLOCK;
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the pointer is to a timespec.
    unsafe { syscall!(SYS_clock_gettime, clock, &raw mut time) }.ok()?;
    Some(nanoseconds(&time))
}

/// The calling thread's figures, as of the last tick or switch.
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

pub fn stat(path: &CStr) -> Option<libc::stat> {
    let mut status = std::mem::MaybeUninit::uninit();
    // SAFETY: the path ends in a zero, and the kernel fills `status` if it succeeds.
    unsafe {
        syscall!(SYS_newfstatat, libc::AT_FDCWD, path.as_ptr(), status.as_mut_ptr()).ok()?;
        Some(status.assume_init())
    }
}

/// Whether the real user, who is all that an `exec` leaves, may use `path` in this way.
pub fn may_access(path: &CStr, mode: c_int) -> bool {
    // SAFETY: the path ends in a zero.
    unsafe { syscall!(SYS_faccessat, libc::AT_FDCWD, path.as_ptr(), mode) }.is_ok()
}

fn map(length: usize, flags: c_int, descriptor: c_int) -> Result<NonNull<u8>, Errno> {
    let access = libc::PROT_READ | libc::PROT_WRITE;
    // SAFETY: the kernel chooses the address, so nothing is replaced.
    let address = unsafe { syscall!(SYS_mmap, 0, length, access, flags, descriptor) }?;
    NonNull::new(address as *mut u8).ok_or(Errno::ENOMEM)
}

/// Fresh zeroed pages.
pub fn map_private(length: usize) -> Option<NonNull<u8>> {
    map(length, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE, -1).ok()
}

/// # Safety
/// The pages are the caller's, and nothing refers to them any more.
pub unsafe fn unmap(address: *mut u8, length: usize) {
    // SAFETY: the caller's promise.
    let _ = unsafe { syscall!(SYS_munmap, address, length) };
}

/// # Safety
/// `memory` starts a page and may suffer whatever the advice does.
pub unsafe fn advise<T: ?Sized>(memory: &T, advice: c_int) -> Result<usize, Errno> {
    let address = std::ptr::from_ref(memory).cast::<u8>();
    // SAFETY: the caller's promise.
    unsafe { syscall!(SYS_madvise, address, size_of_val(memory), advice) }
}

/// Whether the page at `address` can be read.
pub fn is_readable(address: u64) -> bool {
    let page = address as usize & !(PAGE_BYTES - 1);
    // SAFETY: the kernel copies the set in, and only then rejects the invalid operation.
    page != 0 && unsafe { syscall!(SYS_rt_sigprocmask, -1i32, page, 0, 8) } == Err(Errno::EINVAL)
}

/// The word at `address`, if that is aligned and can be read.
pub fn read_word(address: u64) -> Option<u64> {
    // SAFETY: an aligned word lies within one page.
    (address.is_multiple_of(8) && is_readable(address))
        .then(|| unsafe { (address as *const u64).read_volatile() })
}

/// Changes the calling thread's signal mask, one bit a signal, and returns the old one.
pub fn mask_signals(how: c_int, set: u64) -> u64 {
    let mut old = 0u64;
    // SAFETY: both pointers are to kernel signal sets.
    let _ = unsafe { syscall!(SYS_rt_sigprocmask, how, &raw const set, &raw mut old, 8) };
    old
}

/// A file descriptor. The agent holds one only for moments, since the table is the program's.
pub struct File(pub c_int);

impl File {
    pub fn open(path: &CStr, access: c_int) -> Option<Self> {
        let flags = access | libc::O_CLOEXEC;
        // SAFETY: the path ends in a zero.
        let descriptor = unsafe { syscall!(SYS_openat, libc::AT_FDCWD, path.as_ptr(), flags) };
        Some(Self(descriptor.ok()? as c_int))
    }

    pub fn read_at<'a>(&self, offset: u64, buffer: &'a mut [u8]) -> &'a [u8] {
        // SAFETY: the kernel writes within the buffer.
        let read =
            unsafe { syscall!(SYS_pread64, self.0, buffer.as_mut_ptr(), buffer.len(), offset) };
        &buffer[..read.unwrap_or(0)]
    }

    pub fn length(&self) -> Option<usize> {
        // SAFETY: the arguments are numbers.
        unsafe { syscall!(SYS_lseek, self.0, 0, libc::SEEK_END) }.ok()
    }

    pub fn map_shared(&self, length: usize) -> Result<NonNull<u8>, Errno> {
        map(length, libc::MAP_SHARED, self.0)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { syscall!(SYS_close, self.0) };
    }
}

/// Joins `parts` into a C string in `buffer`, unless they do not fit.
pub fn join<'a, 'b>(
    buffer: &'a mut [u8],
    parts: impl IntoIterator<Item = &'b [u8]>,
) -> Option<&'a CStr> {
    let mut length = 0;
    for part in parts.into_iter().chain([&b"\0"[..]]) {
        buffer.get_mut(length..length + part.len())?.copy_from_slice(part);
        length += part.len();
    }
    CStr::from_bytes_until_nul(buffer).ok()
}

/// A table of atomics that `fork` must empty without touching each page.
#[repr(align(4096))]
pub struct Pages<T>(pub T);

impl<T> Pages<T> {
    /// # Safety
    /// This is a zero-initialised static of atomics, and the process has one thread.
    pub unsafe fn zero(&self) {
        // SAFETY: dropping the pages of such a static zeroes them. Locked pages cannot be dropped.
        unsafe {
            if advise(self, libc::MADV_DONTNEED).is_err() {
                std::ptr::from_ref(self).cast_mut().write_bytes(0, 1);
            }
        }
    }
}
