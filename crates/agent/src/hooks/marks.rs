//! Locks of the program's own making, which it marks through `lockprof.h` or `lockprof_sync::mark`.
//!
//! Programs carry this function's name and numbers in their code, so neither may ever change.

use std::ffi::{c_int, c_void};

use lockprof_profile::live::LockKind;

use crate::address::{ADDRESS_BITS, LockAddress};
use crate::arch::Caller;
use crate::lock::Lock;
use crate::locking;
use crate::table::Site;

const WAITING: c_int = 1;
const ACQUIRED: c_int = 2;
const RELEASING: c_int = 3;
const GAVE_UP: c_int = 4;

/// The program does the locking and unlocking, so here they always succeed.
#[derive(Clone, Copy)]
struct Marked {
    lock: *const c_void,
    name: &'static [u8],
}

impl Lock for Marked {
    #[inline(always)]
    fn address(self) -> LockAddress {
        LockAddress::new(LockKind::Marked, self.lock)
    }

    fn site(self, caller: Caller) -> Site {
        Site { name: self.name, ..Site::new(self.address(), caller) }
    }

    fn try_lock(self) -> c_int {
        0
    }

    fn unlock(self) -> c_int {
        0
    }
}

hook! {
    fn lockprof_mark(caller, event: c_int, lock: *const c_void, name: *const u8, length: usize) {
        // Any number may stand for a lock, since it is never followed.
        let lock = lock.map_addr(|address| (address % (1 << ADDRESS_BITS)).max(1));
        // SAFETY: the program vouches for the name, and a site does not outlive this call.
        let name = if name.is_null() { &[] } else { unsafe { std::slice::from_raw_parts(name, length) } };
        let lock = Marked { lock, name };
        match event {
            WAITING => _ = locking::begin_wait(lock, caller),
            ACQUIRED => _ = locking::counted(lock, caller, || locking::after_wait(lock, caller, 0)),
            RELEASING => _ = locking::unlock(lock, caller),
            GAVE_UP => _ = locking::after_wait(lock, caller, libc::ETIMEDOUT),
            _ => {}
        }
    }
}
