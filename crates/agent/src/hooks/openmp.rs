//! libgomp's critical sections, locks and barriers, which make their system calls inline.

#![allow(non_snake_case, reason = "the names are libgomp's")]

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicUsize};

use super::entry;
use crate::arch::Caller;
use crate::record::Site;
use crate::shared::address::LockAddress;
use crate::shared::openmp::{Function, Runtime};
use crate::state::Local;
use crate::waits::{self, Lock, acquire, conditions};
use lockprof_profile::live::LockKind;

/// How many threads are in or at one critical section. libgomp has no way to try one, and this
/// count says whether a thread will have to wait. `Relaxed`: it guards nothing.
#[repr(align(64))]
struct Occupancy {
    section: AtomicUsize,
    threads: AtomicI32,
}

/// Sections are static and few, so their entries stay for good.
static OCCUPANCIES: [Occupancy; 256] =
    [const { Occupancy { section: AtomicUsize::new(0), threads: AtomicI32::new(0) } }; _];

/// A critical section, by the variable that the compiler made for its name, if it has one.
#[derive(Clone, Copy)]
struct Critical(Runtime, Option<*mut c_void>);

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

    fn call(self, unnamed: Function, named: Function) -> c_int {
        let function = if self.1.is_some() { named } else { unnamed };
        // SAFETY: the program's own call.
        unsafe { self.0.call(function, self.1.unwrap_or_default()) };
        0
    }

    fn enter(self) -> c_int {
        self.call(Function::CriticalStart, Function::NamedStart)
    }
}

impl Lock for Critical {
    fn address(self) -> LockAddress {
        LockAddress::new(
            LockKind::OmpCritical,
            self.1.map_or(self.0.address(), |name| name.cast_const()),
        )
    }

    fn site(self, caller: Caller) -> Site {
        let name: &[u8] = if self.1.is_some() { b"" } else { b"omp critical" };
        Site { name, ..Site::new(self.address(), caller) }
    }

    /// If this fails, the thread is still counted in the section's [`Occupancy`], so it must go on
    /// to block.
    fn try_lock(self) -> c_int {
        match self.occupancy().map(|threads| threads.fetch_add(1, Relaxed)) {
            Some(0) => self.enter(),
            _ => libc::EBUSY,
        }
    }

    fn unlock(self) -> c_int {
        self.call(Function::CriticalEnd, Function::NamedEnd);
        self.occupancy().map(|threads| threads.fetch_sub(1, Relaxed));
        0
    }
}

fn enter(caller: Caller, name: Option<*mut c_void>) {
    let function = if name.is_some() { Function::NamedStart } else { Function::CriticalStart };
    let section = Critical(Runtime::with(function, caller.return_address()), name);
    if name.is_none() {
        section.0.enter_unnamed();
    }
    acquire::lock(section, caller, || section.enter());
}

fn leave(caller: Caller, name: Option<*mut c_void>) {
    let function = if name.is_some() { Function::NamedEnd } else { Function::CriticalEnd };
    let entered = name.is_none().then(Runtime::leave_unnamed).flatten();
    let runtime = entered.unwrap_or_else(|| Runtime::with(function, caller.return_address()));
    waits::unlock(Critical(runtime, name), caller);
}

hook! { fn GOMP_critical_start(caller) { enter(caller, None) } }
hook! { fn GOMP_critical_end(caller) { leave(caller, None) } }
hook! { fn GOMP_critical_name_start(caller, name: *mut c_void) { enter(caller, Some(name)) } }
hook! { fn GOMP_critical_name_end(caller, name: *mut c_void) { leave(caller, Some(name)) } }

/// A lock that the program has passed to a hook, and so vouches for until it is unset.
#[derive(Clone, Copy)]
struct OmpLock<const NESTS: bool>(Runtime, *mut c_void);

impl<const NESTS: bool> OmpLock<NESTS> {
    const SET: Function = if NESTS { Function::SetNest } else { Function::Set };
    const TEST: Function = if NESTS { Function::TestNest } else { Function::Test };
    const UNSET: Function = if NESTS { Function::UnsetNest } else { Function::Unset };

    fn call(self, function: Function) -> c_int {
        // SAFETY: see the type.
        unsafe { self.0.call(function, self.1) }
    }

    fn set(caller: Caller, lock: *mut c_void) {
        let lock = Self(Runtime::with(Self::SET, caller.return_address()), lock);
        acquire::lock(lock, caller, || {
            lock.call(Self::SET);
            0
        });
    }

    /// Returns the depth, or zero if the lock is another's.
    fn test(caller: Caller, lock: *mut c_void) -> c_int {
        let (lock, mut depth) = (Self(Runtime::with(Self::TEST, caller.return_address()), lock), 0);
        acquire::attempt(lock, caller, || {
            depth = lock.call(Self::TEST);
            acquire::without_wait(lock, caller, if depth > 0 { 0 } else { libc::EBUSY })
        });
        depth
    }

    fn unset(caller: Caller, lock: *mut c_void) {
        waits::unlock(Self(Runtime::with(Self::UNSET, caller.return_address()), lock), caller);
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

hook! { fn omp_set_lock(caller, lock: *mut c_void) { OmpLock::<false>::set(caller, lock) } }
hook! { fn omp_unset_lock(caller, lock: *mut c_void) { OmpLock::<false>::unset(caller, lock) } }
hook! { fn omp_set_nest_lock(caller, lock: *mut c_void) { OmpLock::<true>::set(caller, lock) } }
hook! { fn omp_unset_nest_lock(caller, lock: *mut c_void) { OmpLock::<true>::unset(caller, lock) } }
hook! {
    fn omp_test_lock(caller, lock: *mut c_void) -> c_int { OmpLock::<false>::test(caller, lock) }
}
hook! {
    fn omp_test_nest_lock(caller, lock: *mut c_void) -> c_int { OmpLock::<true>::test(caller, lock) }
}

/// A team's barrier has no address that the agent can see. But libgomp's workers are created by the
/// thread that leads them, so that thread and the depth of nesting stand for the team.
fn wait_at_barrier(caller: Caller, function: Function) -> c_int {
    let runtime = Runtime::with(function, caller.return_address());
    // SAFETY: none of these functions takes an argument.
    let call = |function| unsafe { runtime.call(function, std::ptr::null_mut()) };
    let parties = call(Function::TeamSize);
    let local = Local::get();
    let leader = if call(Function::ThreadNumber) == 0 { local } else { local.creator.get() };
    let meet = || {
        let outer = local.barrier_frame.replace(caller.call().0);
        let result = call(function);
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

hook! { fn GOMP_barrier(caller) { wait_at_barrier(caller, Function::Barrier); } }
hook! {
    fn GOMP_barrier_cancel(caller) -> c_int { wait_at_barrier(caller, Function::BarrierCancel) }
}
