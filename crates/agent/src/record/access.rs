//! Reaching the calling thread's [`Recorder`], which must never be borrowed twice.

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::atomic::{Ordering, compiler_fence};

use nix::errno::Errno;

use super::Recorder;
use crate::os::session::Session;
use crate::os::{HEAP, session};
use crate::state::ThreadSlot;
use crate::unwind::Stack;

/// A signal handler shares this with the code that it interrupts.
struct Access {
    is_busy: Cell<bool>,
    recorder: Cell<Option<NonNull<Recorder>>>,
}

thread_variable!(Access, "lockprof_recorder");

/// Whether the thread is inside [`exclusively`].
pub fn is_busy() -> bool {
    Access::get().is_busy.get()
}

/// Runs `work` unless the thread is inside the agent already, as it is when a signal interrupts a
/// hook. Keeps `errno`.
#[inline]
pub fn exclusively<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    let is_busy = &Access::get().is_busy;
    if is_busy.replace(true) {
        return None;
    }
    // The fences keep `work` between the two writes, as a signal handler sees them.
    compiler_fence(Ordering::SeqCst);
    let errno = Errno::last_raw();
    let result = work();
    Errno::set_raw(errno);
    compiler_fence(Ordering::SeqCst);
    is_busy.set(false);
    result
}

/// Runs `work` with the thread's [`Recorder`], if the thread has one that is not in use.
#[inline]
pub fn with_recorder<T>(work: impl FnOnce(&mut Recorder) -> T) -> Option<T> {
    session::current()?;
    // SAFETY: the `Recorder` is this thread's, and `exclusively` rules out a second borrow.
    exclusively(|| Some(work(unsafe { Access::get().recorder.get()?.as_mut() })))
}

/// Gives the calling thread the [`Recorder`] of `slot`, or a new one if the slot has none.
///
/// # Safety
/// The thread owns `slot`, and uses the result only within the current call of [`exclusively`].
pub unsafe fn open<'a>(
    session: &'static Session,
    slot: &'static ThreadSlot,
    stack: Stack,
) -> Option<&'a mut Recorder> {
    // SAFETY: the caller's promise. Only this function saves anything in a slot, and what it saves
    // is a `Recorder` that is never freed.
    unsafe {
        let recorder = match slot.saved.get() {
            Some(saved) => {
                let recorder = saved.cast::<Recorder>().as_mut();
                recorder.reuse()?;
                recorder
            }
            None if !HEAP.has_room() => return None,
            None => {
                let new = Recorder::new(session, slot)?;
                let place = NonNull::new(std::alloc::alloc(Layout::new::<Recorder>()))?;
                place.cast().write(new);
                slot.saved.set(Some(place.cast()));
                place.cast().as_mut()
            }
        };
        recorder.contexts.move_to(stack);
        recorder.thread.begin(session);
        Access::get().recorder.set(slot.saved.get().map(NonNull::cast));
        Some(recorder)
    }
}

/// The calling thread gives up its [`Recorder`]. Returns the thread's stack, unless the thread is
/// inside the agent.
pub fn release() -> Option<Stack> {
    let recorder = Access::get().recorder.take().filter(|_| !is_busy())?;
    // SAFETY: the `Recorder` was this thread's, and is not borrowed.
    Some(unsafe { recorder.as_ref() }.contexts.stack())
}
