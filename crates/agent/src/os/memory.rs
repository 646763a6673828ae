//! Mapping memory, and reading memory that may not be mapped.

use std::ffi::c_int;
use std::ptr::NonNull;

use nix::errno::Errno;

use super::syscall;
use crate::arch::SMALLEST_PAGE_BYTES;

pub fn page_bytes() -> usize {
    // SAFETY: always safe to call.
    unsafe { libc::getauxval(libc::AT_PAGESZ) as usize }
}

/// The start of the page that holds `address`.
pub fn page_of(address: u64) -> u64 {
    address & !(page_bytes() as u64 - 1)
}

pub(super) fn map(length: usize, flags: c_int, descriptor: c_int) -> Result<NonNull<u8>, Errno> {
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
    let page = address as usize & !(SMALLEST_PAGE_BYTES - 1);
    // SAFETY: the kernel copies the set in, and only then rejects the invalid operation.
    page != 0 && unsafe { syscall!(SYS_rt_sigprocmask, -1i32, page, 0, 8) } == Err(Errno::EINVAL)
}

/// The word at `address`, if that is aligned and can be read.
pub fn read_word(address: u64) -> Option<u64> {
    // SAFETY: an aligned word lies within one page.
    (address.is_multiple_of(8) && is_readable(address))
        .then(|| unsafe { (address as *const u64).read_volatile() })
}

/// Copies an argument that the kernel would check, so a bad pointer must not crash the program.
///
/// # Safety
/// Any bits are a valid `T`, which is no larger than a page.
pub unsafe fn read_argument<T>(pointer: *const T) -> Option<T> {
    let page = |address: u64| address / SMALLEST_PAGE_BYTES as u64;
    let (first, own_page) = (pointer as u64, page(&raw const pointer as u64));
    let last = first.checked_add(size_of::<T>() as u64 - 1)?;
    let may_read = |address| page(address) == own_page || is_readable(address);
    // SAFETY: its pages can be read, and the caller's promise.
    (may_read(first) && (page(last) == page(first) || may_read(last)))
        .then(|| unsafe { pointer.read_unaligned() })
}

/// A large table of atomics that the child of a `fork` must empty, without touching each page.
#[repr(transparent)]
pub struct ClearedAtFork<T>(pub T);

impl<T> std::ops::Deref for ClearedAtFork<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> ClearedAtFork<T> {
    /// # Safety
    /// This is a zero-initialised static of atomics, and the process has one thread.
    pub unsafe fn clear(&self) {
        let (start, size) = (std::ptr::from_ref(self).cast_mut().cast::<u8>(), size_of::<T>());
        let before = start.align_offset(page_bytes()).min(size);
        let whole_pages = (size - before) / page_bytes() * page_bytes();
        // SAFETY: dropping pages of such a static zeroes them. Locked pages cannot be dropped.
        unsafe {
            let dropped =
                syscall!(SYS_madvise, start.add(before), whole_pages, libc::MADV_DONTNEED);
            let after = before + if dropped.is_ok() { whole_pages } else { 0 };
            start.write_bytes(0, before);
            start.add(after).write_bytes(0, size - after);
        }
    }
}

#[test]
fn clearing_reaches_both_ends_of_a_table_and_nothing_beside_it() {
    use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

    #[repr(C)]
    struct Padded(AtomicU8, ClearedAtFork<[AtomicU8; 200_001]>, AtomicU8);
    static ALL: Padded =
        Padded(AtomicU8::new(0), ClearedAtFork([const { AtomicU8::new(0) }; _]), AtomicU8::new(0));
    ALL.1.iter().chain([&ALL.0, &ALL.2]).for_each(|byte| byte.store(1, Relaxed));
    // SAFETY: no other thread uses this static.
    unsafe { ALL.1.clear() };
    assert!(ALL.1.iter().all(|byte| byte.load(Relaxed) == 0));
    assert_eq!((ALL.0.load(Relaxed), ALL.2.load(Relaxed)), (1, 1));
}
