//! Locks of the program's own making, which it marks through `lockprof.h` or `lockprof_sync::mark`.
//!
//! Programs carry this function's name and numbers in their code, so neither may ever change.

use std::ffi::{c_int, c_void};

use lockprof_profile::live::{LockKind, Metric};

use super::entry;
use super::mutex::Mutex;
use crate::arch::{ADDRESS_BITS, Caller};
use crate::record::Site;
use crate::shared::address::LockAddress;
use crate::shared::stamps::Step;
use crate::state::{Activity, Local};
use crate::thread;
use crate::waits::{self, Lock, acquire, order, risks};

const WAITING: c_int = 1;
const ACQUIRED: c_int = 2;
const RELEASING: c_int = 3;
const GAVE_UP: c_int = 4;
/// As `WAITING` and `GAVE_UP`, for a pthread mutex that the program polls. A successful try ends
/// such a wait by itself.
const POLLING_MUTEX: c_int = 5;
const GAVE_UP_MUTEX: c_int = 6;
const AWAITING_CONDITION: c_int = 7;
const SIGNALLING: c_int = 8;
const ARRIVING: c_int = 9;
const QUEUED: c_int = 10;
/// An approximate section is about to be entered for the first time. It is recorded as one
/// acquisition of a lock that has the given name.
const NAMING_SECTION: c_int = 11;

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
        let mutex = Mutex::new(lock.cast_mut().cast());
        // Any number may stand for a lock, since it is never dereferenced.
        let lock = lock.map_addr(|address| (address % (1 << ADDRESS_BITS)).max(1));
        // SAFETY: the program vouches for the name, and a site does not outlive this call.
        let name = if name.is_null() { &[] } else { unsafe { std::slice::from_raw_parts(name, length) } };
        let lock = Marked { lock, name };
        match event {
            ARRIVING => order::log(Step::Arrive, lock, caller),
            QUEUED => order::log(Step::Queue, lock, caller),
            WAITING => {
                acquire::begin_wait(lock, caller);
                order::log(Step::Queue, lock, caller);
            }
            ACQUIRED => _ = acquire::counted(lock, caller, || acquire::after_wait(lock, caller, 0)),
            RELEASING => _ = waits::unlock(lock, caller),
            GAVE_UP => _ = acquire::after_wait(lock, caller, libc::ETIMEDOUT),
            POLLING_MUTEX if acquire::begin_wait(mutex, caller) => Local::get().activity.set(Activity::Spinning),
            GAVE_UP_MUTEX => _ = acquire::after_wait(mutex, caller, libc::ETIMEDOUT),
            AWAITING_CONDITION => {
                let site = Site::new(LockAddress::new(LockKind::Condition, lock.lock), caller);
                thread::record(|recorder| recorder.note_risk(site, Metric::Awaits));
            }
            SIGNALLING => risks::note_signal(Site::new(LockAddress::new(LockKind::Condition, lock.lock), caller)),
            NAMING_SECTION => _ = thread::record(|recorder| recorder.note_acquisition(lock.site(caller))),
            _ => {}
        }
    }
}
