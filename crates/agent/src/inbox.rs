//! Making good a `SIGURG` that one thread sends to another while a sample is pending there.
//!
//! The kernel merges the two, and only the sample arrives. So a sender first leaves a note, which
//! the real signal removes. A sample that finds the note raises the signal again.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};

use crate::local::Local;
use crate::seat::Seat;
use crate::signal::{self, SIGNAL};
use crate::sys::{self, syscall};

/// `SeqCst`: whoever sees a note also sees its sender, unless that has finished.
#[derive(Default)]
pub struct Inbox {
    tid: AtomicU32,
    senders: AtomicU32,
    has_note: AtomicBool,
}

fn own() -> Option<&'static Inbox> {
    Local::get().seat.get().map(|seat| &seat.inbox)
}

impl Inbox {
    /// Zero stands for no thread.
    pub fn assign(&self, tid: u32) {
        self.has_note.store(false, SeqCst);
        self.tid.store(tid, SeqCst);
    }
}

/// Calls `send`, which sends the signal to thread `tid`.
pub fn send<T>(tid: u32, send: impl FnOnce() -> T) -> T {
    // A thread has no sample pending while it runs. One that calls `sigwait` removes no note.
    let is_at_risk =
        tid != 0 && tid != sys::tid() && signal::program_action().sa_sigaction > libc::SIG_IGN;
    let mut inboxes = Seat::all().map(|seat| &seat.inbox);
    let Some(inbox) = inboxes.find(|inbox| is_at_risk && inbox.tid.load(SeqCst) == tid) else {
        return send();
    };
    // The receiver may wait for this stretch, so no handler must hold it up.
    let mask = sys::mask_signals(libc::SIG_SETMASK, u64::MAX);
    inbox.senders.fetch_add(1, SeqCst);
    inbox.has_note.store(true, SeqCst);
    let result = send();
    inbox.senders.fetch_sub(1, SeqCst);
    sys::mask_signals(libc::SIG_SETMASK, mask);
    result
}

pub fn after_real_signal() {
    own().inspect(|inbox| inbox.has_note.store(false, SeqCst));
}

/// If the real signal is still on its way, the one raised here merges with it.
pub fn after_sample() {
    let Some(inbox) = own().filter(|inbox| inbox.has_note.load(SeqCst)) else { return };
    let moment = libc::timespec { tv_sec: 0, tv_nsec: 10_000 };
    // SAFETY: the pointer is to a time, and the other arguments are numbers.
    unsafe {
        while inbox.senders.load(SeqCst) != 0 {
            let _ = syscall!(SYS_nanosleep, &raw const moment);
        }
        let _ = syscall!(SYS_tgkill, sys::pid(), sys::tid(), SIGNAL);
    }
}
