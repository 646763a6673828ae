//! What a sample does.

use super::source;
use crate::arch::Registers;
use crate::os::session;
use crate::record::{self, Recorder};
use crate::shared::openmp;
use crate::state::{Activity, Local};

pub enum Sample {
    Work { periods: u64 },
    Kernel { ns: u64 },
}

/// Whether a signal handler has jumped out of the thread's wait.
fn has_left_wait(registers: Registers) -> bool {
    record::with_recorder(|recorder| recorder.has_left_wait(registers.sp())) == Some(true)
}

/// Records a sample. Every signal is blocked, and `registers` are those that it interrupted.
pub fn take(sample: Sample, registers: Registers) {
    let local = Local::get();
    let (Some(session), Some(slot)) = (session::current(), local.slot.get()) else { return };
    if session.is_over() {
        source::stop();
        return;
    }
    // Inside the agent, the thread may be in the middle of stopping its source.
    if !record::is_busy() && matches!(sample, Sample::Work { .. }) {
        // SAFETY: signals are blocked, and outside the agent the side stack is free.
        unsafe { slot.side_stack.run_masked(|| source::reconsider(session, slot)) };
    }
    let weight = match sample {
        Sample::Work { periods } => periods * session.period,
        Sample::Kernel { ns } => ns,
    };
    let work = |recorder: &mut Recorder| {
        let charge = || {
            recorder.found_working(weight);
            match sample {
                Sample::Work { .. } => recorder.charge_work(registers, weight),
                Sample::Kernel { .. } => recorder.charge_kernel(registers, weight),
            }
        };
        // SAFETY: having the `Recorder` proves that the side stack is free.
        unsafe { slot.side_stack.run_masked(charge) }
    };
    let recorded = match local.activity.get() {
        // A sleeping lock's processor time is measured around the wait.
        Activity::Blocking if !has_left_wait(registers) => return,
        Activity::Working if Local::get().short_waits.is_retrying() => return,
        Activity::Spinning => None,
        Activity::AtBarrier if local.is_yielding.get() || !openmp::is_task(registers.ip()) => None,
        _ => record::with_recorder(work),
    };
    if let (None, Some(thread)) = (recorded, slot.thread()) {
        thread.not_work.add_shared(weight);
    }
}
