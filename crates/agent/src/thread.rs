//! A thread's life under the agent: attaching, guarded use of its table, and detaching.

use std::ffi::c_void;
use std::sync::atomic::{AtomicU32, Ordering, compiler_fence};

use nix::errno::Errno;

use crate::arch::Routine;
use crate::local::{Activity, Local, Phase};
use crate::sampler::{self, Source};
use crate::seat::Seat;
use crate::table::Table;
use crate::unwind::Stack;
use crate::{process, signal, signal_stack, sys};

/// glibc runs this many rounds of key destructors.
const DESTRUCTOR_ROUNDS: usize = 4;

/// Relaxed: it is set before the session is published.
static EXIT_KEY: AtomicU32 = AtomicU32::new(0);

/// Arranges to hear of threads' ends. Returns false if that is impossible.
///
/// It takes the last of the keys that need no memory. Key 0 must stay empty: programs get away with
/// reading a static key before they have created it.
pub fn prepare() -> bool {
    const LAST_FREE_OF_COST: u32 = 31;
    let mut keys = [None; LAST_FREE_OF_COST as usize + 1];
    for slot in &mut keys {
        let mut key = 0;
        // SAFETY: the pointer is to a key.
        *slot = (unsafe { libc::pthread_key_create(&mut key, Some(end)) } == 0).then_some(key);
        if slot.is_none_or(|key| key >= LAST_FREE_OF_COST) {
            break;
        }
    }
    let keys = keys.into_iter().flatten();
    let kept = keys.clone().max_by_key(|&key| (key <= LAST_FREE_OF_COST, key));
    for key in keys.filter(|&key| Some(key) != kept) {
        // SAFETY: the key is ours, and unused.
        unsafe { libc::pthread_key_delete(key) };
    }
    kept.map(|key| EXIT_KEY.store(key, Ordering::Relaxed)).is_some()
}

fn await_destructor_round(round: usize) {
    // SAFETY: the value is only a number. The key is among the first 32, which need no memory.
    unsafe { libc::pthread_setspecific(EXIT_KEY.load(Ordering::Relaxed), round as *const c_void) };
}

/// Runs `work` unless the thread is inside the agent already, as it is when a signal interrupts a
/// hook. Keeps `errno`.
#[inline]
fn exclusively<T>(local: &Local, work: impl FnOnce() -> Option<T>) -> Option<T> {
    if local.busy.replace(true) {
        return None;
    }
    // The fences keep `work` between the two writes, as a signal handler sees them.
    compiler_fence(Ordering::SeqCst);
    let errno = Errno::last_raw();
    let result = work();
    Errno::set_raw(errno);
    compiler_fence(Ordering::SeqCst);
    local.busy.set(false);
    result
}

/// Lends out the thread's table. This is the only way to it, so it is never entered twice.
#[inline]
pub fn record_if_attached<T>(work: impl FnOnce(&mut Table) -> T) -> Option<T> {
    let local = Local::get();
    process::session()?;
    // SAFETY: the seat is this thread's, and `exclusively` rules out a second borrow.
    exclusively(local, || unsafe { (*local.seat.get()?.table.get()).as_mut() }.map(work))
}

/// As [`record_if_attached`], but first attaches a thread that `pthread_create` did not start.
#[inline]
pub fn record<T>(work: impl FnOnce(&mut Table) -> T) -> Option<T> {
    if Local::get().phase.get() == Phase::Unseen {
        attach(None, Stack::UNKNOWN);
    }
    record_if_attached(work)
}

/// The first thing that a new thread runs.
pub extern "C" fn begin(seat: &'static Seat, entry_pointer: u64) -> Routine {
    let start = seat.gate.pass();
    Local::get().creator.set(start.creator);
    let stack = Stack::of_new_thread(start.stack_bytes, entry_pointer);
    if !attach(Some((seat, start.event)), stack) {
        // SAFETY: the event was not taken.
        unsafe { sampler::discard(start.event) };
        seat.vacate();
    }
    start.routine
}

/// Starts recording the calling thread. Returns whether it took the seat and the perf event that
/// were `offered`, or found its own if none were.
#[cold]
pub fn attach(offered: Option<(&'static Seat, Source)>, stack: Stack) -> bool {
    let local = Local::get();
    let Some(session) = process::session() else { return false };
    let attached = exclusively(local, || {
        // A signal handler that took a lock may have got here first.
        if local.phase.get() != Phase::Unseen {
            return None;
        }
        local.phase.set(Phase::Detached);
        local.tid.set(sys::tid());
        local.own_address.set(std::ptr::from_ref(local) as u64);
        let seat = offered.map(|(seat, _)| seat).or_else(Seat::claim)?;
        let enter = || {
            // SAFETY: the seat is this thread's, and `exclusively` rules out a second borrow.
            let table = Table::open(unsafe { &mut *seat.table.get() }, session, seat, stack)?;
            seat.set_thread(Some(table.thread.id));
            local.countdown.set(table.countdown);
            seat.inbox.assign(local.tid.get());
            seat.signal_stack.offer();
            let own_event = || sampler::start_event(session, local.tid.get());
            let event = offered.map_or_else(own_event, |(_, event)| event);
            local.source.set(sampler::or_timer(event, session));
            local.source.get().kind().store(&table.thread.sampler);
            Some(())
        };
        // SAFETY: the thread occupies the seat, and was not inside the agent.
        unsafe { seat.side_stack.run(enter) }??;
        local.replace_seat(Some(seat));
        local.phase.set(Phase::Attached);
        signal::unblock_for_sampling();
        // A thread that attaches by itself may be some rounds into its destructors already.
        await_destructor_round(if offered.is_some() { 1 } else { DESTRUCTOR_ROUNDS });
        Some(())
    });
    attached.is_some()
}

/// The forking thread lives on as a new thread, on the same stack and with no sampler.
pub fn attach_after_fork() {
    let local = Local::get();
    // SAFETY: only reads, and this thread is not writing: `fork` would have had to interrupt it.
    let old_stack = |seat: &Seat| unsafe { (*seat.table.get()).as_ref() }.map(Table::stack);
    let stack = local.replace_seat(None).filter(|_| !local.busy.get()).and_then(old_stack);
    local.source.set(Source::None);
    local.phase.set(Phase::Unseen);
    local.activity.set(Activity::Working);
    attach(None, stack.unwrap_or(Stack::UNKNOWN));
}

/// Waits for the last round of destructors, since the program's own may take locks.
extern "C" fn end(round: *mut c_void) {
    if (round as usize) < DESTRUCTOR_ROUNDS {
        return await_destructor_round(round as usize + 1);
    }
    detach();
}

/// Stops recording the calling thread, for good.
pub fn detach() {
    let local = Local::get();
    let seat = record(|table| {
        sampler::stop();
        signal_stack::withdraw();
        table.close(local.countdown.get());
        local.phase.set(Phase::Detached);
        local.replace_seat(None)
    });
    if let Some(seat) = seat.flatten() {
        seat.vacate();
    }
}
