//! The functions of `lockprof_approx.h`, which documents them.

#![allow(clippy::missing_safety_doc, reason = "the header has the contracts")]

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int};
use std::io::Write;
use std::sync::atomic::{AtomicPtr, Ordering};
use std::time::Instant;

use libc::{pthread_mutex_t, timespec};

use super::state::State;
use super::thread_state::ThreadState;
use super::{Lock, Policy, decide, registry};
use crate::mark::{Event, Mark};

const SKIPPED: c_int = -1;

unsafe extern "C" {
    fn pthread_mutex_clocklock(
        mutex: *mut pthread_mutex_t,
        clock: libc::clockid_t,
        deadline: *const timespec,
    ) -> c_int;
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
}

#[repr(C)]
pub struct Section {
    name: *const c_char,
    state: AtomicPtr<State>,
}

/// Runs `work` with cancellation disabled, and then restores `errno`. Taking a mutex is not a
/// cancellation point and does not change `errno`, and our functions must behave the same.
fn preserving_errno_and_cancellation<T>(work: impl FnOnce() -> T) -> T {
    const DISABLE: c_int = 1;
    let mut old = 0;
    // SAFETY: both pointers are to the calling thread's own numbers.
    unsafe {
        let errno = *libc::__errno_location();
        pthread_setcancelstate(DISABLE, &mut old);
        let result = work();
        pthread_setcancelstate(old, &mut old);
        *libc::__errno_location() = errno;
        result
    }
}

impl Section {
    #[inline(always)]
    fn state(&self) -> &'static State {
        // SAFETY: a state is never freed. Acquire pairs with the Release in `register`.
        unsafe { self.state.load(Ordering::Acquire).as_ref() }.unwrap_or_else(|| self.register())
    }

    #[cold]
    fn register(&self) -> &'static State {
        // SAFETY: the header requires the program to give a valid name.
        let name = if self.name.is_null() { c"" } else { unsafe { CStr::from_ptr(self.name) } };
        let state = preserving_errno_and_cancellation(|| registry::find(&name.to_string_lossy()));
        self.state.store(std::ptr::from_ref(state).cast_mut(), Ordering::Release);
        state
    }
}

/// A pointer that the program guarantees to be a valid mutex. Its guard is the status that pthread
/// returned, which may be an error.
#[derive(Clone, Copy)]
struct Mutex(*mut pthread_mutex_t);

impl Lock for Mutex {
    type Guard = c_int;

    fn address(self) -> usize {
        self.0.addr()
    }

    fn try_lock(self) -> Option<c_int> {
        // SAFETY: see the type.
        Some(unsafe { libc::pthread_mutex_trylock(self.0) }).filter(|&status| status != libc::EBUSY)
    }

    fn lock(self) -> c_int {
        // SAFETY: see the type.
        unsafe { libc::pthread_mutex_lock(self.0) }
    }

    fn lock_until(self, deadline: Instant) -> Option<c_int> {
        let left = deadline.saturating_duration_since(Instant::now());
        let mut time = timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: see the type; the other pointers are to a time.
        let status = unsafe {
            libc::clock_gettime(libc::CLOCK_MONOTONIC, &mut time);
            let nanoseconds = time.tv_nsec + i64::from(left.subsec_nanos());
            time.tv_sec += left.as_secs() as i64 + nanoseconds / 1_000_000_000;
            time.tv_nsec = nanoseconds % 1_000_000_000;
            pthread_mutex_clocklock(self.0, libc::CLOCK_MONOTONIC, &time)
        };
        Some(status).filter(|&status| status != libc::ETIMEDOUT)
    }

    fn begin_polling(self) {
        Mark::new(self.0).send(Event::PollingMutex);
    }

    fn give_up(self) {
        Mark::new(self.0).send(Event::GaveUpMutex);
    }
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn lockprof_decide_(
    section: &Section,
    mutex: *mut pthread_mutex_t,
    row: &Cell<u32>,
) -> c_int {
    let state = section.state();
    if state.is_passthrough() {
        return Mutex(mutex).lock();
    }
    if row.get() == 0 {
        row.set(ThreadState::with(|thread| state.row_offset(thread)));
    }
    decide::lock(state, Mutex(mutex)).unwrap_or(SKIPPED)
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn lockprof_set_policy(section: &Section, policy: *const c_char) -> c_int {
    // SAFETY: the header requires the program to give a valid string.
    let text = if policy.is_null() { c"" } else { unsafe { CStr::from_ptr(policy) } };
    let state = section.state();
    let result = text.to_string_lossy().parse::<Policy>().and_then(|new| state.set_policy(new));
    let Err(why) = result else { return 0 };
    _ = preserving_errno_and_cancellation(|| {
        writeln!(std::io::stderr(), "lockprof: for {:?}, {why}", state.name)
    });
    libc::EINVAL
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn lockprof_entered(section: &Section) -> u64 {
    section.state().counts().entered
}

#[unsafe(no_mangle)]
pub unsafe extern "C" fn lockprof_skipped(section: &Section) -> u64 {
    section.state().counts().skipped
}
