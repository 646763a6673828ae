//! Creating and joining threads, and other calls that affect a thread's own storage.

use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use super::entry;
use crate::arch::{self, Caller, Routine};
use crate::init;
use crate::os::{gaps, real, session};
use crate::sampling::{self, source};
use crate::state::{Local, Start, ThreadSlot};
use crate::waits::risks;
use libc::{pthread_attr_t, pthread_t};
use lockprof_profile::live::GapKind;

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

/// The thread's kernel id, which glibc gives out only as part of the id of its CPU clock.
///
/// # Safety
/// `thread` has not been joined, nor ended detached.
pub(super) unsafe fn tid(thread: pthread_t) -> Option<u32> {
    let mut clock = 0;
    // SAFETY: the caller's promise.
    (unsafe { libc::pthread_getcpuclockid(thread, &mut clock) } == 0)
        .then_some(!(clock >> 3) as u32)
}

/// Calls `create` with the agent's start routine, which goes on to the program's. If the thread
/// cannot be recorded, passes the program's routine directly.
///
/// # Safety
/// As for `pthread_create`, which `create` is like.
unsafe fn start(
    thread: *mut pthread_t,
    attributes: *const pthread_attr_t,
    routine: Routine,
    create: impl FnOnce(*mut pthread_t, usize, *mut c_void) -> c_int,
) -> c_int {
    init::start();
    let create =
        |id, function, argument| sampling::with_program_mask(|| create(id, function, argument));
    let Some((session, slot)) =
        session::current().and_then(|one| Some((one, ThreadSlot::claim()?)))
    else {
        return create(thread, routine.function, routine.argument);
    };
    // SAFETY: the program vouches for its attributes.
    let stack_bytes = unsafe { stack_bytes(attributes) };
    let wrapper = crate::thread::entry as *const () as usize;
    // The id goes here first, since other threads may be writing theirs to the program's variable.
    let mut id = 0;
    let status = create(&raw mut id, wrapper, std::ptr::from_ref(slot).cast_mut().cast());
    if status != 0 {
        slot.vacate();
        return status;
    }
    // SAFETY: the program vouches for `thread`. The new thread is held at the gate, so it has not
    // ended, and will find its id there as it would have.
    let tid = unsafe {
        thread.write(id);
        tid(id)
    };
    // A `pthread_t` is the address of the thread's control block, beside its thread-local storage.
    let may_be_sampled = !source::is_forbidden() && arch::is_readable_in_handler(id);
    let event = tid.filter(|_| may_be_sampled).and_then(|tid| source::start_event(session, tid));
    slot.start_gate.open(Start {
        routine,
        stack_bytes,
        event,
        may_be_sampled,
        creator: Local::get(),
    });
    0
}

hook! {
    fn pthread_create(
        caller,
        thread: *mut pthread_t,
        attributes: *const pthread_attr_t,
        function: usize,
        argument: *mut c_void
    ) -> c_int {
        risks::note_thread_call(caller);
        // SAFETY: the program's own call.
        unsafe {
            let create =
                |id, function, argument| real::pthread_create(id, attributes, function, argument);
            start(thread, attributes, Routine { function, argument }, create)
        }
    }
}

hook! {
    fn thrd_create(
        caller,
        thread: *mut pthread_t,
        function: usize,
        argument: *mut c_void
    ) -> c_int {
        risks::note_thread_call(caller);
        // SAFETY: the program's own call.
        unsafe {
            let create = |id, function, argument| real::thrd_create(id, function, argument);
            start(thread, std::ptr::null(), Routine { function, argument }, create)
        }
    }
}

macro_rules! joins {
    ($($name:ident)*) => { $(observing_hook!($name, in_section observe_join);)* };
}

joins! { pthread_join pthread_tryjoin_np pthread_timedjoin_np pthread_clockjoin_np thrd_join }

extern "C" fn observe_join(caller: Caller, next: &entry::Next, _: &[usize; 6]) -> u64 {
    risks::note_thread_call(caller);
    next.address()
}

observing_hook!(clone, always observe_clone);

/// A child that shares memory but gets no thread pointer of its own would use its creator's
/// thread-local storage at the same time. So the agent detaches the creator.
extern "C" fn observe_clone(_: Caller, next: &entry::Next, &[_, _, flags, ..]: &[usize; 6]) -> u64 {
    let relevant = libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_SETTLS;
    if flags as c_int & relevant == libc::CLONE_VM {
        gaps::note_in_program(GapKind::ForeignThreadPointer);
        crate::thread::detach(true);
    }
    next.address()
}

observing_hook!(pkey_mprotect, always observe_protection);

extern "C" fn observe_protection(_: Caller, next: &entry::Next, arguments: &[usize; 6]) -> u64 {
    let &[start, length, _, key, ..] = arguments;
    if key as c_int > 0 && (arch::thread_pointer() as usize).wrapping_sub(start) < length {
        source::forbid();
    }
    next.address()
}
