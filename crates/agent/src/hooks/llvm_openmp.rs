//! The critical sections, locks and barriers of LLVM's OpenMP runtime. Each of its own functions first takes a
//! source location and a thread number.

use std::ffi::{c_int, c_void};

use super::entry;
use super::openmp::lock_hooks;
use crate::arch::Caller;
use crate::shared::openmp::{Function, Runtime};
use crate::waits;
use crate::waits::openmp::{Critical, OmpLock, wait_at_barrier};

/// The source location is a variable of the calling module, so it still tells after a tail call.
fn runtime(function: Function, caller: Caller, place: usize) -> Runtime {
    Runtime::with(function, if place == 0 { caller.return_address() } else { place as u64 })
}

fn critical(caller: Caller, function: Function, arguments: [usize; 4]) -> Critical {
    let runtime = runtime(function, caller, arguments[0]);
    Critical { runtime, name: Some(arguments[2] as *mut c_void), function, arguments }
}

hook! {
    fn __kmpc_critical(caller, place: usize, thread: usize, name: usize) {
        critical(caller, Function::LlvmCritical, [place, thread, name, 0]).enter(caller)
    }
}

hook! {
    fn __kmpc_critical_with_hint(caller, place: usize, thread: usize, name: usize, hint: usize) {
        critical(caller, Function::LlvmCriticalWithHint, [place, thread, name, hint]).enter(caller)
    }
}

hook! {
    fn __kmpc_end_critical(caller, place: usize, thread: usize, name: usize) {
        let section = critical(caller, Function::LlvmCriticalEnd, [place, thread, name, 0]);
        waits::unlock(section, caller);
    }
}

hook! {
    fn __kmpc_barrier(caller, place: usize, thread: usize) {
        let runtime = runtime(Function::LlvmBarrier, caller, place);
        wait_at_barrier(runtime, caller, Function::LlvmBarrier, [place, thread, 0, 0]);
    }
}

lock_hooks!("llvm_", true);
