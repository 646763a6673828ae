//! The check that every hook makes first, and where a call goes if it fails.
//!
//! A hook needs the agent to be relocated, and the calling thread to have thread-local storage that
//! glibc laid out. One comparison tests both. glibc keeps a random word, the pointer guard, at the
//! same place in every thread's control block, and [`POINTER_GUARD`] has a copy of it once the
//! agent is ready. A call that fails the check goes straight to the function behind the hook.

use std::ffi::CStr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub use crate::init::POINTER_GUARD;
pub use crate::os::real::c_name;
pub use crate::waits::acquire::without_wait;

use crate::arch::Caller;
use crate::os::{loader, real};

/// What the hooks' assembly code needs to know of the agent's data.
pub mod layout {
    use std::mem::offset_of;

    use lockprof_profile::live::LockKind;

    use crate::os::glibc_locks::MutexFields;
    pub use crate::os::glibc_locks::{__libc_single_threaded, HELD, NEVER_ELIDED, wake};
    pub use crate::shared::address::HASH_MULTIPLIER;
    pub use crate::shared::ledger::{BUCKET_BITS, IN_USE_OFFSET, LEDGER};
    pub use crate::state::holds::CAPACITY;
    use crate::state::holds::Holds;
    use crate::state::{Local, ThreadSlot};

    pub const SLOT: usize = offset_of!(Local, slot);
    pub const INLINE_HOLDS: usize = offset_of!(Local, inline_holds);
    pub const COUNTDOWN: usize = offset_of!(Local, countdown);
    pub const TID: usize = offset_of!(Local, tid);
    pub const HOLDS_IN_SLOT: usize = offset_of!(ThreadSlot, holds);
    pub const DEPTH: usize = Holds::DEPTH_OFFSET;
    pub const HOLD_FIELDS: [usize; 2] = Holds::ENTRY_OFFSETS;
    pub const MUTEX_KIND: usize = offset_of!(MutexFields, kind);
    pub const MUTEX_OWNER: usize = offset_of!(MutexFields, owner);
    pub const MUTEX_USERS: usize = offset_of!(MutexFields, users);
    pub const SPIN_TAG: u64 = (LockKind::Spin as u64) << crate::arch::ADDRESS_BITS;

    // The assembly code takes these for granted. The tests model the ledger with larger atomics.
    const _: () = assert!(LockKind::Mutex as u64 == 0 && Holds::ENTRY_BYTES == 1 << 4);
    #[cfg(not(test))]
    const _: () = assert!(crate::shared::ledger::BUCKET_BYTES == 1 << 6);
}

/// The function behind a hook, for jumping to. Its signature does not matter.
#[repr(C)]
pub struct Next {
    /// Zero until it is first needed. The entry code reads it, so it comes first. Relaxed: racing
    /// threads store the same address of code that is already loaded.
    address: AtomicU64,
    name: &'static CStr,
    /// Gives the function's address in a static program, or zero.
    linked: fn() -> usize,
}

impl Next {
    pub const fn new(name: &'static CStr, linked: fn() -> usize) -> Self {
        Self { address: AtomicU64::new(0), name, linked }
    }

    pub fn address(&self) -> u64 {
        if self.address.load(Relaxed) == 0 {
            self.address
                .store(real::choose((self.linked)(), || loader::next_function(self.name)), Relaxed);
        }
        self.address.load(Relaxed)
    }
}

/// What [`arch::call_then_jump`] calls: it takes the hook's caller, the function behind the hook
/// and the arguments that are in registers, and returns where to jump.
pub type Observer = extern "C" fn(Caller, &Next, &[usize; 6]) -> u64;

/// The [`Observer`] for a call that has failed the check.
pub extern "C" fn bypass(_: Caller, next: *const Next, _: &[usize; 6]) -> u64 {
    loader::ensure_relocated();
    // SAFETY: it is the hook's static. It is a raw pointer so that nothing is read from it before
    // the relocation.
    unsafe { &*next }.address()
}
