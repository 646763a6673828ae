//! The agent's handler, which takes samples and passes every other `SIGURG` on to the program's.

use std::ffi::c_int;

use libc::{sigaction, siginfo_t};
use lockprof_profile::live::GapKind;

use super::action::{self, action, program_action};
use super::sample::{self, Sample};
use super::{
    BIT, SIGNAL, ThreadState, bits, kernel_timer, mask, sent_signals, signal_stack, source,
};
use crate::arch::SignalFrame;
use crate::os::{self, gaps, real, syscall};
use crate::state::Local;
use crate::unwind;

signal_handler!(entry => handle);

/// Returns the action that was in force.
fn install_ours(restart: c_int) -> sigaction {
    let flags = libc::SA_SIGINFO | libc::SA_ONSTACK | restart;
    let (ours, mut old) = (action(entry as *const () as usize, flags, u64::MAX), action(0, 0, 0));
    // SAFETY: both point to actions, and `entry` has the signature that the flags promise.
    unsafe { real::sigaction(SIGNAL, &ours, &mut old) };
    old
}

pub fn is_ours(action: &sigaction) -> bool {
    action.sa_sigaction == entry as *const () as usize
}

pub fn install() {
    set_program_action(install_ours(libc::SA_RESTART));
}

pub fn set_program_action(new: sigaction) {
    action::remember(new);
    let flags = if new.sa_sigaction > libc::SIG_IGN { new.sa_flags } else { libc::SA_RESTART };
    let ours = install_ours(flags & libc::SA_RESTART);
    unwind::set_signal_restorer(ours.sa_restorer.map_or(0, |restorer| restorer as usize as u64));
}

fn handle(frame: &mut SignalFrame) {
    // The program may have pointed the thread pointer anywhere.
    let local = Local::if_reachable();
    match (source::periods(frame.info()), local) {
        (Some(periods), Some(local)) if local.tid.get() == os::tid() => {
            handle_sample(frame, ThreadState::get(), periods)
        }
        (Some(_), _) => gaps::note_in_program(GapKind::ForeignThreadPointer),
        (None, Some(_)) => handle_real(frame, ThreadState::get()),
        (None, None) => deliver(frame, None, None),
    }
}

fn handle_sample(frame: &mut SignalFrame, thread: &ThreadState, periods: u64) {
    if !kernel_timer::has_raised(frame.info()) {
        sample::take(Sample::Work { periods }, frame.interrupted());
    } else if let Some(ns) = kernel_timer::kernel_time(frame, periods) {
        sample::take(Sample::Kernel { ns }, frame.interrupted());
    }
    sent_signals::after_sample();
    // A sample that was pending while the signal was blocked must not end a wait that unblocks it.
    let wait = thread.masked_wait.get();
    if *frame.mask() & BIT != 0 && wait.interrupted_mask(frame).is_some() {
        frame.restart_call(wait.number);
    } else if action::is_go() {
        // Go pre-empts with this signal, and sends it where `sent_signals` cannot see. It would
        // wait for ever for a lost one, but expects spurious ones.
        deliver(frame, Some(thread), None);
    }
}

fn handle_real(frame: &mut SignalFrame, thread: &ThreadState) {
    if frame.info().si_code == libc::SI_TKILL {
        sent_signals::after_real_signal();
    }
    let (mask, wait_mask) = (*frame.mask(), thread.masked_wait.get().interrupted_mask(frame));
    let is_blocked = match wait_mask {
        Some(wait_mask) if wait_mask & BIT == 0 => false,
        // If the kernel's mask has the signal, only a call that replaced the mask can have let it
        // in.
        _ => mask & BIT == 0 && mask::is_blocked(|| mask),
    };
    if is_blocked { defer(frame, thread) } else { deliver(frame, Some(thread), wait_mask) }
}

/// A real signal has come while the program believes that it is blocked. So this stops sampling the
/// thread, blocks the signal in the kernel, and raises it again for whoever is meant to get it.
#[inline(never)]
fn defer(frame: &mut SignalFrame, thread: &ThreadState) {
    if source::stop() {
        gaps::note_in_program(GapKind::SignalBlocked);
    }
    // If another signal came at the same time, the block below ends when its handler returns.
    if frame.return_address_at_entry(os::read_word) != Some(unwind::signal_restorer()) {
        thread.believed_mask.set(0);
    }
    *frame.mask() |= BIT;
    // The kernel would merge the signal into a sample that has come meanwhile.
    let pending = std::iter::from_fn(take_pending).find(|info| source::periods(info).is_none());
    pending.iter().chain([frame.info()]).for_each(raise_again);
}

fn take_pending() -> Option<siginfo_t> {
    let (set, no_wait) = (BIT, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    let mut info = std::mem::MaybeUninit::uninit();
    // SAFETY: each pointer is to the type that the call takes, and success fills `info`.
    unsafe {
        syscall!(SYS_rt_sigtimedwait, &raw const set, info.as_mut_ptr(), &raw const no_wait, 8)
            .ok()?;
        Some(info.assume_init())
    }
}

fn raise_again(info: &siginfo_t) {
    let (pid, details) = (os::pid(), std::ptr::from_ref(info));
    // SAFETY: `details` points to a `siginfo_t`. Only the main thread may queue a signal for the
    // process with any `si_code`.
    let _ = unsafe {
        if info.si_code == libc::SI_TKILL {
            syscall!(SYS_rt_tgsigqueueinfo, pid, os::tid(), SIGNAL, details)
        } else {
            syscall!(SYS_rt_sigqueueinfo, pid, SIGNAL, details)
                .or_else(|_| syscall!(SYS_kill, pid, SIGNAL))
        }
    };
}

/// Enters the program's handler, on the stack and under the mask that the kernel would have chosen.
#[inline(never)]
fn deliver(frame: &mut SignalFrame, thread: Option<&ThreadState>, wait_mask: Option<u64>) {
    let mut wanted = program_action();
    if wanted.sa_sigaction <= libc::SIG_IGN {
        return;
    }
    // Go takes whatever alternate stack it finds for its own.
    if !action::is_go() {
        signal_stack::choose_for_handler(frame, thread, wanted.sa_flags & libc::SA_ONSTACK != 0);
    }
    if wanted.sa_flags & libc::SA_RESETHAND != 0 {
        // glibc's `sigaction` needs the thread pointer.
        let reset = if thread.is_some() { set_program_action } else { action::remember };
        reset(action(libc::SIG_DFL, 0, 0));
    }
    let own = if wanted.sa_flags & libc::SA_NODEFER == 0 { BIT } else { 0 };
    let mask = wait_mask.unwrap_or(*frame.mask()) | *bits(&mut wanted.sa_mask) | own;
    // SAFETY: the program gave this as a handler, and every caller ends with this call.
    unsafe { frame.enter(wanted.sa_sigaction, SIGNAL, mask) }
}
