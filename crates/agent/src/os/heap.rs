//! The agent's allocator. It takes no lock and never calls the program's `malloc`.
//!
//! Small blocks are cut from slabs and never freed: hash tables outlive their threads and only
//! double in size, so the waste is bounded. Large blocks are mappings of their own.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::UnsafeCell;
use std::ptr::{NonNull, null_mut};
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering};

use crate::os;

const LARGE: usize = 32 << 10;
/// Blocks are whole cache lines, so that two threads' blocks never share one.
const LINE: usize = 64;

#[repr(C, align(64))]
struct Slab {
    bytes: UnsafeCell<[u8; (256 << 10) - LINE]>,
    used: AtomicUsize,
}

impl Slab {
    fn cut(&self, size: usize) -> Option<*mut u8> {
        // Relaxed: the addition alone makes the range this caller's.
        let start = self.used.fetch_add(size, Ordering::Relaxed);
        (start + size <= size_of_val(&self.bytes))
            .then(|| self.bytes.get().cast::<u8>().wrapping_add(start))
    }
}

pub struct Heap {
    current: AtomicPtr<Slab>,
    /// Serves the allocations that are under way when the kernel refuses memory. Rust would abort
    /// if one failed.
    reserve: Slab,
    exhausted: AtomicBool,
}

// SAFETY: a slab's bytes are reached only through the disjoint ranges that `cut` hands out.
unsafe impl Sync for Heap {}

impl Heap {
    pub const fn new() -> Self {
        // SAFETY: zero is a null pointer, an unused slab and false.
        unsafe { std::mem::zeroed() }
    }

    /// Whether it is still safe to begin something that cannot report a failure to allocate.
    pub fn has_room(&self) -> bool {
        // Relaxed: the reserve covers a late view.
        !self.exhausted.load(Ordering::Relaxed)
    }

    fn cut(&self, size: usize) -> Option<*mut u8> {
        loop {
            // Relaxed throughout: a new slab is zero pages, so there is nothing to publish.
            let current = self.current.load(Ordering::Relaxed);
            // SAFETY: a slab that was installed is never unmapped.
            if let Some(block) = unsafe { current.as_ref() }.and_then(|slab| slab.cut(size)) {
                return Some(block);
            }
            let Some(fresh) = os::map_private(size_of::<Slab>()).map(NonNull::as_ptr) else {
                self.exhausted.store(true, Ordering::Relaxed);
                return self.reserve.cut(size);
            };
            let relaxed = Ordering::Relaxed;
            if self.current.compare_exchange(current, fresh.cast(), relaxed, relaxed).is_err() {
                // SAFETY: another thread's slab won, so nobody has seen this one.
                unsafe { os::unmap(fresh, size_of::<Slab>()) };
            }
        }
    }
}

// SAFETY: blocks are disjoint, aligned as checked, and valid until `dealloc`.
unsafe impl GlobalAlloc for Heap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let block = match layout.size() {
            _ if layout.align() > LINE => None,
            size @ LARGE.. => os::map_private(size).map(NonNull::as_ptr),
            size => self.cut(size.next_multiple_of(LINE)),
        };
        block.unwrap_or(null_mut())
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        if layout.size() >= LARGE {
            // SAFETY: `alloc` mapped exactly this, and the caller is done with it.
            unsafe { os::unmap(block, layout.size()) };
        }
    }
}

#[test]
fn blocks_from_racing_threads_do_not_overlap() {
    static HEAP: Heap = Heap::new();
    let allocate = || {
        let block = |size| {
            // SAFETY: the size is not zero.
            let start = unsafe { HEAP.alloc(Layout::from_size_align(size, 16).unwrap()) };
            (start as usize, size)
        };
        (1..400).map(|index| block(index * 97)).collect::<Vec<_>>()
    };
    let threads = [(); 4].map(|()| std::thread::spawn(allocate));
    let mut blocks: Vec<_> = threads.into_iter().flat_map(|one| one.join().unwrap()).collect();
    blocks.sort();
    assert!(blocks.iter().all(|&(start, _)| start != 0 && start % LINE == 0));
    assert!(blocks.windows(2).all(|pair| pair[0].0 + pair[0].1 <= pair[1].0));
}
