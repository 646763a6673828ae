//! `record --order`: logging each step of each acquisition.

use super::Lock;
use crate::arch::Caller;
use crate::shared::stamps::{self, Step};
use crate::thread;

#[inline(always)]
pub fn log(step: Step, lock: impl Lock, caller: Caller) {
    if stamps::is_on() {
        log_slowly(step, lock, caller);
    }
}

#[cold]
#[inline(never)]
fn log_slowly(step: Step, lock: impl Lock, caller: Caller) {
    let step = match step {
        // The inner acquisitions of a recursive lock are no turns.
        Step::Enter if lock.outlasts_unlock() => Step::GiveUp,
        Step::Release if lock.outlasts_unlock() => return,
        step => step,
    };
    thread::record(|recorder| recorder.log_step(step, lock.site(caller), !lock.has_one_holder()));
}
