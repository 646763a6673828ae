//! OpenMP's critical sections, locks and barriers, in any runtime.

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicUsize};

use lockprof_profile::live::LockKind;

use super::{Lock, acquire, conditions, unlock};
use crate::arch::Caller;
use crate::record::Site;
use crate::shared::address::LockAddress;
use crate::shared::openmp::{Function, Runtime};
use crate::state::Local;

/// How many threads are in or at one critical section. OpenMP has no way to try one, and this
/// count says whether a thread will have to wait. `Relaxed`: it guards nothing.
#[repr(align(64))]
struct Occupancy {
    section: AtomicUsize,
    threads: AtomicI32,
}

/// Sections are static and few, so their entries stay for good.
static OCCUPANCIES: [Occupancy; 256] =
    [const { Occupancy { section: AtomicUsize::new(0), threads: AtomicI32::new(0) } }; _];

/// A call that enters or leaves a critical section.
#[derive(Clone, Copy)]
pub struct Critical {
    pub runtime: Runtime,
    /// The variable that the compiler made for its name, if there is one.
    pub name: Option<*mut c_void>,
    pub function: Function,
    pub arguments: [usize; 4],
}

impl Critical {
    fn occupancy(self) -> Option<&'static AtomicI32> {
        let (own, start) = (self.address().address() as usize, self.address().hash(8));
        let claim = |section| (section == 0).then_some(own);
        let is_own = |occupancy: &&Occupancy| {
            occupancy
                .section
                .fetch_update(Relaxed, Relaxed, claim)
                .err()
                .is_none_or(|found| found == own)
        };
        let mut entries = OCCUPANCIES.iter().cycle().skip(start).take(OCCUPANCIES.len());
        entries.find(is_own).map(|occupancy| &occupancy.threads)
    }

    fn call(self) -> c_int {
        // SAFETY: the program's own call.
        unsafe { self.runtime.call_with(self.function, self.arguments) };
        0
    }

    pub fn enter(self, caller: Caller) {
        acquire::lock(self, caller, || self.call());
    }
}

impl Lock for Critical {
    fn address(self) -> LockAddress {
        LockAddress::new(
            LockKind::OmpCritical,
            self.name.map_or(self.runtime.address(), |name| name.cast_const()),
        )
    }

    fn site(self, caller: Caller) -> Site {
        let name: &[u8] = if self.name.is_some() { b"" } else { b"omp critical" };
        Site { name, ..Site::new(self.address(), caller) }
    }

    /// If this fails, the thread is still counted in the section's [`Occupancy`], so it must go on
    /// to block.
    fn try_lock(self) -> c_int {
        match self.occupancy().map(|threads| threads.fetch_add(1, Relaxed)) {
            Some(0) => self.call(),
            _ => libc::EBUSY,
        }
    }

    fn unlock(self) -> c_int {
        self.call();
        self.occupancy().map(|threads| threads.fetch_sub(1, Relaxed));
        0
    }
}

/// A lock that the program has passed to a hook, and so vouches for until it is unset.
#[derive(Clone, Copy)]
pub struct OmpLock<const NESTS: bool>(Runtime, *mut c_void);

impl<const NESTS: bool> OmpLock<NESTS> {
    const SET: Function = if NESTS { Function::SetNest } else { Function::Set };
    const TEST: Function = if NESTS { Function::TestNest } else { Function::Test };
    const UNSET: Function = if NESTS { Function::UnsetNest } else { Function::Unset };

    fn call(self, function: Function) -> c_int {
        // SAFETY: see the type.
        unsafe { self.0.call(function, self.1) }
    }

    /// A program that was linked against LLVM's runtime must not be given libgomp's locks, if it has both.
    fn new(function: Function, is_llvm: bool, caller: Caller, lock: *mut c_void) -> Self {
        let telling = if is_llvm { Function::LlvmCritical } else { function };
        let runtime =
            Some(Runtime::with(telling, caller.return_address())).filter(|it| it.has(function));
        Self(runtime.unwrap_or_else(|| Runtime::with(function, caller.return_address())), lock)
    }

    pub fn set(is_llvm: bool, caller: Caller, lock: *mut c_void) {
        let lock = Self::new(Self::SET, is_llvm, caller, lock);
        acquire::lock(lock, caller, || {
            lock.call(Self::SET);
            0
        });
    }

    /// Returns the depth, or zero if the lock is another's.
    pub fn test(is_llvm: bool, caller: Caller, lock: *mut c_void) -> c_int {
        let (lock, mut depth) = (Self::new(Self::TEST, is_llvm, caller, lock), 0);
        acquire::attempt(lock, caller, || {
            depth = lock.call(Self::TEST);
            acquire::without_wait(lock, caller, if depth > 0 { 0 } else { libc::EBUSY })
        });
        depth
    }

    pub fn unset(is_llvm: bool, caller: Caller, lock: *mut c_void) {
        unlock(Self::new(Self::UNSET, is_llvm, caller, lock), caller);
    }
}

impl<const NESTS: bool> Lock for OmpLock<NESTS> {
    fn address(self) -> LockAddress {
        LockAddress::new(LockKind::OmpLock, self.1)
    }

    fn try_lock(self) -> c_int {
        if self.call(Self::TEST) > 0 { 0 } else { libc::EBUSY }
    }

    fn probe(self) -> Option<c_int> {
        self.0.has(Self::TEST).then(|| self.try_lock())
    }

    fn unlock(self) -> c_int {
        self.call(Self::UNSET);
        0
    }

    fn outlasts_unlock(self) -> bool {
        NESTS && Local::holds().is_some_and(|holds| holds.depth_of(self.address()) > 1)
    }
}

/// A team's barrier has no address that the agent can see. But a runtime's workers are created by the
/// thread that leads them, so that thread and the depth of nesting stand for the team.
pub fn wait_at_barrier(
    runtime: Runtime,
    caller: Caller,
    function: Function,
    arguments: [usize; 4],
) -> c_int {
    // SAFETY: none of these functions takes an argument.
    let call = |function| unsafe { runtime.call(function, std::ptr::null_mut()) };
    let parties = call(Function::TeamSize);
    let local = Local::get();
    let leader = if call(Function::ThreadNumber) == 0 { local } else { local.creator.get() };
    let meet = || {
        let outer = local.barrier_frame.replace(caller.call().0);
        // SAFETY: the program's own call.
        let result = unsafe { runtime.call_with(function, arguments) };
        local.barrier_frame.set(outer);
        result
    };
    if parties <= 1 || leader.is_null() {
        return meet();
    }
    let team = leader.wrapping_byte_add(call(Function::Level) as usize % size_of::<Local>());
    let site = Site::new(LockAddress::new(LockKind::OmpBarrier, team), caller);
    conditions::wait_at_barrier(site, parties as u64, meet)
}
