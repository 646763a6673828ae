//! Joining the recording when a process starts or forks, and the last readings when it exits.

use std::ffi::{CStr, c_int, c_void};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use lockprof_profile::live::{self, Arena, GapKind, Id, Log, Process, Word};
use nix::errno::Errno;

use crate::arch::PAGE_BYTES;
use crate::directory::DIRECTORY;
use crate::ledger::LEDGER;
use crate::relay::MAILBOXES;
use crate::seat::Seat;
use crate::sleepers::SLEEPERS;
use crate::sys::{self, File, syscall};
use crate::{
    clock, delays, door, gaps, linked, loader, openmp, order, plain, real, signal, table, thread,
    unwind,
};

/// A page that is wiped by every kind of fork, even those that run no handler. Such a child
/// finds zeros, and so stays out of its parent's pages.
#[repr(C, align(4096))]
struct Image {
    process: AtomicU64,
    pid: AtomicU64,
    threads: AtomicU64,
    /// Whether `pid` is from another namespace than the recorder's.
    is_foreign: AtomicBool,
}

pub struct Session {
    pub arena: Arena<'static>,
    /// Our own copy, since the program may change its environment.
    pub path: &'static CStr,
    /// The program's name when it started.
    pub name: &'static [u8],
    pub period: u64,
    image: &'static Image,
}

static SESSION: OnceLock<Session> = OnceLock::new();

/// `None` before the agent has started, and in a process that it is not recording.
#[inline]
pub fn session() -> Option<&'static Session> {
    SESSION.get().filter(|session| session.process().is_some())
}

// Relaxed throughout: `Image` is written while the process has one thread, but for a counter.
impl Session {
    #[inline]
    pub fn process(&self) -> Option<Id<Process>> {
        Id::from_bits(self.image.process.load(Ordering::Relaxed))
    }

    /// False in the child of a `vfork`, which shares our memory but not our signal handlers.
    pub fn is_this_process(&self) -> bool {
        self.image.pid.load(Ordering::Relaxed) == sys::pid().into()
    }

    /// Counts a new thread, and returns how many came before it.
    pub fn count_thread(&self) -> u64 {
        self.image.threads.fetch_add(1, Ordering::Relaxed)
    }

    /// Whether the recorder has taken all that it wants.
    pub fn is_over(&self) -> bool {
        self.arena.header().window_end.get() != 0
    }

    /// Tells the recorder that this process has code which it may not have seen.
    pub fn announce(&self) {
        let header = self.arena.header();
        if !self.image.is_foreign.load(Ordering::Relaxed) {
            let entry = header.births.add_shared(1) as usize;
            header.newborn[entry % header.newborn.len()].set(sys::pid().into());
        }
    }

    pub fn log(&self) -> Log<'static> {
        Log::new(self.arena, reserve)
    }

    fn open() -> Option<Self> {
        // SAFETY: the name ends in a zero, and so does what `getenv` returns.
        let path = unsafe { CStr::from_ptr(libc::getenv(live::PATH_VARIABLE.as_ptr()).as_ref()?) };
        let file = File::open(path, libc::O_RDWR).or_else(|| door::ask(path))?;
        let length = file.length()?.min(live::MAX_BYTES);
        // The mapping keeps this lock, here and in children, so the recorder can tell when all are gone.
        // SAFETY: the arguments are numbers.
        while unsafe { syscall!(SYS_flock, file.0, libc::LOCK_SH) } == Err(Errno::EINTR) {}
        let start = file.map_shared(length).ok()?;
        // SAFETY: neither mapping is ever removed, and any bits are valid words.
        let (words, image) = unsafe {
            let words = std::slice::from_raw_parts(start.as_ptr().cast::<Word>(), length / 8);
            let image = sys::map_private(PAGE_BYTES)?.cast::<Image>().as_ref();
            let _ = sys::advise(words, libc::MADV_DONTDUMP);
            let _ = sys::advise(image, libc::MADV_WIPEONFORK);
            (words, image)
        };
        let arena = Arena::open(words)?;
        let period = arena.header().period.get();
        Some(Self {
            arena,
            path: Box::leak(path.into()),
            name: Box::leak(gaps::program_name().into()),
            period,
            image,
        })
    }

    fn begin_image(&self) {
        let header = self.arena.header();
        let namespace = sys::stat(c"/proc/self/ns/pid").map(|namespace| namespace.st_ino);
        let is_foreign = namespace.is_some_and(|own| own != header.pid_namespace.get());
        self.image.is_foreign.store(is_foreign, Ordering::Relaxed);
        self.announce();
        let process = self.log().push_with(&[gaps::program_name()], |new: &Process| {
            new.is_foreign.set(is_foreign.into());
            new.pid.set(sys::pid().into());
            new.started.set(sys::now());
        });
        self.image.pid.store(sys::pid().into(), Ordering::Relaxed);
        self.image.process.store(process.map_or(0, |new| new.id.bits()), Ordering::Relaxed);
    }
}

/// Gives a page of the live tables its storage, so that a full disk cannot raise `SIGBUS`.
fn reserve(page: &[Word]) -> bool {
    // SAFETY: the page was just claimed. A write by the kernel that cannot be backed is `EFAULT`.
    let backed = unsafe { syscall!(SYS_clock_gettime, libc::CLOCK_MONOTONIC, page[1..].as_ptr()) };
    if backed.is_ok() {
        page[1..3].iter().for_each(|word| word.set(0));
    }
    backed.is_ok()
}

/// Runs as our constructor, or sooner if an earlier constructor starts a thread.
pub extern "C" fn start() {
    static STARTED: AtomicBool = AtomicBool::new(false);
    // Relaxed: `SESSION` publishes the result.
    if STARTED.swap(true, Ordering::Relaxed) {
        return;
    }
    let errno = Errno::last_raw();
    match reason_to_stay_out() {
        None => enter(),
        Some(kind) => _ = Session::open().map(|all| gaps::note(all.log(), kind, &[all.name])),
    }
    Errno::set_raw(errno);
}

fn reason_to_stay_out() -> Option<GapKind> {
    let old = (!loader::is_supported()).then_some(GapKind::OldGlibc);
    old.or_else(|| (!loader::program_needs_libraries()).then_some(GapKind::NoLibc))
}

fn enter() {
    unsafe extern "C" {
        /// What `pthread_atfork` calls, which is itself in no shared library.
        fn __register_atfork(_: usize, _: usize, child: extern "C" fn(), _: *const c_void)
        -> c_int;
    }
    clock::prepare();
    real::resolve_all();
    plain::check();
    openmp::note_first_modules();
    let session = (!linked::is_spare()).then(Session::open).flatten();
    let Some(session) = session.filter(|_| thread::prepare()) else { return delays::prepare() };
    signal::install();
    if session.arena.header().logs_order.get() != 0 {
        order::turn_on();
    }
    if let Some((library, function)) = loader::replaced_lock_function() {
        let subject = [library.to_bytes_with_nul(), function.to_bytes()];
        gaps::note(session.log(), GapKind::OwnLockFunction, &subject);
    }
    session.begin_image();
    unwind::learn_first_modules(&mut session.log());
    let _ = SESSION.set(session);
    // SAFETY: the handler lasts as long as the process.
    unsafe { __register_atfork(0, 0, after_fork, std::ptr::null()) };
    thread::attach(None, unwind::Stack::of_main_thread());
}

extern "C" fn after_fork() {
    let Some(session) = SESSION.get() else { return };
    // SAFETY: all are statics of atomics, and a child of `fork` has one thread.
    unsafe {
        LEDGER.zero();
        DIRECTORY.zero();
        SLEEPERS.zero();
        MAILBOXES.zero();
    }
    Seat::abandon_all();
    session.begin_image();
    thread::attach_after_fork();
}

/// Runs at `exit`. Without it, the last few milliseconds of processor time and of open waits are lost.
pub extern "C" fn finish() {
    let Some(session) = session() else { return };
    thread::record_if_attached(|table| table.refresh());
    for thread in Seat::all().filter_map(Seat::thread) {
        table::read_clock(&thread, thread.tid.get() as u32);
    }
    if let Some(process) = session.process().and_then(|id| session.arena.get(id)) {
        process.ended.set(sys::now());
    }
}
