//! The end of a thread, and of the process.

use std::ffi::c_void;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::os::{self, session};
use crate::record;
use crate::sampling::{signal_stack, source};
use crate::state::{Local, Phase, ThreadSlot};

/// glibc runs this many rounds of key destructors.
pub const DESTRUCTOR_ROUNDS: usize = 4;

/// Relaxed: it is set before the session is published.
static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// Creates a pthread key whose destructor runs when a thread ends. Returns false if that is
/// impossible.
///
/// It takes the last of the keys for which glibc allocates no memory. Key 0 must stay empty:
/// programs get away with reading a static key before they have created it.
pub fn prepare() -> bool {
    const LAST_INLINE_KEY: u32 = 31;
    let mut keys = [None; LAST_INLINE_KEY as usize + 1];
    for slot in &mut keys {
        let mut key = 0;
        // SAFETY: the pointer is to a key.
        *slot = (unsafe { libc::pthread_key_create(&mut key, Some(end)) } == 0).then_some(key);
        if slot.is_none_or(|key| key >= LAST_INLINE_KEY) {
            break;
        }
    }
    let keys = keys.into_iter().flatten();
    let kept = keys.clone().max_by_key(|&key| (key <= LAST_INLINE_KEY, key));
    for key in keys.filter(|&key| Some(key) != kept) {
        // SAFETY: the key is ours, and unused.
        unsafe { libc::pthread_key_delete(key) };
    }
    kept.map(|key| EXIT_KEY.store(key, Ordering::Relaxed)).is_some()
}

pub fn await_destructor_round(round: usize) {
    // SAFETY: the value is only a number. The key is among the first 32, which need no memory.
    unsafe { libc::pthread_setspecific(EXIT_KEY.load(Ordering::Relaxed), round as *const c_void) };
}

/// Waits for the last round of destructors, since the program's own may take locks.
extern "C" fn end(round: *mut c_void) {
    match round as usize {
        round @ ..DESTRUCTOR_ROUNDS => await_destructor_round(round + 1),
        _ => detach(false),
    }
}

/// Stops recording the calling thread, for good.
pub fn detach(lives_on: bool) {
    let local = Local::get();
    let slot = super::record(|recorder| {
        source::stop();
        signal_stack::withdraw(lives_on);
        recorder.close(local.countdown.get());
        local.phase.set(Phase::Detached);
        record::release();
        local.replace_slot(None)
    });
    if let Some(slot) = slot.flatten() {
        slot.vacate();
    }
}

/// Runs at `exit`. Without it, the last few milliseconds of processor time and of open waits are
/// lost.
pub extern "C" fn finish_process() {
    let Some(session) = session::current() else { return };
    record::with_recorder(|recorder| recorder.thread.refresh());
    for thread in ThreadSlot::all().filter_map(ThreadSlot::thread) {
        record::read_clock(&thread, thread.tid.get() as u32);
    }
    if let Some(process) = session.record() {
        process.ended.set(os::now());
    }
}
