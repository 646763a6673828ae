//! Starting the agent in a process.

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use lockprof_profile::live::GapKind;
use nix::errno::Errno;

use crate::os::session::{self, Session};
use crate::os::{clock, gaps, glibc_locks, linked, loader, real};
use crate::shared::{openmp, stamps};
use crate::waits::delays;
use crate::{arch, sampling, thread, unwind};

/// Every hook compares this with its thread's pointer guard: see `hooks/entry.rs`.
///
/// Until [`open_hooks`] sets it, it is 1, which matches neither a zeroed control block nor, in practice,
/// a real guard. Relaxed: it is set before there are threads.
pub static POINTER_GUARD: AtomicU64 = AtomicU64::new(1);

/// Lets calls into the hooks from now on, if this glibc is supported.
extern "C" fn open_hooks() {
    if loader::is_supported() {
        arch::detect_features();
        POINTER_GUARD.store(arch::pointer_guard(), Ordering::Relaxed);
    }
}

// The constructor is an indirect function, so the loader calls `choose_constructor` as the last
// step of relocating the agent. That is before any library's constructor runs.
#[cfg(preload)]
indirect_constructor!(choose_constructor);

#[cfg_attr(not(preload), expect(dead_code, reason = "only the preloaded agent starts itself"))]
extern "C" fn choose_constructor() -> extern "C" fn() {
    // A static program has no thread pointer yet.
    if !linked::is_linked() {
        loader::bind();
        open_hooks();
    }
    start
}

/// In a static program, this constructor runs before the program's own constructors.
#[cfg(preload)]
#[used]
#[unsafe(link_section = ".init_array.00001")]
static FIRST_CONSTRUCTOR: extern "C" fn() = open_hooks;

#[used]
#[cfg_attr(preload, unsafe(link_section = ".fini_array"))]
static DESTRUCTOR: extern "C" fn() = thread::finish_process;

/// Runs as our constructor, or sooner if an earlier constructor starts a thread.
pub extern "C" fn start() {
    static STARTED: AtomicBool = AtomicBool::new(false);
    // Relaxed: the session publishes the result.
    if STARTED.swap(true, Ordering::Relaxed) {
        return;
    }
    let errno = Errno::last_raw();
    match reason_to_stay_out() {
        None => enter(),
        // The observer can still sample the process from outside.
        Some(kind) => Session::open().into_iter().for_each(|session| {
            gaps::note(session.log(), kind, &[session.name]);
            session.begin_process();
        }),
    }
    Errno::set_raw(errno);
}

fn reason_to_stay_out() -> Option<GapKind> {
    let old = (!loader::is_supported()).then_some(GapKind::OldGlibc);
    old.or_else(|| (!loader::program_needs_libraries()).then_some(GapKind::NoLibc))
}

fn enter() {
    unsafe extern "C" {
        /// The function behind `pthread_atfork`. It is called directly, since `pthread_atfork`
        /// itself is in no shared library.
        fn __register_atfork(_: usize, _: usize, child: extern "C" fn(), _: *const c_void)
        -> c_int;
    }
    clock::prepare();
    real::resolve_all();
    glibc_locks::check();
    openmp::note_first_modules();
    let session = (!linked::is_duplicate()).then(Session::open).flatten();
    let Some(session) = session.filter(|_| thread::prepare()) else { return delays::prepare() };
    sampling::install();
    if session.arena.header().logs_order.get() != 0 {
        stamps::turn_on();
    }
    if let Some((library, function)) = loader::replaced_lock_function() {
        let subject = [library.to_bytes_with_nul(), function.to_bytes()];
        gaps::note(session.log(), GapKind::OwnLockFunction, &subject);
    }
    session.begin_process();
    unwind::learn_first_modules(&mut session.log());
    session::publish(session);
    // SAFETY: the handler lasts as long as the process.
    unsafe { __register_atfork(0, 0, thread::after_fork, std::ptr::null()) };
    thread::attach(None, unwind::Stack::of_main_thread());
}
