//! What raises a thread's sampling signals: a perf event, or else a timer on its processor time.

use std::ffi::c_int;
use std::ptr::NonNull;

use lockprof_profile::live::{GapKind, Sampler};
use nix::errno::Errno;
use perf_event::Builder;
use perf_event::events::Software;

use super::{SIGNAL, ThreadState, kernel_timer};
use crate::os::session::{self, Session};
use crate::os::{self, File, gaps, syscall};
use crate::state::ThreadSlot;

// The libc crate lacks these.
const F_SETSIG: c_int = 10;
const F_SETOWN_EX: c_int = 15;
const F_OWNER_TID: c_int = 0;
const POLL_IN: c_int = 1;
const PERF_FLAG_FD_CLOEXEC: c_int = 8;
const PERF_EVENT_IOC_ENABLE: c_int = 0x2400;

/// Marks the signals of our timers.
const TIMER_VALUE: usize = u64::from_le_bytes(*b"lockprof") as usize;
pub(super) const KERNEL_TIMER_VALUE: usize = TIMER_VALUE + 1;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Source {
    None = 0,
    /// The mapped page that keeps the event alive once its descriptor is closed.
    Perf(NonNull<u8>),
    Timer(c_int),
}

impl Source {
    pub fn kind(self) -> Sampler {
        match self {
            Self::None => Sampler::None,
            Self::Perf(_) => Sampler::Perf,
            Self::Timer(_) => Sampler::Timer,
        }
    }
}

/// Why this process may not sample with perf events, if it may not.
pub fn perf_refusal() -> Option<std::io::Error> {
    open_event(1_000_000_000, 0).err().map(Into::into)
}

fn open_event(period: u64, tid: u32) -> Result<File, Errno> {
    let mut builder = Builder::new().kind(Software::TASK_CLOCK);
    // A signal raised only from user code cannot interrupt a system call.
    builder.sample_period(period).exclude_kernel(true);
    // `Builder::build` would leave the descriptor open across another thread's `exec`.
    let attributes = std::ptr::from_ref(builder.attrs());
    // SAFETY: the attributes are valid; the rest is the thread, any processor and no group.
    unsafe { syscall!(SYS_perf_event_open, attributes, tid, -1i32, -1i32, PERF_FLAG_FD_CLOEXEC) }
        .map(|descriptor| File(descriptor as c_int))
}

fn map_event(period: u64, tid: u32) -> Result<NonNull<u8>, Errno> {
    // A sample is lost if it comes just as the kernel timer's signal does. With a round period, such as 1 ms, that
    // could happen at every tick. No more work is charged than the thread's clock shows.
    let event = open_event(period - period / 251, tid)?;
    let owner = [F_OWNER_TID, tid as c_int];
    // SAFETY: `owner` is laid out as `struct f_owner_ex`; the other arguments are numbers.
    unsafe {
        syscall!(SYS_fcntl, event.0, F_SETOWN_EX, owner.as_ptr())?;
        syscall!(SYS_fcntl, event.0, F_SETSIG, SIGNAL)?;
        syscall!(SYS_fcntl, event.0, libc::F_SETFL, libc::O_ASYNC)?;
        syscall!(SYS_ioctl, event.0, PERF_EVENT_IOC_ENABLE)?;
    }
    event.map_shared(os::page_bytes())
}

pub(super) fn create_timer(period: u64, value: usize) -> Result<c_int, Errno> {
    let interval = libc::timespec {
        tv_sec: (period / 1_000_000_000) as i64,
        tv_nsec: (period % 1_000_000_000) as i64,
    };
    let schedule = libc::itimerspec { it_interval: interval, it_value: interval };
    let mut timer: c_int = 0;
    // SAFETY: zero is a valid `sigevent`, and each pointer is to the type that the call takes.
    unsafe {
        let mut event: libc::sigevent = std::mem::zeroed();
        event.sigev_notify = libc::SIGEV_THREAD_ID;
        event.sigev_notify_thread_id = os::tid() as c_int;
        event.sigev_signo = SIGNAL;
        event.sigev_value.sival_ptr = value as *mut _;
        syscall!(
            SYS_timer_create,
            libc::CLOCK_THREAD_CPUTIME_ID,
            &raw const event,
            &raw mut timer
        )?;
        syscall!(SYS_timer_settime, timer, 0, &raw const schedule)?;
    }
    Ok(timer)
}

fn start_timer(period: u64) -> Result<Source, Errno> {
    create_timer(period, TIMER_VALUE).map(Source::Timer)
}

/// Starts a perf event for a thread of this process, if that is wanted and allowed. Returns the
/// page that keeps it alive.
pub fn start_event(session: &Session, tid: u32) -> Option<NonNull<u8>> {
    let is_wanted = Sampler::load(&session.arena.header().sampler) == Some(Sampler::Perf);
    (is_wanted && !is_forbidden()).then(|| map_event(session.period, tid).ok())?
}

/// Samples the calling thread by its `event` or, failing that, by a timer. Returns which.
pub fn start(event: Option<NonNull<u8>>, session: &Session, slot: &ThreadSlot) -> Sampler {
    event.inspect(|_| kernel_timer::start(session, slot));
    let timer = || (!is_forbidden()).then(|| start_timer(session.period).ok())?;
    let source = event.map(Source::Perf).or_else(timer);
    ThreadState::get().source.set(source.unwrap_or(Source::None));
    ThreadState::get().source.get().kind()
}

/// The calling thread's thread-local storage is under a protection key, so it must get no signal of
/// ours.
///
/// A handler starts without the rights to that key. If the thread is pre-empted just then, the
/// kernel cannot update its `rseq` area, and kills the process.
pub fn forbid() {
    ThreadState::get().is_forbidden.set(true);
    stop();
    gaps::note_in_program(GapKind::KeyedThreadStorage);
}

pub fn is_forbidden() -> bool {
    ThreadState::get().is_forbidden.get()
}

/// The child of a `fork` inherits neither an event's page nor a timer.
pub fn forget_after_fork() {
    ThreadState::get().kernel_timer.take();
    ThreadState::get().source.set(Source::None);
}

/// Returns whether the thread was being sampled.
pub fn stop() -> bool {
    kernel_timer::stop();
    let source = ThreadState::get().source.replace(Source::None);
    // The child of a raw `fork` has no session, and has inherited only the source's number or address.
    // SAFETY: the source is this thread's, and has just been forgotten.
    session::current().inspect(|_| unsafe { discard(source) });
    source != Source::None
}

/// # Safety
/// `source` is the caller's, and is not discarded again.
pub unsafe fn discard(source: Source) {
    // SAFETY: the caller's promise.
    unsafe {
        match source {
            Source::None => {}
            Source::Perf(page) => os::unmap(page.as_ptr(), os::page_bytes()),
            Source::Timer(timer) => _ = syscall!(SYS_timer_delete, timer),
        }
    }
}

/// How many periods a signal stands for, or `None` if it is not a sample.
pub fn periods(info: &libc::siginfo_t) -> Option<u64> {
    // SAFETY: a timer's signal has these fields. Its overrun count is where others have a user id.
    unsafe {
        match info.si_code {
            POLL_IN => Some(1),
            libc::SI_TIMER
                if [TIMER_VALUE, KERNEL_TIMER_VALUE]
                    .contains(&(info.si_value().sival_ptr as usize)) =>
            {
                Some(1 + u64::from(info.si_uid()))
            }
            _ => None,
        }
    }
}

/// A perf event is stopped and started at every context switch, which in a virtual machine takes
/// several microseconds. A timer costs nothing there, so a thread that switches often changes to
/// one.
pub(super) fn reconsider(session: &Session, slot: &ThreadSlot) -> Option<()> {
    const SAMPLES_PER_LOOK: u64 = 8;
    /// A thread switches often if it averages no more than this much processor time between
    /// switches.
    const SHORT_TIME_SLICE_NS: u64 = 1_000_000;
    let thread = ThreadState::get();
    let (samples, switches) = thread.sampled_switches.get();
    thread.sampled_switches.set((samples + 1, switches));
    let is_due = (samples + 1) % SAMPLES_PER_LOOK == 0
        && matches!(thread.source.get(), Source::Perf(_))
        && session.arena.header().may_change_sampler.get() != 0;
    let now = is_due.then(os::usage)??.switches;
    thread.sampled_switches.set((0, now));
    if now.saturating_sub(switches) * SHORT_TIME_SLICE_NS >= SAMPLES_PER_LOOK * session.period {
        let timer = start_timer(session.period).ok()?;
        stop();
        thread.source.set(timer);
        timer.kind().store(&slot.thread()?.sampler);
    }
    Some(())
}
