//! Restoring a `SIGURG` that one thread sends to another while a sample is pending there.
//!
//! The kernel merges the two, and only the sample arrives. So a sender first leaves a note in the
//! receiver's slot, which the real signal removes. A sample that finds the note raises the signal
//! again.

use std::sync::atomic::Ordering::SeqCst;

use super::{SIGNAL, action};
use crate::os::{self, syscall};
use crate::state::SentSignals;
use crate::state::{Local, ThreadSlot};

fn own() -> Option<&'static SentSignals> {
    Local::get().slot.get().map(|slot| &slot.sent_signals)
}

/// Calls `send`, which sends the signal to thread `tid`.
pub fn send<T>(tid: u32, send: impl FnOnce() -> T) -> T {
    // A thread has no sample pending while it runs. One that calls `sigwait` removes no note.
    let is_at_risk = tid != 0 && tid != os::tid() && action::has_handler();
    let mut all = ThreadSlot::all().map(|slot| &slot.sent_signals);
    let Some(notes) = all.find(|notes| is_at_risk && notes.tid.load(SeqCst) == tid) else {
        return send();
    };
    // The receiver may wait until `senders` is zero again, so no handler may delay this thread
    // meanwhile.
    let mask = os::mask_signals(libc::SIG_SETMASK, u64::MAX);
    notes.senders.fetch_add(1, SeqCst);
    notes.has_note.store(true, SeqCst);
    let result = send();
    notes.senders.fetch_sub(1, SeqCst);
    os::mask_signals(libc::SIG_SETMASK, mask);
    result
}

pub fn after_real_signal() {
    own().inspect(|notes| notes.has_note.store(false, SeqCst));
}

/// If the real signal is still on its way, the one raised here merges with it.
pub fn after_sample() {
    let Some(notes) = own().filter(|notes| notes.has_note.load(SeqCst)) else { return };
    let moment = libc::timespec { tv_sec: 0, tv_nsec: 10_000 };
    // SAFETY: the pointer is to a time, and the other arguments are numbers.
    unsafe {
        while notes.senders.load(SeqCst) != 0 {
            let _ = syscall!(SYS_nanosleep, &raw const moment);
        }
        let _ = syscall!(SYS_tgkill, os::pid(), os::tid(), SIGNAL);
    }
}
