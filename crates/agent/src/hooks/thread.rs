//! Thread creation.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use libc::{pthread_attr_t, pthread_t};

use crate::arch::{self, Routine};
use crate::seat::{Seat, Start};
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
    let Some(seat) = process::session().and_then(|_| Seat::claim()) else {
        return create(function, argument);
    };
    // SAFETY: the program vouches for its attributes.
    let stack_bytes = unsafe { stack_bytes(attributes) };
    seat.start.set(Some(Start { routine: Routine { function, argument }, stack_bytes }));
    let entry = arch::thread_entry as *const () as usize;
    let status = create(entry, std::ptr::from_ref(seat).cast_mut().cast());
    if status != 0 {
        seat.vacate();
    }
    status
}
