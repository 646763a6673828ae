//! The check that every hook makes first, and where a call goes if it fails.
//!
//! A hook needs the agent to be relocated, and the calling thread to have thread-local storage that
//! glibc laid out. One comparison tests both. glibc keeps a random word, the pointer guard, at the
//! same place in every thread's control block, and [`POINTER_GUARD`] has a copy of it once the agent
//! is ready. A call that fails the check goes straight to the function behind the hook.

use std::ffi::{CStr, c_int};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::arch::{self, Caller};
use crate::loader;

/// It starts as neither zero nor, in practice, a random number. Relaxed: it is set before there are
/// threads.
pub static POINTER_GUARD: AtomicU64 = AtomicU64::new(1);

/// Lets calls into the hooks from now on, if this glibc will do.
pub extern "C" fn open() {
    if loader::is_supported() {
        arch::detect_features();
        POINTER_GUARD.store(arch::pointer_guard(), Relaxed);
    }
}

/// The function behind a hook, for jumping to. Its signature does not matter.
#[repr(C)]
pub struct Next {
    /// Zero until it is first needed. The entry code reads it, so it comes first. Relaxed: racing
    /// threads store the same address of code that is already loaded.
    address: AtomicU64,
    name: &'static CStr,
    /// Gives its address in a static program, or zero.
    linked: fn() -> usize,
}

impl Next {
    pub const fn new(name: &'static CStr, linked: fn() -> usize) -> Self {
        Self { address: AtomicU64::new(0), name, linked }
    }

    pub fn address(&self) -> u64 {
        if self.address.load(Relaxed) == 0 {
            self.address
                .store(choose((self.linked)(), || loader::next_function(self.name)), Relaxed);
        }
        self.address.load(Relaxed)
    }
}

/// A function's address in a static program or, if `linked` is zero, the one that `search` finds.
pub fn choose(linked: usize, search: impl FnOnce() -> Option<u64>) -> u64 {
    /// Stands in for a function that no library has.
    extern "C" fn missing() -> c_int {
        libc::ENOSYS
    }
    let linked = Some(linked as u64).filter(|&address| address != 0);
    linked.or_else(search).unwrap_or(missing as *const () as u64)
}

/// What [`arch::call_then_jump`] calls: it takes the hook's caller, the function behind the hook
/// and the arguments that are in registers, and returns where to jump.
pub type Observer = extern "C" fn(Caller, &Next, &[usize; 6]) -> u64;

/// The [`Observer`] for a call that has failed the check.
pub extern "C" fn bypass(_: Caller, next: *const Next, _: &[usize; 6]) -> u64 {
    loader::ensure_relocated();
    // SAFETY: it is the hook's static. It is a raw pointer so that nothing is read from it sooner.
    unsafe { &*next }.address()
}

/// A C string from a name that is known at compile time.
pub const fn c_name(with_zero: &'static str) -> &'static CStr {
    match CStr::from_bytes_with_nul(with_zero.as_bytes()) {
        Ok(name) => name,
        Err(_) => panic!("the name must end in its only zero"),
    }
}
