//! The child of a `fork`, which joins the recording as a new process.

use crate::os::session;
use crate::record;
use crate::sampling::source;
use crate::shared::ledger::LEDGER;
use crate::shared::lock_index::LOCK_INDEX;
use crate::shared::sleepers::SLEEPERS;
use crate::shared::wake_chain::LATEST_WAKES;
use crate::state::{Activity, Local, Phase, ThreadSlot};
use crate::unwind::Stack;

/// The forking thread lives on as a new thread, on the same stack.
pub extern "C" fn after_fork() {
    let Some(session) = session::inherited() else { return };
    // SAFETY: all are statics of atomics, and a child of `fork` has one thread.
    unsafe {
        LEDGER.clear();
        LOCK_INDEX.clear();
        SLEEPERS.clear();
        LATEST_WAKES.clear();
    }
    ThreadSlot::abandon_all();
    session.begin_process();

    let (local, stack) = (Local::get(), record::release());
    source::forget_after_fork();
    local.replace_slot(None);
    local.turns.clear();
    local.file_locks.clear();
    local.phase.set(Phase::Unseen);
    local.activity.set(Activity::Working);
    super::attach(None, stack.unwrap_or(Stack::UNKNOWN));
}
