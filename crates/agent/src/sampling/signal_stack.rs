//! Where the kernel delivers samples. A signal frame takes kilobytes, which a small thread or a
//! coroutine may not have left.
//!
//! | the program's alternate stack | the kernel has | the program is shown |
//! |---|---|---|
//! | none, or too small for a signal | ours | its own setting |
//! | another thread's too | ours | its own setting |
//! | no longer used by any handler, and so perhaps freed | ours | its own setting |
//! | any other | the program's | the same |
//!
//! The program's alternate stack may have room for only one signal, so handlers that run on it
//! block samples.

use std::ffi::c_int;
use std::ptr::{null, null_mut};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use libc::{sigaction, stack_t};
use nix::errno::Errno;

use super::{SIGNAL, ThreadState};
use crate::arch::{self, SignalFrame};
use crate::os::{self, syscall};
use crate::state::{Local, SignalStack, ThreadSlot};

/// What our handler needs, beyond the kernel's frame, to reach the side stack.
const HANDLER_BYTES: usize = 1024;
/// The libc crate lacks this.
const SC_MINSIGSTKSZ: c_int = 249;
const NONE: stack_t = stack_t { ss_sp: null_mut(), ss_flags: libc::SS_DISABLE, ss_size: 0 };

/// The signals to whose handlers' masks we added ours. Relaxed: it only corrects what is shown.
static MASKS_WITH_OUR_SIGNAL: AtomicU64 = AtomicU64::new(0);
/// The signals whose handlers run on the alternate stack. Relaxed: it guards nothing else.
static ON_STACK: AtomicU64 = AtomicU64::new(0);

/// A thread's alternate stacks.
#[derive(Clone, Copy)]
pub struct State {
    ours: Option<SignalStack>,
    /// The program's setting while the kernel has ours. A size of zero is none.
    hidden: stack_t,
}

/// # Safety
/// `new` is null, or describes memory that may be a stack.
unsafe fn exchange(new: *const stack_t) -> Result<stack_t, Errno> {
    let mut old = NONE;
    // SAFETY: the caller's promise.
    unsafe { syscall!(SYS_sigaltstack, new, &raw mut old) }.map(|_| old)
}

fn current() -> stack_t {
    // SAFETY: changes nothing.
    unsafe { exchange(null()) }.unwrap_or(NONE)
}

impl State {
    fn is_ours(self, stack: stack_t) -> bool {
        self.ours.is_some_and(|ours| ours.description().ss_sp == stack.ss_sp)
    }

    /// Installs our stack in place of one that is missing, too small or shared, or that
    /// `is_abandoned`.
    fn install_ours(mut self, is_abandoned: bool) {
        let stack = current();
        // SAFETY: always safe to call.
        let needed = unsafe { libc::sysconf(SC_MINSIGSTKSZ) } as usize + HANDLER_BYTES;
        let is_unusable =
            !self.is_ours(stack) && (is_shared(stack) || stack.ss_size < needed || is_abandoned);
        if let Some(ours) = self.ours.filter(|_| is_unusable) {
            self.hidden = stack;
            // SAFETY: the memory is never freed, and is this thread's until `withdraw`.
            let _ = unsafe { exchange(&ours.description()) };
        }
        ThreadState::get().signal_stack.set(self);
    }

    /// Gives the program's stack back to the kernel, if it is usable.
    fn restore_programs(self) {
        let is_hidden = self.hidden.ss_size > 0 && self.is_ours(current());
        // SAFETY: the program has asked for this stack.
        if is_hidden && unsafe { exchange(&self.hidden) }.is_ok() {
            self.install_ours(false);
        }
    }
}

/// Notes the calling thread's alternate stack, and returns whether another thread has the same.
fn is_shared(stack: stack_t) -> bool {
    let (Some(own), start) = (Local::get().slot.get(), stack.ss_sp as u64) else { return false };
    // SeqCst: of two threads that do this at once, at least one sees the other.
    own.program_signal_stack.store(start, SeqCst);
    let mut others = ThreadSlot::all().filter(|&slot| !std::ptr::eq(slot, own));
    start != 0 && others.any(|slot| slot.program_signal_stack.load(SeqCst) == start)
}

fn with_signals_blocked<T>(work: impl FnOnce() -> T) -> T {
    let mask = os::mask_signals(libc::SIG_SETMASK, u64::MAX);
    let result = work();
    os::mask_signals(libc::SIG_SETMASK, mask);
    result
}

/// The program has given the signal with this `bit` a new action.
fn note_action(bit: u64, action: &sigaction) {
    let state = ThreadState::get().signal_stack.get();
    if action.sa_flags & libc::SA_ONSTACK != 0 && action.sa_sigaction > libc::SIG_IGN {
        ON_STACK.fetch_or(bit, Relaxed);
        with_signals_blocked(|| state.restore_programs());
    } else if ON_STACK.fetch_and(!bit, Relaxed) == bit {
        with_signals_blocked(|| state.install_ours(true));
    }
}

/// Makes `stack` the agent's alternate stack for the calling thread, unless the thread has kept one
/// across `fork`.
pub fn offer(stack: SignalStack) {
    let state = ThreadState::get().signal_stack.get();
    State { ours: state.ours.or(Some(stack)), ..state }.install_ours(false);
}

/// Moves a signal's frame off the alternate stack, unless the kernel would have run the program's
/// handler there too. The handler may switch to another fibre, and never free the stack again.
pub(super) fn choose_for_handler(
    frame: &mut SignalFrame,
    thread: Option<&ThreadState>,
    wants_alternate: bool,
) {
    let stack = *frame.alternate_stack();
    let state = thread.map(|thread| thread.signal_stack.get()).filter(|state| state.is_ours(stack));
    let program_has_one = state.is_none_or(|state| state.hidden.ss_size > 0);
    let is_on_it = |pointer: u64| pointer.wrapping_sub(stack.ss_sp as u64) < stack.ss_size as u64;
    let has_switched = is_on_it(arch::stack_pointer()) && !is_on_it(frame.interrupted().sp());
    if has_switched && !(wants_alternate && program_has_one) {
        // SAFETY: the kernel would have written the frame there.
        unsafe { frame.move_to_interrupted_stack() };
        if state.is_some() {
            // The fibre may return from the handler in another thread, which must not get this
            // thread's stack. The kernel ignores a stack that has no size.
            *frame.alternate_stack() = stack_t { ss_flags: 0, ..NONE };
        }
    }
}

/// The calling thread gives up our stack, for its slot's next thread.
/// A thread that `lives_on` gets the program's stack back.
pub fn withdraw(lives_on: bool) {
    let state = ThreadState::get().signal_stack.replace(State { ours: None, hidden: NONE });
    if state.is_ours(current()) {
        let stack = if lives_on && state.hidden.ss_size > 0 { state.hidden } else { NONE };
        // SAFETY: this is no stack, or one that the program has asked for.
        let _ = unsafe { exchange(&stack) };
    }
}

/// Carries out `sigaltstack` through `change`, which returns zero on success.
///
/// # Safety
/// `old` is null or points to a stack's description.
pub unsafe fn change(is_setting: bool, old: *mut stack_t, change: impl FnOnce() -> c_int) -> c_int {
    let state = ThreadState::get().signal_stack.get();
    let mask = os::mask_signals(libc::SIG_SETMASK, u64::MAX);
    let status = change();
    // SAFETY: the caller's promise.
    if let Some(old) = unsafe { old.as_mut() }.filter(|old| status == 0 && state.is_ours(**old)) {
        *old = match state.hidden {
            stack_t { ss_size: 0, .. } => NONE,
            hidden => stack_t { ss_flags: hidden.ss_flags | old.ss_flags, ..hidden },
        };
    }
    if is_setting && status == 0 {
        state.install_ours(false);
    }
    os::mask_signals(libc::SIG_SETMASK, mask);
    status
}

/// Carries out `sigaction` through `change`, so that no sample nests on an alternate stack.
///
/// # Safety
/// `new` and `old` are null or point to actions.
pub unsafe fn change_action(
    number: c_int,
    new: *const sigaction,
    old: *mut sigaction,
    change: impl FnOnce(*const sigaction) -> c_int,
) -> c_int {
    let bit = 1u64.wrapping_shl(number as u32);
    // SAFETY: the caller's promise. It is a copy, since `new` and `old` may be the same.
    unsafe {
        let mut request = new.as_ref().copied();
        let widens = request.as_mut().is_some_and(|new| {
            new.sa_flags & libc::SA_ONSTACK != 0
                && libc::sigismember(&new.sa_mask, SIGNAL) == 0
                && libc::sigaddset(&mut new.sa_mask, SIGNAL) == 0
        });
        let status = change(request.as_ref().map_or(null(), std::ptr::from_ref));
        if status == 0 {
            let before = match request {
                None => MASKS_WITH_OUR_SIGNAL.load(Relaxed),
                Some(_) if widens => MASKS_WITH_OUR_SIGNAL.fetch_or(bit, Relaxed),
                Some(_) => MASKS_WITH_OUR_SIGNAL.fetch_and(!bit, Relaxed),
            };
            request.inspect(|new| note_action(bit, new));
            if let Some(old) = old.as_mut().filter(|_| before & bit != 0) {
                libc::sigdelset(&mut old.sa_mask, SIGNAL);
            }
        }
        status
    }
}
