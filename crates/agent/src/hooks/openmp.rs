//! libgomp's critical sections, locks and barriers.

#![allow(non_snake_case, reason = "the names are libgomp's")]

use std::ffi::{c_int, c_void};

use super::entry;
use crate::arch::Caller;
use crate::shared::openmp::{Function, Runtime};
use crate::waits;
use crate::waits::openmp::{Critical, OmpLock, wait_at_barrier};

fn critical(runtime: Runtime, function: Function, name: Option<*mut c_void>) -> Critical {
    Critical { runtime, name, function, arguments: [name.unwrap_or_default() as usize, 0, 0, 0] }
}

fn enter(caller: Caller, name: Option<*mut c_void>) {
    let function = if name.is_some() { Function::NamedStart } else { Function::CriticalStart };
    let runtime = Runtime::with(function, caller.return_address());
    if name.is_none() {
        runtime.enter_unnamed();
    }
    critical(runtime, function, name).enter(caller);
}

fn leave(caller: Caller, name: Option<*mut c_void>) {
    let function = if name.is_some() { Function::NamedEnd } else { Function::CriticalEnd };
    let entered = name.is_none().then(Runtime::leave_unnamed).flatten();
    let runtime = entered.unwrap_or_else(|| Runtime::with(function, caller.return_address()));
    waits::unlock(critical(runtime, function, name), caller);
}

hook! { fn GOMP_critical_start(caller) { enter(caller, None) } }
hook! { fn GOMP_critical_end(caller) { leave(caller, None) } }
hook! { fn GOMP_critical_name_start(caller, name: *mut c_void) { enter(caller, Some(name)) } }
hook! { fn GOMP_critical_name_end(caller, name: *mut c_void) { leave(caller, Some(name)) } }

fn barrier(caller: Caller, function: Function) -> c_int {
    wait_at_barrier(Runtime::with(function, caller.return_address()), caller, function, [0; 4])
}

hook! { fn GOMP_barrier(caller) { barrier(caller, Function::Barrier); } }
hook! {
    fn GOMP_barrier_cancel(caller) -> c_int {
        barrier(caller, Function::BarrierCancel)
    }
}

/// Defines the hooks for OpenMP's locks, whose names every runtime has.
macro_rules! lock_hooks {
    ($prefix:literal, $is_llvm:literal) => {
        lock_hooks!($prefix, $is_llvm, false: omp_set_lock omp_test_lock omp_unset_lock);
        lock_hooks!($prefix, $is_llvm, true: omp_set_nest_lock omp_test_nest_lock omp_unset_nest_lock);
    };
    ($prefix:literal, $is_llvm:literal, $nests:literal: $set:ident $test:ident $unset:ident) => {
        hook! {
            as $prefix fn $set(caller, lock: *mut c_void) {
                OmpLock::<$nests>::set($is_llvm, caller, lock)
            }
        }
        hook! {
            as $prefix fn $test(caller, lock: *mut c_void) -> c_int {
                OmpLock::<$nests>::test($is_llvm, caller, lock)
            }
        }
        hook! {
            as $prefix fn $unset(caller, lock: *mut c_void) {
                OmpLock::<$nests>::unset($is_llvm, caller, lock)
            }
        }
    };
}
pub(super) use lock_hooks;

lock_hooks!("", false);
