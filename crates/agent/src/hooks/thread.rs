//! Thread creation.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use libc::{pthread_attr_t, pthread_t};

use crate::arch::{self, Routine};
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
/// `thread` has not ended.
unsafe fn tid(thread: pthread_t) -> Option<u32> {
    let mut clock = 0;
    // SAFETY: the caller's promise.
    (unsafe { libc::pthread_getcpuclockid(thread, &mut clock) } == 0)
        .then_some(!(clock >> 3) as u32)
}

#[cfg_attr(preload, unsafe(no_mangle))]
pub unsafe extern "C" fn pthread_create(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    function: usize,
    argument: *mut c_void,
) -> c_int {
    process::start();
    // SAFETY: the program's own call, or the same with a routine that goes on to the program's.
    let create = |function, argument| unsafe {
        signal::with_program_mask(|| real::pthread_create(thread, attributes, function, argument))
    };
    let Some((session, seat)) = process::session().and_then(|one| Some((one, Seat::claim()?)))
    else {
        return create(function, argument);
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
    seat.gate.open(Start { routine: Routine { function, argument }, stack_bytes, event });
    0
}
