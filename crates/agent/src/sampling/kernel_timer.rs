//! Finding the stacks of a thread's time in the kernel, which its perf event may not sample.
//!
//! A timer on the thread's processor time runs beside the event. If it expires in the kernel, its
//! signal arrives on the way back to user code, and so on the stack that made the call. Its other
//! signals are ignored.

use super::ThreadState;
use super::source::{self, KERNEL_TIMER_VALUE, Source};
use crate::arch::SignalFrame;
use crate::os;
use crate::os::session::{self, Session};
use crate::state::ThreadSlot;

/// About the usual tick, since a timer cannot expire more often.
const SHORTEST_PERIOD_NS: u64 = 4_016_000;
/// Each timer counts against the user's limit on pending signals, which the program may need.
const MAX_TIMERS: usize = 512;

fn period(session: &Session) -> u64 {
    session.period.max(SHORTEST_PERIOD_NS)
}

pub fn start(session: &Session, slot: &ThreadSlot) {
    if session.arena.header().samples_kernel.get() != 0 && slot.number < MAX_TIMERS {
        ThreadState::get()
            .kernel_timer
            .set(source::create_timer(period(session), KERNEL_TIMER_VALUE).ok());
    }
}

pub fn stop() {
    // The child of a raw `fork` has no session, and has not inherited the timer.
    if let Some(timer) =
        ThreadState::get().kernel_timer.take().filter(|_| session::current().is_some())
    {
        // SAFETY: the timer is this thread's, and has just been forgotten.
        unsafe { source::discard(Source::Timer(timer)) };
    }
}

pub fn has_raised(info: &libc::siginfo_t) -> bool {
    // SAFETY: a timer's signal has this field.
    info.si_code == libc::SI_TIMER
        && unsafe { info.si_value() }.sival_ptr as usize == KERNEL_TIMER_VALUE
}

/// The time that the signal of `frame` stands for, if the timer expired in the kernel.
pub fn kernel_time(frame: &SignalFrame, periods: u64) -> Option<u64> {
    let (ns, now) = (periods * period(session::current()?), os::user_time()?);
    let in_user_code = now.saturating_sub(ThreadState::get().user_time.replace(now));
    // A page fault leaves no mark in the registers, but the ticks that find it are not user time.
    (frame.is_after_system_call() || in_user_code < ns / 4).then_some(ns)
}
