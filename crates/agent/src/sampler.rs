//! The per-thread source of sampling signals, and what a sample does.

use std::ffi::c_int;

use lockprof_profile::live::Sampler;
use nix::errno::Errno;
use perf_event::Builder;
use perf_event::events::Software;

use crate::arch::{PAGE_BYTES, Registers};
use crate::local::{Activity, Local};
use crate::process::{self, Session};
use crate::seat::Seat;
use crate::signal::SIGNAL;
use crate::sys::{self, File, syscall};
use crate::table::Table;
use crate::{brief, openmp, thread};

// The libc crate lacks these.
const F_SETSIG: c_int = 10;
const F_SETOWN_EX: c_int = 15;
const F_OWNER_TID: c_int = 0;
const POLL_IN: c_int = 1;
const PERF_FLAG_FD_CLOEXEC: c_int = 8;
const PERF_EVENT_IOC_ENABLE: c_int = 0x2400;

/// Marks the signals of our timers.
const TIMER_VALUE: usize = u64::from_le_bytes(*b"lockprof") as usize;

#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub enum Source {
    None = 0,
    /// The mapped page that keeps the event alive once its descriptor is closed.
    Perf(*mut u8),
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

fn map_event(period: u64, tid: u32) -> Result<Source, Errno> {
    let event = open_event(period, tid)?;
    let owner = [F_OWNER_TID, tid as c_int];
    // SAFETY: `owner` is laid out as `struct f_owner_ex`; the other arguments are numbers.
    unsafe {
        syscall!(SYS_fcntl, event.0, F_SETOWN_EX, owner.as_ptr())?;
        syscall!(SYS_fcntl, event.0, F_SETSIG, SIGNAL)?;
        syscall!(SYS_fcntl, event.0, libc::F_SETFL, libc::O_ASYNC)?;
        syscall!(SYS_ioctl, event.0, PERF_EVENT_IOC_ENABLE)?;
    }
    Ok(Source::Perf(event.map_shared(PAGE_BYTES)?.as_ptr()))
}

fn start_timer(period: u64) -> Result<Source, Errno> {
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
        event.sigev_notify_thread_id = sys::tid() as c_int;
        event.sigev_signo = SIGNAL;
        event.sigev_value.sival_ptr = TIMER_VALUE as *mut _;
        syscall!(
            SYS_timer_create,
            libc::CLOCK_THREAD_CPUTIME_ID,
            &raw const event,
            &raw mut timer
        )?;
        syscall!(SYS_timer_settime, timer, 0, &raw const schedule)?;
    }
    Ok(Source::Timer(timer))
}

/// Starts a perf event for a thread of this process, if that is wanted and allowed.
pub fn start_event(session: &Session, tid: u32) -> Source {
    match Sampler::load(&session.arena.header().sampler) {
        Some(Sampler::Perf) => map_event(session.period, tid).unwrap_or(Source::None),
        _ => Source::None,
    }
}

/// The calling thread's `event`, or failing that a timer.
pub fn or_timer(event: Source, session: &Session) -> Source {
    match event {
        Source::None => start_timer(session.period).unwrap_or(Source::None),
        event => event,
    }
}

/// Returns whether the thread was being sampled.
pub fn stop() -> bool {
    let source = Local::get().source.replace(Source::None);
    // SAFETY: the source is this thread's, and has just been forgotten.
    unsafe { discard(source) };
    source != Source::None
}

/// # Safety
/// `source` is the caller's, and is not discarded again.
pub unsafe fn discard(source: Source) {
    // SAFETY: the caller's promise.
    unsafe {
        match source {
            Source::None => {}
            Source::Perf(page) => sys::unmap(page, PAGE_BYTES),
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
            libc::SI_TIMER if info.si_value().sival_ptr as usize == TIMER_VALUE => {
                Some(1 + u64::from(info.si_uid()))
            }
            _ => None,
        }
    }
}

/// A perf event is stopped and started at every switch, which in a virtual machine takes several
/// microseconds. A timer costs nothing there, so a thread that switches often changes to one.
fn reconsider(session: &Session, seat: &Seat) -> Option<()> {
    const SAMPLES_PER_LOOK: u64 = 8;
    /// Of processor time, for each switch.
    const SHORT_TURN_NS: u64 = 1_000_000;
    let local = Local::get();
    let (samples, switches) = local.sampled_switches.get();
    local.sampled_switches.set((samples + 1, switches));
    let is_due = (samples + 1) % SAMPLES_PER_LOOK == 0
        && matches!(local.source.get(), Source::Perf(_))
        && session.arena.header().may_change_sampler.get() != 0;
    let now = is_due.then(sys::usage)??.switches;
    local.sampled_switches.set((0, now));
    if now.saturating_sub(switches) * SHORT_TURN_NS >= SAMPLES_PER_LOOK * session.period {
        let timer = start_timer(session.period).ok()?;
        stop();
        local.source.set(timer);
        timer.kind().store(&seat.thread()?.sampler);
    }
    Some(())
}

/// Whether a signal handler has jumped out of the thread's wait.
fn has_left_wait(registers: Registers) -> bool {
    thread::record_if_attached(|table| table.has_left_wait(registers.sp())) == Some(true)
}

/// Records a sample. Every signal is blocked, and `registers` are those that it interrupted.
pub fn sample(periods: u64, registers: Registers) {
    let local = Local::get();
    let (Some(session), Some(seat)) = (process::session(), local.seat.get()) else { return };
    if session.is_over() {
        stop();
        return;
    }
    // Inside the agent, the thread may be in the middle of stopping its source.
    if !local.busy.get() {
        // SAFETY: signals are blocked, and outside the agent the side stack is free.
        unsafe { seat.side_stack.run_masked(|| reconsider(session, seat)) };
    }
    let weight = periods * session.period;
    let work = |table: &mut Table| {
        let charge = || {
            table.found_working(weight);
            table.charge_work(registers, weight);
        };
        // SAFETY: having the table proves that the side stack is free.
        unsafe { seat.side_stack.run_masked(charge) }
    };
    let recorded = match local.activity.get() {
        // A sleeping lock's processor time is measured around the wait.
        Activity::Blocking if !has_left_wait(registers) => return,
        Activity::Working if brief::is_trying() => return,
        Activity::Spinning => None,
        Activity::AtBarrier if !openmp::is_task(registers.ip()) => None,
        _ => thread::record_if_attached(work),
    };
    if let (None, Some(thread)) = (recorded, seat.thread()) {
        thread.not_work.add_shared(weight);
    }
}
