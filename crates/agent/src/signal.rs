//! Sharing the sampling signal with the program.
//!
//! The kernel always has our handler, and a sampled thread never has the signal blocked. What the
//! program asks for instead is remembered here, shown back to it, and applied to every `SIGURG`
//! that is not a sample.

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use libc::{sigaction, siginfo_t, sigset_t, ucontext_t};
use portable_atomic::AtomicU128;

use crate::local::Local;
use crate::sampler::{self, Source};
use crate::sys::{self, syscall};
use crate::{inbox, real, unwind};

/// Ignored by default, so one that is pending across `exec` kills nothing; and not queued, so
/// blocked ones do not pile up.
pub const SIGNAL: c_int = libc::SIGURG;
const BIT: u64 = 1 << (SIGNAL - 1);

// Relaxed: the handler and the flags that say how to call it are one atomic. A mask that lags
// behind them is no worse than a signal that came a moment sooner.
static PROGRAM_HANDLER: AtomicU128 = AtomicU128::new(0);
static PROGRAM_MASK: AtomicU64 = AtomicU64::new(0);
/// Go pre-empts with this signal, and sends it where [`inbox`] cannot see. It would wait for ever
/// for a lost one, but expects spurious ones. So its handler is called after every sample.
static IS_GO: AtomicBool = AtomicBool::new(false);
static RESTORER: AtomicUsize = AtomicUsize::new(0);

/// The 64 signals that the kernel has, out of glibc's larger set.
fn bits(set: &mut sigset_t) -> &mut u64 {
    // SAFETY: a `sigset_t` is an array of `u64`.
    unsafe { &mut *std::ptr::from_mut(set).cast() }
}

pub fn action(handler: usize, flags: c_int, mask: u64) -> sigaction {
    // SAFETY: zero is a valid `sigaction`.
    let mut action: sigaction = unsafe { std::mem::zeroed() };
    (action.sa_sigaction, action.sa_flags, *bits(&mut action.sa_mask)) = (handler, flags, mask);
    action
}

/// Where signal handlers return to. The unwinder steps over such frames itself.
pub fn restorer() -> u64 {
    RESTORER.load(Relaxed) as u64
}

/// Returns the action that was in force.
fn install_ours(restart: c_int) -> sigaction {
    let flags = libc::SA_SIGINFO | libc::SA_ONSTACK | restart;
    let mut old = action(0, 0, 0);
    // SAFETY: both point to actions, and `handle` has the signature that the flags promise.
    unsafe {
        real::sigaction(SIGNAL, &action(handle as *const () as usize, flags, u64::MAX), &mut old)
    };
    old
}

pub fn is_ours(action: &sigaction) -> bool {
    action.sa_sigaction == handle as *const () as usize
}

pub fn install() {
    set_program_action(install_ours(libc::SA_RESTART));
}

pub fn program_action() -> sigaction {
    let packed = PROGRAM_HANDLER.load(Relaxed);
    action(packed as usize, (packed >> 64) as c_int, PROGRAM_MASK.load(Relaxed))
}

pub fn set_program_action(mut new: sigaction) {
    let module = unwind::image(new.sa_sigaction as u64);
    IS_GO.store(module.and_then(|module| module.export(c"_cgo_topofstack")).is_some(), Relaxed);
    PROGRAM_MASK.store(*bits(&mut new.sa_mask), Relaxed);
    PROGRAM_HANDLER.store((new.sa_flags as u128) << 64 | new.sa_sigaction as u128, Relaxed);
    let flags = if new.sa_sigaction > libc::SIG_IGN { new.sa_flags } else { libc::SA_RESTART };
    let ours = install_ours(flags & libc::SA_RESTART);
    RESTORER.store(ours.sa_restorer.map_or(0, |restorer| restorer as usize), Relaxed);
}

fn current_mask() -> u64 {
    sys::mask_signals(libc::SIG_BLOCK, 0)
}

/// Whether the program has the signal blocked, given the kernel's `mask`.
///
/// The mask can change out of sight, by `siglongjmp` or by a raw system call such as Go's. If most
/// of the signals that were blocked along with ours no longer are, then nor is ours.
fn is_blocked(mask: impl FnOnce() -> u64) -> bool {
    let believed = &Local::get().believed_mask;
    let others = believed.get() & !BIT;
    if others != 0 && 2 * (others & mask()).count_ones() < others.count_ones() {
        believed.set(0);
    }
    believed.get() != 0
}

/// Takes over a block on the signal that the calling thread inherited.
pub fn unblock_for_sampling() {
    let (local, mask) = (Local::get(), current_mask());
    if local.source.get() != Source::None && mask & BIT != 0 {
        local.believed_mask.set(mask);
        sys::mask_signals(libc::SIG_UNBLOCK, BIT);
    }
}

/// Runs `create` under the mask that the program believes in, for a new thread or program to inherit.
pub fn with_program_mask<T>(create: impl FnOnce() -> T) -> T {
    let old = is_blocked(current_mask).then(|| sys::mask_signals(libc::SIG_BLOCK, BIT));
    let result = create();
    old.map(|old| sys::mask_signals(libc::SIG_SETMASK, old));
    result
}

/// Carries out `sigprocmask` or `pthread_sigmask` through `change`, which returns zero on success.
///
/// # Safety
/// `new` and `old` are null or point to sets.
pub unsafe fn change_mask(
    how: c_int,
    new: *const sigset_t,
    old: *mut sigset_t,
    change: impl FnOnce(*const sigset_t) -> c_int,
) -> c_int {
    let local = Local::get();
    let sampled = local.source.get() != Source::None;
    // SAFETY: the caller's promise. It is a copy, since `new` and `old` may be the same.
    let mut request = unsafe { new.as_ref().copied() };
    let was_blocked = is_blocked(current_mask);
    if let Some(set) = request.as_mut().map(bits) {
        let before = local.believed_mask.get();
        let after = match how {
            libc::SIG_BLOCK if sampled => before | *set,
            libc::SIG_UNBLOCK => before & !*set,
            libc::SIG_SETMASK if sampled => *set,
            libc::SIG_SETMASK => 0,
            _ => before,
        };
        local.believed_mask.set(if after & BIT != 0 { after } else { 0 });
        if sampled && how != libc::SIG_UNBLOCK {
            *set &= !BIT;
        }
    }
    let status = change(request.as_ref().map_or(std::ptr::null(), std::ptr::from_ref));
    // SAFETY: the caller's promise.
    if let Some(old) = unsafe { old.as_mut() }.filter(|_| status == 0 && was_blocked) {
        *bits(old) |= BIT;
    }
    status
}

extern "C" fn handle(_: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: the kernel passes these to a handler with `SA_SIGINFO`.
    let (info, context) = unsafe { (&mut *info, &mut *context.cast::<ucontext_t>()) };
    if let Some(periods) = sampler::periods(info) {
        sampler::sample(periods, context);
        inbox::after_sample();
        if IS_GO.load(Relaxed) {
            deliver(info, context);
        }
        return;
    }
    if info.si_code == libc::SI_TKILL {
        inbox::after_real_signal();
    }
    if is_blocked(|| *bits(&mut context.uc_sigmask)) {
        defer(info, context)
    } else {
        deliver(info, context)
    }
}

/// The program has a use for blocking this signal. Gives up sampling this thread, blocks the
/// signal in earnest, and raises it again for whoever is meant to get it.
#[inline(never)]
fn defer(info: &siginfo_t, context: &mut ucontext_t) {
    sampler::stop();
    Local::get().believed_mask.set(0);
    *bits(&mut context.uc_sigmask) |= BIT;
    let (pid, details) = (sys::pid(), std::ptr::from_ref(info));
    // SAFETY: `details` points to a `siginfo_t`. Only the main thread may pass them all on.
    let _ = unsafe {
        if info.si_code == libc::SI_TKILL {
            syscall!(SYS_rt_tgsigqueueinfo, pid, sys::tid(), SIGNAL, details)
        } else {
            syscall!(SYS_rt_sigqueueinfo, pid, SIGNAL, details)
                .or_else(|_| syscall!(SYS_kill, pid, SIGNAL))
        }
    };
}

#[inline(never)]
fn deliver(info: &mut siginfo_t, context: &mut ucontext_t) {
    let mut wanted = program_action();
    if wanted.sa_sigaction <= libc::SIG_IGN {
        return;
    }
    if wanted.sa_flags & libc::SA_RESETHAND != 0 {
        set_program_action(action(libc::SIG_DFL, 0, 0));
    }
    let own = if wanted.sa_flags & libc::SA_NODEFER == 0 { BIT } else { 0 };
    let mask = *bits(&mut context.uc_sigmask) | *bits(&mut wanted.sa_mask) | own;
    sys::mask_signals(libc::SIG_SETMASK, mask);
    type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut ucontext_t);
    // SAFETY: the program gave this as a handler. The kernel too passes all three arguments to any.
    let handler = unsafe { std::mem::transmute::<usize, Handler>(wanted.sa_sigaction) };
    handler(SIGNAL, info, context);
}
