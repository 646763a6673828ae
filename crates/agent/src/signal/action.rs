//! The action that the program has set for the sampling signal.

use std::ffi::c_int;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use libc::sigaction;
use portable_atomic::AtomicU128;

use super::bits;
use crate::unwind;

// Relaxed: the handler and the flags that say how to call it are one atomic. A mask that lags
// behind them is no worse than a signal that came a moment sooner.
static HANDLER_AND_FLAGS: AtomicU128 = AtomicU128::new(0);
static MASK: AtomicU64 = AtomicU64::new(0);
static IS_GO: AtomicBool = AtomicBool::new(false);
pub(super) static RESTORER: AtomicU64 = AtomicU64::new(0);

pub fn action(handler: usize, flags: c_int, mask: u64) -> sigaction {
    // SAFETY: zero is a valid `sigaction`.
    let mut action: sigaction = unsafe { std::mem::zeroed() };
    (action.sa_sigaction, action.sa_flags, *bits(&mut action.sa_mask)) = (handler, flags, mask);
    action
}

/// Where signal handlers return to. The unwinder steps over such frames itself.
pub fn restorer() -> u64 {
    RESTORER.load(Relaxed)
}

pub fn program_action() -> sigaction {
    let packed = HANDLER_AND_FLAGS.load(Relaxed);
    action(packed as usize, (packed >> 64) as c_int, MASK.load(Relaxed))
}

pub(super) fn has_handler() -> bool {
    HANDLER_AND_FLAGS.load(Relaxed) as usize > libc::SIG_IGN
}

/// Whether the handler is that of Go's runtime.
pub(super) fn is_go() -> bool {
    IS_GO.load(Relaxed)
}

pub(super) fn remember(mut new: sigaction) {
    let has_handler = new.sa_sigaction > libc::SIG_IGN;
    let module = has_handler.then(|| unwind::image(new.sa_sigaction as u64)?.dynamic()).flatten();
    IS_GO.store(module.and_then(|module| module.export(c"_cgo_topofstack")).is_some(), Relaxed);
    MASK.store(*bits(&mut new.sa_mask), Relaxed);
    HANDLER_AND_FLAGS.store((new.sa_flags as u128) << 64 | new.sa_sigaction as u128, Relaxed);
}
