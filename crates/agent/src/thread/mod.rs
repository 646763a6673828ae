//! A thread's life under the agent: its start, attaching it to the recording, `fork`, and its end.

mod exit;
mod fork;

use std::ptr::NonNull;

pub use exit::{detach, finish_process, prepare};
pub use fork::after_fork;

use crate::arch::Routine;
use crate::os::{self, session};
use crate::record::{self, Recorder};
use crate::sampling::source::{self, Source};
use crate::sampling::{self, signal_stack};
use crate::state::ThreadSlot;
use crate::state::{Local, Phase};
use crate::unwind::Stack;

/// As [`record::with_recorder`], but first attaches a thread that `pthread_create` did not start.
#[inline]
pub fn record<T>(work: impl FnOnce(&mut Recorder) -> T) -> Option<T> {
    if Local::get().phase.get() == Phase::Unseen {
        attach(None, Stack::UNKNOWN);
    }
    record::with_recorder(work)
}

thread_entry!(entry => begin);

/// The first thing that a new thread runs.
extern "C" fn begin(slot: &'static ThreadSlot, entry_pointer: u64) -> Routine {
    let start = slot.start_gate.pass();
    Local::get().creator.set(start.creator);
    if !start.may_be_sampled {
        source::forbid();
    }
    let stack = Stack::of_new_thread(start.stack_bytes, entry_pointer);
    if !attach(Some((slot, start.event)), stack) {
        // SAFETY: the event was not taken.
        start.event.inspect(|&page| unsafe { source::discard(Source::Perf(page)) });
        slot.vacate();
    }
    start.routine
}

/// Starts recording the calling thread. Returns whether it took the slot and the perf event that
/// were `offered`, or found its own if none were.
#[cold]
pub fn attach(offered: Option<(&'static ThreadSlot, Option<NonNull<u8>>)>, stack: Stack) -> bool {
    let local = Local::get();
    let Some(session) = session::current() else { return false };
    let attached = record::exclusively(|| {
        // A signal handler that took a lock may have got here first.
        if local.phase.get() != Phase::Unseen {
            return None;
        }
        local.phase.set(Phase::Detached);
        local.tid.set(os::tid());
        local.own_address.set(std::ptr::from_ref(local) as u64);
        let slot = offered.map(|(slot, _)| slot).or_else(ThreadSlot::claim)?;
        let enter = || {
            // SAFETY: the slot is this thread's, and `exclusively` rules out a second borrow.
            let recorder = unsafe { record::open(session, slot, stack) }?;
            slot.set_thread(Some(recorder.thread.id));
            local.countdown.set(recorder.countdown());
            slot.sent_signals.assign(local.tid.get());
            signal_stack::offer(slot.signal_stack);
            let own_event = || source::start_event(session, local.tid.get());
            let event = offered.map_or_else(own_event, |(_, event)| event);
            source::start(event, session, slot).store(&recorder.thread.sampler);
            Some(())
        };
        // SAFETY: the thread owns the slot, and was not inside the agent.
        unsafe { slot.side_stack.run(enter) }??;
        local.replace_slot(Some(slot));
        local.phase.set(Phase::Attached);
        sampling::unblock_for_sampling();
        // A thread that attaches by itself may be some rounds into its destructors already.
        exit::await_destructor_round(if offered.is_some() { 1 } else { exit::DESTRUCTOR_ROUNDS });
        Some(())
    });
    attached.is_some()
}
