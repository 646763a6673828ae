//! Reading stack memory without faulting, however wrong the unwind information is.

use std::ffi::c_void;

use crate::arch::SMALLEST_PAGE_BYTES;
use crate::os;

unsafe extern "C" {
    /// The stack pointer with which the process began.
    static __libc_stack_end: *const c_void;
}

fn start_of_process() -> u64 {
    // SAFETY: the loader sets this once, before any of our code runs.
    unsafe { __libc_stack_end as u64 }
}

/// A range that is certainly within the thread's own stack.
#[derive(Clone, Copy)]
pub struct Stack {
    low: u64,
    high: u64,
    /// Only the frames that start the thread are at or above this.
    root: u64,
}

impl Stack {
    pub const UNKNOWN: Self = Self { low: 0, high: 0, root: u64::MAX };

    pub fn of_main_thread() -> Self {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: the pointer is to an `rlimit`.
        unsafe { libc::getrlimit(libc::RLIMIT_STACK, &mut limit) };
        // Arguments and the environment count against the limit too.
        let high = start_of_process();
        Self { low: high - limit.rlim_cur.min(64 << 20) / 2, high, root: high - 64 }
    }

    /// glibc puts a thread's descriptor at the top of its stack. `pthread_getattr_np` would be
    /// exact, but it calls `malloc`.
    pub fn of_new_thread(size: usize, entry_pointer: u64) -> Self {
        const DESCRIPTOR_BYTES: usize = 8 << 10;
        // SAFETY: always safe to call.
        let high = unsafe { libc::pthread_self() };
        let low = high.saturating_sub(size.saturating_sub(DESCRIPTOR_BYTES) as u64);
        Self { low, high, root: entry_pointer }
    }

    pub fn contains(self, pointer: u64) -> bool {
        (self.low..self.high).contains(&pointer)
    }

    pub fn is_root(self, pointer: u64) -> bool {
        (self.root..=self.high).contains(&pointer)
    }

    /// Wrong on a coroutine's or signal handler's stack that is an array within this one.
    pub fn room_below(self, pointer: u64) -> u64 {
        if self.contains(pointer) { pointer - self.low } else { 0 }
    }

    pub fn is_start_of_process(self, pointer: u64) -> bool {
        pointer.abs_diff(start_of_process()) <= 16
    }
}

/// Reads the frames above a stack pointer. It checks each page first, even of the thread's own
/// stack: the program may have protected a part of that, or put a coroutine's guard page inside it.
pub struct Reader {
    floor: u64,
    readable: std::ops::Range<u64>,
}

impl Reader {
    pub fn above(pointer: u64) -> Self {
        Self { floor: pointer, readable: 0..0 }
    }

    #[inline]
    pub fn read(&mut self, address: u64) -> Option<u64> {
        if !address.is_multiple_of(8) || !(self.readable.contains(&address) || self.probe(address))
        {
            return None;
        }
        // SAFETY: the address is aligned, and in a page just found readable.
        Some(unsafe { (address as *const u64).read_volatile() })
    }

    fn probe(&mut self, address: u64) -> bool {
        let readable = address >= self.floor && os::is_readable(address);
        if readable {
            let page = address & !(SMALLEST_PAGE_BYTES as u64 - 1);
            self.readable = page.max(self.floor)..page + SMALLEST_PAGE_BYTES as u64;
        }
        readable
    }
}

#[test]
fn a_reader_on_an_unknown_stack_refuses_what_would_fault() {
    let value = 7u64;
    let mut reader = Reader::above(8);
    assert_eq!(reader.read(&raw const value as u64), Some(7));
    for address in [0, 8, 4096, 1 << 47, u64::MAX - 7, &raw const value as u64 + 1] {
        assert_eq!(reader.read(address), None);
    }
}
