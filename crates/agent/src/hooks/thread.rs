//! Thread creation.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use libc::{pthread_attr_t, pthread_t};

use crate::arch::{self, Routine};
use crate::local::Local;
use crate::sampler::{self, Source};
use crate::seat::Seat;
use crate::start::Start;
use crate::{process, real, signal};

/// # Safety
/// `attributes` is null or initialised.
unsafe fn stack_bytes(attributes: *const pthread_attr_t) -> usize {
    let mut defaults = MaybeUninit::uninit();
    let mut size = 0;
    // SAFETY: the caller's promise. Fresh attributes own nothing, so they need no destroying.
    unsafe {
        libc::pthread_attr_init(defaults.as_mut_ptr());
        let attributes = if attributes.is_null() { defaults.as_ptr() } else { attributes };
        libc::pthread_attr_getstacksize(attributes, &mut size);
    }
    size
}

/// The kernel's id, which glibc gives out only as part of the thread's clock.
///
/// # Safety
/// `thread` has not been joined, nor ended detached.
pub(super) unsafe fn tid(thread: pthread_t) -> Option<u32> {
    let mut clock = 0;
    // SAFETY: the caller's promise.
    (unsafe { libc::pthread_getcpuclockid(thread, &mut clock) } == 0)
        .then_some(!(clock >> 3) as u32)
}

/// Calls `create` with a routine that goes on to the program's, or failing that with the program's.
///
/// # Safety
/// As for `pthread_create`, which `create` is like.
unsafe fn start(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: Routine,
    create: impl FnOnce(usize, *mut c_void) -> c_int,
) -> c_int {
    process::start();
    let create = |function, argument| signal::with_program_mask(|| create(function, argument));
    let Some((session, seat)) = process::session().and_then(|one| Some((one, Seat::claim()?)))
    else {
        return create(routine.function, routine.argument);
    };
    // SAFETY: the program vouches for its attributes.
    let stack_bytes = unsafe { stack_bytes(attributes) };
    let entry = arch::thread_entry as *const () as usize;
    let status = create(entry, std::ptr::from_ref(seat).cast_mut().cast());
    if status != 0 {
        seat.vacate();
        return status;
    }
    // SAFETY: the new thread is held at the gate, so it has not ended or freed `thread`.
    let event =
        unsafe { tid(*thread) }.map_or(Source::None, |tid| sampler::start_event(session, tid));
    seat.gate.open(Start { routine, stack_bytes, event, creator: Local::get() });
    0
}

#[cfg_attr(preload, unsafe(no_mangle))]
pub unsafe extern "C" fn pthread_create(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    function: usize,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: the program's own call.
    unsafe {
        let create =
            |function, argument| real::pthread_create(thread, attributes, function, argument);
        start(thread, attributes, Routine { function, argument }, create)
    }
}

#[cfg_attr(preload, unsafe(no_mangle))]
pub unsafe extern "C" fn thrd_create(
    thread: *mut pthread_t,
    function: usize,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: the program's own call.
    unsafe {
        let create = |function, argument| real::thrd_create(thread, function, argument);
        start(thread, std::ptr::null(), Routine { function, argument }, create)
    }
}
